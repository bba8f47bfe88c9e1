"""What compiled code knows of the components, and how it rearranges them.

A state is one vector ``x``: the target's ``z``, then the index, then the context.
"""

from typing import NamedTuple

from pymc_cc._moves.compiling import inner
from pymc_cc._moves.local_jumps.symmetries import Symmetries
from pymc_cc._numerics import Array


class Layout(NamedTuple):
    """`Components` describes the first four fields, and `CountedTarget` the next two."""

    columns: Array
    carried: Array
    offset: int
    rank: Array
    lower: Array
    upper: Array
    initial: Array
    shared: Array
    """The coordinates that are never spare."""
    lowest: int
    allowed: Array
    """Whether the prior allows each value from the lowest on. The last stands for all the rest."""
    symmetries: Symmetries


@inner
def count_at(layout: Layout, x: Array) -> int:
    """Return the number of components in use."""
    return min(max(int(x[len(layout.rank)]) + layout.offset, 0), len(layout.columns))


@inner
def is_in_support(layout: Layout, x: Array) -> bool:
    """Tell whether the model may be evaluated."""
    for i in range(len(layout.rank)):
        if not layout.lower[i] <= x[i] < layout.upper[i]:
            return False
    above = int(x[len(layout.rank)]) - layout.lowest
    return above >= 0 and layout.allowed[min(above, len(layout.allowed) - 1)]


@inner
def clear_spare(layout: Layout, x: Array) -> None:
    """Put the spare components at their initial values, so that they cannot matter."""
    count = count_at(layout, x)
    for i in range(len(layout.rank)):
        if layout.rank[i] > count:
            x[i] = layout.initial[i]


@inner
def read(layout: Layout, x: Array, place: int, component: Array) -> None:
    """Copy a component out of a state."""
    for i in range(len(component)):
        component[i] = x[layout.columns[place, i]]


@inner
def write(layout: Layout, x: Array, place: int, component: Array) -> None:
    """Copy a component into a state."""
    for i in range(len(component)):
        x[layout.columns[place, i]] = component[i]


@inner
def trade_places(layout: Layout, x: Array, first: int, second: int, fixed: int) -> None:
    """Exchange two components, but for the column ``fixed``. This keeps volume."""
    for column in range(layout.columns.shape[1]):
        if column != fixed:
            a, b = layout.columns[first, column], layout.columns[second, column]
            x[a], x[b] = x[b], x[a]
    for elements in layout.carried:
        a, b = elements[first], elements[second]
        x[a], x[b] = x[b], x[a]


@inner
def move_component(layout: Layout, x: Array, source: int, destination: int, fixed: int) -> None:
    """Move one component along, and keep the order of the others."""
    step = 1 if destination > source else -1
    for place in range(source, destination, step):
        trade_places(layout, x, place, place + step, fixed)

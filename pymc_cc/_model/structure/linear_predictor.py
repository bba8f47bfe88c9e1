"""Find the place in a model's graph where coefficients add up to a linear predictor.

This is a guess, made from the graph's values at a few points. It only shapes proposals.
"""

from collections.abc import Collection, Sequence

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_cc._graph import evaluate_all, is_op
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import Values
from pymc_cc._numerics import Array

_TOLERANCE = 1e-5  # relative; a model in single precision rounds at 1e-7


def readers_of(nodes: Sequence[Apply], sources: Collection[Variable]) -> set[Variable]:
    """Return the sources, and all that is computed from their values."""
    found = set(sources)
    for node in nodes:
        if not found.isdisjoint(node.inputs) and not is_op(node, Shape, Shape_i):
            found.update(node.outputs)
    return found


@np.errstate(all="ignore")
def _in_line(below: Array, middle: Array, above: Array) -> bool:
    """Tell whether values at -1, 0 and 2 lie on a straight line."""
    if middle.dtype.kind != "f" or not below.shape == middle.shape == above.shape:
        return False
    rise, bend = np.abs(above - middle), np.abs(above + 2 * below - 3 * middle)
    rounding = 1e-13 * np.abs(middle).max(initial=0)
    return bool(bend.max(initial=0) <= _TOLERANCE * rise.max(initial=0) + rounding)


def linear_part(
    terms: Sequence[Variable], sources: Collection[Variable], point: dict[Variable, Array]
) -> tuple[set[Variable], list[Variable]]:
    """Return the variables that are linear in the sources, and those of them that come last."""
    nodes, rng = list(toposort(terms)), np.random.default_rng(0)
    moved = readers_of(nodes, sources)
    steps = {x: rng.normal(size=point[x].shape) for x in point if x in sources}
    values = [
        evaluate_all(terms, point | {x: multiple * step for x, step in steps.items()})
        for multiple in (-1.0, 0.0, 2.0)
    ]
    linear, last = set(sources), []
    for node in nodes:
        if moved.isdisjoint(node.outputs):
            continue
        inputs = [x for x in node.inputs if x in moved]
        outputs_in_line = (_in_line(*(found[x] for found in values)) for x in node.outputs)
        if linear.issuperset(inputs) and all(outputs_in_line):
            linear.update(node.outputs)
        else:
            last += [x for x in inputs if x in linear]
    return linear, last


def linear_predictors(
    graph: ModelGraph,
    terms: Sequence[Variable],
    coefficients: Collection[str],
    indicators: Collection[str],
    point: Values,
) -> list[Variable] | None:
    """Return the last variables that are linear in the coefficients, on the way to the terms.

    Returns None if some coefficient turns nonlinear before it has met an indicator.
    """
    nodes = list(toposort(terms))
    sources = {graph.parameters[name].value for name in coefficients}
    moved = readers_of(nodes, sources)
    gated = readers_of(nodes, [graph.parameters[name].value for name in indicators])
    base = {p.value: point[name][0] for name, p in graph.parameters.items()}
    _, last = linear_part(terms, sources, base)
    if not last or not gated.issuperset(last):
        return None

    last = list(dict.fromkeys(_before_rescaling(x, moved, gated) for x in last))
    # A Poisson term has both exp(eta) and y * eta, and the second adds nothing to the first.
    return [x for x in last if set(last).intersection(ancestors([x])) == {x}]


def _before_rescaling(x: Variable, moved: set[Variable], gated: set[Variable]) -> Variable:
    """Step back from a residual such as ``(y - mean) / sigma`` to the mean."""
    while is_op(x.owner, Elemwise, DimShuffle):
        inputs = [y for y in x.owner.inputs if y in moved or y in gated]
        if len(inputs) > 1:
            break
        (x,) = inputs
    return x

"""Reversible jumps (Green, 1995): births and deaths, and splits and merges.

A jump from ``x`` to ``x'`` is accepted with probability
``min(1, pi(x') q(x | x') |J| / (pi(x) q(x' | x)))``, where ``J`` is its Jacobian. Each function
changes ``x`` in place, and returns the log of all but the ``pi``s. Minus infinity means that the
jump does not apply. Richardson and Green (1997) introduced such moves for mixtures.
"""

import math
from typing import NamedTuple

from pymc_cc._moves.compiling import inner
from pymc_cc._moves.local_jumps.component_map import (
    ComponentMap,
    count_at,
    move_component,
    read,
    trade_places,
    write,
)
from pymc_cc._moves.local_jumps.pseudo_priors import Kernels, choose, draw, log_density
from pymc_cc._moves.local_jumps.symmetries import NO_COLUMN, Symmetries
from pymc_cc._numerics import Array, Generator


class Scratch(NamedTuple):
    """Room to work in, since compiled code makes no arrays."""

    offer: Array
    component: Array
    difference: Array
    totals: Array
    """One for each component."""


@inner
def below(n: int, rng: Generator) -> int:
    """``rng.integers(n)``, which is far slower to compile."""
    return int(rng.random() * n)


@inner
def any_pair(symmetries: Symmetries, count: int, rng: Generator) -> tuple[int, int]:
    """Choose two components: any two if they are exchangeable, or else neighbours."""
    if not symmetries.exchangeable:
        first = below(count - 1, rng)
        return first, first + 1
    first, second = below(count, rng), below(count - 1, rng)
    return first, second + (second >= first)


@inner
def _step_index(parts: ComponentMap, x: Array, rng: Generator) -> tuple[int, int]:
    """Move the index up or down. Return the change in the count, and the smaller count."""
    before = count_at(parts, x)
    x[len(parts.rank)] += 1 if rng.random() < 0.5 else -1
    after = count_at(parts, x)
    return after - before, min(before, after)


@inner
def _open_place(parts: ComponentMap, x: Array, place: int, n_others: int, rng: Generator) -> None:
    """Put any unused component among the others."""
    unused = n_others + below(len(parts.columns) - n_others, rng)
    trade_places(parts, x, unused, n_others, NO_COLUMN)
    move_component(parts, x, n_others, place, NO_COLUMN)


@inner
def _close_place(parts: ComponentMap, x: Array, place: int, n_others: int, rng: Generator) -> None:
    """Put a component anywhere among the unused ones."""
    unused = n_others + below(len(parts.columns) - n_others, rng)
    move_component(parts, x, place, n_others, NO_COLUMN)
    trade_places(parts, x, unused, n_others, NO_COLUMN)


@inner
def _place_of_the_rest(parts: ComponentMap, x: Array, place: int, count: int) -> int:
    """Say where the other columns lie that go with a component's position: at its rank."""
    columns, position = parts.columns, parts.symmetries.position
    if position == NO_COLUMN:
        return place
    rank = 0
    for other in range(count):
        rank += x[columns[other, position]] < x[columns[place, position]]
    return rank


@inner
def birth_or_death(
    parts: ComponentMap, births: Kernels, scratch: Scratch, x: Array, rng: Generator
) -> float:
    """Put a new component anywhere among the others, or take any one away."""
    change, n_others = _step_index(parts, x, rng)
    if not change:
        return 0.0
    place, position = below(n_others + 1, rng), parts.symmetries.position
    if change > 0:
        draw(births, scratch.component, rng)
        _open_place(parts, x, place, n_others, rng)
        write(parts, x, place, scratch.component)
        rank = _place_of_the_rest(parts, x, place, n_others + 1)
        move_component(parts, x, place, rank, position)
    else:
        rank = _place_of_the_rest(parts, x, place, n_others + 1)
        move_component(parts, x, rank, place, position)
        read(parts, x, place, scratch.component)
        _close_place(parts, x, place, n_others, rng)
    return -change * log_density(births, scratch.component)


@inner
def _subtract(parts: ComponentMap, x: Array, first: int, second: int, difference: Array) -> None:
    for i in range(len(difference)):
        difference[i] = x[parts.columns[first, i]] - x[parts.columns[second, i]]


@inner
def _weigh_partners(
    parts: ComponentMap, splits: Kernels, scratch: Scratch, x: Array, first: int, count: int
) -> float:
    """Weigh the components that one could merge with, by the density of splitting into the two.

    Leave the running totals of the weights in the scratch space, and return the log of their mean.
    """
    totals, top, exchangeable = scratch.totals, -math.inf, parts.symmetries.exchangeable
    for other in range(count):
        totals[other] = -math.inf
        if other == first + 1 or (exchangeable and other != first):
            _subtract(parts, x, first, other, scratch.difference)
            totals[other] = log_density(splits, scratch.difference)
            top = max(top, totals[other])
    total = 0.0
    for other in range(count):
        total += math.exp(totals[other] - top)
        totals[other] = total
    return top + math.log(total / (count - 1 if exchangeable else 1))


@inner
def _first_share(symmetries: Symmetries, whole: Array, difference: Array) -> float:
    """Return the first half's share of the size, or else of the additive columns."""
    if symmetries.size != NO_COLUMN:
        return 1 / (1 + math.exp(-difference[symmetries.size]))
    along = square = 0.0
    for i in range(len(whole)):
        if symmetries.additive[i]:
            along += difference[i] * whole[i]
            square += whole[i] ** 2
    return (1 + along / square) / 2 if square > 0 else 0.5


@inner
def _from_whole(symmetries: Symmetries, column: int, share: float, difference: float) -> float:
    """Return the first half less the whole. Sizes add up, and the rest keep their weighted mean."""
    return math.log(share) if column == symmetries.size else (1 - share) * difference


@inner
def _split(parts: ComponentMap, scratch: Scratch, x: Array, first: int, second: int) -> None:
    symmetries, whole, difference = parts.symmetries, scratch.component, scratch.difference
    read(parts, x, first, whole)
    share = _first_share(symmetries, whole, difference)
    for i in range(len(whole)):
        if symmetries.additive[i]:
            half = (whole[i] + difference[i]) / 2
        else:
            half = whole[i] + _from_whole(symmetries, i, share, difference[i])
        x[parts.columns[first, i]], x[parts.columns[second, i]] = half, half - difference[i]


@inner
def _merge(parts: ComponentMap, scratch: Scratch, x: Array, first: int, second: int) -> None:
    symmetries, whole, difference = parts.symmetries, scratch.component, scratch.difference
    read(parts, x, first, whole)
    _subtract(parts, x, first, second, difference)
    for i in range(len(whole)):
        if symmetries.additive[i]:
            whole[i] += x[parts.columns[second, i]]
    share = _first_share(symmetries, whole, difference)
    for i in range(len(whole)):
        if not symmetries.additive[i]:
            whole[i] -= _from_whole(symmetries, i, share, difference[i])
    write(parts, x, first, whole)


@inner
def split_or_merge(
    parts: ComponentMap, splits: Kernels, scratch: Scratch, x: Array, rng: Generator
) -> float:
    """Turn one component into two that do about the same work, or two near ones into one."""
    change, n_others = _step_index(parts, x, rng)
    if not (change and n_others):
        return -math.inf
    symmetries, count = parts.symmetries, n_others + 1
    first, second = any_pair(symmetries, count, rng)
    if change > 0:
        draw(splits, scratch.difference, rng)
        _open_place(parts, x, second, n_others, rng)
        _split(parts, scratch, x, first, second)
    log_mean = _weigh_partners(parts, splits, scratch, x, first, count)
    if change < 0:
        second = choose(scratch.totals[:count], rng)
        _merge(parts, scratch, x, first, second)
        _close_place(parts, x, second, n_others, rng)
    if symmetries.relative:
        # All the sizes are rescaled, so that their mean stays where the prior wants it.
        growth = change * math.log(count / n_others)
        for place in parts.columns[:, symmetries.size]:
            x[place] += growth
    log_jacobian = 0.0
    for is_additive in symmetries.additive:
        log_jacobian -= is_additive * math.log(2)
    return change * (log_jacobian - log_mean)

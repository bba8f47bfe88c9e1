"""A compiled run of Metropolis-Hastings steps on the components in use."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pymc_cc._moves.compiling import by_address, entry, inner
from pymc_cc._moves.local_jumps.component_map import (
    ComponentMap,
    clear_unused,
    count_at,
    is_in_support,
    read,
    trade_places,
    write,
)
from pymc_cc._moves.local_jumps.jumps import (
    Scratch,
    any_pair,
    below,
    birth_or_death,
    split_or_merge,
)
from pymc_cc._moves.local_jumps.pseudo_priors import Kernels, choose, draw, log_density
from pymc_cc._moves.local_jumps.symmetries import NO_COLUMN
from pymc_cc._numerics import Array, Generator

PROPOSALS = range(8)
BIRTH = 0  # or death
SPLIT = 1  # or merge
LEAP = 2  # several of those at once
REPLACE = 3  # one component is drawn afresh
SWAP = 4  # two trade places
ONE = 5  # a random walk of one coordinate
ALL = 6  # the same, of one column in all the components
SHIFT = 7  # one component gives to another; factors are rotated

_JITTER = 0.9  # deviation of the log step size; one component may be far narrower than another
_LONGER_LEAP = 0.3  # probability of one more jump


class Tuning(NamedTuple):
    """What is learned before sampling."""

    births: Kernels
    splits: Kernels
    frequencies: Array
    """Running totals of the probabilities of the kinds of proposal."""
    step_sizes: Array
    """By kind and coordinate. The first component's serve for all the components."""


@inner
def _jump(
    kind: int, parts: ComponentMap, tuning: Tuning, scratch: Scratch, x: Array, rng: Generator
) -> float:
    """A leap is several jumps. It crosses values that are ruled out, and can add a pair."""
    n_jumps, log_ratio = 1, 0.0
    while kind == LEAP and (n_jumps < 2 or rng.random() < _LONGER_LEAP):
        n_jumps += 1
    for _ in range(n_jumps):
        if kind == BIRTH or (kind == LEAP and rng.random() < 0.5):
            log_ratio += birth_or_death(parts, tuning.births, scratch, x, rng)
        else:
            log_ratio += split_or_merge(parts, tuning.splits, scratch, x, rng)
    return log_ratio


@inner
def _replace(
    parts: ComponentMap, births: Kernels, component: Array, x: Array, rng: Generator
) -> float:
    """Draw one component afresh, which can carry it to another mode."""
    place = below(count_at(parts, x), rng)
    read(parts, x, place, component)
    way_back = log_density(births, component)
    draw(births, component, rng)
    write(parts, x, place, component)
    return way_back - log_density(births, component)


@inner
def _shift(x: Array, giver: int, taker: int, step: float, is_size: bool) -> None:
    """Move two coordinates apart and keep their sum, which for sizes moves a single boundary."""
    if not is_size:
        x[giver], x[taker] = x[giver] - step, x[taker] + step
        return
    total = x[giver] + math.log1p(math.exp(x[taker] - x[giver]))
    difference = x[taker] - x[giver] + step
    x[giver] = total - math.log1p(math.exp(difference))
    x[taker] = x[giver] + difference


@inner
def _rotate(x: Array, first: Array, second: Array, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for i in range(len(first)):
        a, b = x[first[i]], x[second[i]]
        x[first[i]], x[second[i]] = cos * a - sin * b, sin * a + cos * b


@inner
def _change(
    kind: int, parts: ComponentMap, tuning: Tuning, scratch: Scratch, x: Array, rng: Generator
) -> tuple[float, int]:
    """Propose under the same index. Return the log ratio, and whose step size was used."""
    count, columns = count_at(parts, x), parts.columns
    column = below(columns.shape[1], rng)
    step = math.exp(_JITTER * rng.standard_normal()) * rng.standard_normal()
    if kind == ONE:
        choice = below(len(parts.shared) + count * columns.shape[1], rng)
        if choice < len(parts.shared):
            place = parts.shared[choice]
            x[place] += step * tuning.step_sizes[kind, place]
            return 0.0, place
    key = columns[0, column]
    step *= tuning.step_sizes[kind, key]
    if count < (2 if kind in (SWAP, SHIFT) else 1):
        return -math.inf, key
    if kind == REPLACE:
        return _replace(parts, tuning.births, scratch.component, x, rng), key
    if kind == ONE:
        x[columns[below(count, rng), column]] += step
    elif kind == ALL:
        for place in columns[:count, column]:
            x[place] += step
    else:
        first, second = any_pair(parts.symmetries, count, rng)
        if kind == SWAP:
            trade_places(parts, x, first, second, NO_COLUMN)
        elif parts.symmetries.rotatable:
            _rotate(x, columns[first], columns[second], 2 * math.pi * rng.random())
        else:
            is_size = column == parts.symmetries.size
            _shift(x, columns[first, column], columns[second, column], step, is_size)
    return 0.0, key


@inner
def _copy(source: Array, destination: Array) -> None:
    for i in range(len(source)):
        destination[i] = source[i]


@entry
def walk(
    logp_at: Callable[[Array], float],
    records: tuple[ComponentMap, Tuning, Scratch],
    x: Array,
    n_steps: int,
    outcomes: Array,
    rng: Generator,
) -> None:
    """Move ``x`` in place, and count ``outcomes[accepted, kind, key]``.

    The kinds are drawn at random, so the whole run is reversible as each step is.
    """
    parts, tuning, scratch = by_address(records[0]), by_address(records[1]), by_address(records[2])
    offer, logp = scratch.offer, logp_at(x)
    for _ in range(n_steps):
        _copy(x, offer)
        kind, key = choose(tuning.frequencies, rng), 0
        if kind <= LEAP:
            log_ratio = _jump(kind, parts, tuning, scratch, offer, rng)
        else:
            log_ratio, key = _change(kind, parts, tuning, scratch, offer, rng)
        if not log_ratio > -math.inf:
            continue
        clear_unused(parts, offer)
        new_logp = logp_at(offer) if is_in_support(parts, offer) else -math.inf
        if math.log(rng.random()) < new_logp - logp + log_ratio and new_logp < math.inf:
            _copy(offer, x)
            logp = new_logp
            outcomes[1, kind, key] += 1
        else:
            outcomes[0, kind, key] += 1

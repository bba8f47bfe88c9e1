"""Find the parts of a prior that must be normalised: those whose mass is not known to be one.

The evidence is the integral of likelihood times prior, divided by the integral of the prior. A
prior that integrates to one whatever its parents are drops out of the second integral, unless a
truncated term depends on it. What is left falls into independent parts, whose masses multiply.
"""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from pymc_cc._model.caveats import caveats_of
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.potentials import Reading, read_potentials, variables_read


def _parents(model: Any) -> dict[str, set[str]]:
    """Name the free variables that each prior and each Potential is given."""
    return {
        x.name: {rv.name for rv in variables_read(model, x) if rv in model.free_RVs}
        for x in (*model.free_RVs, *model.potentials)
    }


def _with_ancestors(name: str, parents: Mapping[str, set[str]]) -> set[str]:
    found, frontier = set(), {name}
    while frontier:
        found |= frontier
        frontier = set().union(*(parents[x] for x in frontier)) - found
    return found


def _joined(families: list[set[str]]) -> list[set[str]]:
    """Merge the sets that overlap."""
    merged: list[set[str]] = []
    for family in families:
        touching = [other for other in merged if other & family]
        merged = [other for other in merged if not other & family] + [family.union(*touching)]
    return merged


def prior_neighbours(model: Any, names: Collection[str], potentials: Collection[str]) -> set[str]:
    """Name the priors, and those of the Potentials, that are tied to some variables."""
    parents = _parents(model)
    terms = [*(rv.name for rv in model.free_RVs), *potentials]
    families = _joined([{name, *parents[name]} for name in terms])
    return set().union(*(family for family in families if not family.isdisjoint(names)))


def cut_parts(
    graph: ModelGraph, readings: Mapping[str, Reading], fixed: Collection[str] = ()
) -> list[set[str]]:
    """Return independent sets of terms, whose masses multiply to that of the whole prior.

    The priors of the ``fixed`` variables are among them, so the mass holds their probability.
    """
    parents = _parents(graph.model)
    cut = [name for name in graph.parameters if name not in graph.normalised | graph.improper]
    for name, reading in readings.items():
        # On improper variables alone, a Potential shapes a prior that has no mass to divide by.
        is_improper = bool(parents[name]) and parents[name] <= graph.improper
        if reading.is_prior and name in graph.terms and not is_improper:
            cut.append(name)
    return _joined([_with_ancestors(name, parents) for name in (*fixed, *cut)])


def doubts_about(
    graph: ModelGraph, readings: Mapping[str, Reading], names: Collection[str]
) -> list[str]:
    """Name the doubtful Potentials whose reading can change the prior odds of some variables."""
    doubtful = {name: x._replace(is_prior=True) for name, x in readings.items() if x.doubtful}
    parts = cut_parts(graph, {**readings, **doubtful}, names)
    tied = set().union(*(part for part in parts if not part.isdisjoint(names)))
    return [name for name in doubtful if name in tied]


def as_values(graph: ModelGraph, name: str, value: Any) -> dict[str, np.ndarray]:
    """Shape a value of a discrete variable as a batch of one. A flat list will do for an array."""
    return {name: np.asarray(value, np.int64).reshape(1, *graph.parameters[name].shape)}


def has_fixed_prior(graph: ModelGraph, name: str) -> bool:
    """Tell whether a variable's own term is all that a Bayes factor needs of the model."""
    readings = read_potentials(graph.model, None)
    if doubts_about(graph, readings, [name]) or any(x.is_grave for x in caveats_of(graph.model)):
        return False
    return {name} in cut_parts(graph, readings, [name])

"""Find the variables of a PyMC model that are those of a Bambi model under the same names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pytensor.tensor.elemwise import DimShuffle

from pymc_cc._comparison.findings import Entry
from pymc_cc._comparison.zeros import EntryLikelihood, are_equal
from pymc_cc._graph import is_op
from pymc_cc._numerics import Array


def _ordinary_point(entry: Entry) -> dict[str, Array]:
    """Return values of the free variables near the initial point, but not at it."""
    assert entry.estimator is not None
    graph, rng = entry.estimator.graph, np.random.default_rng(0)
    values = {
        name: x + rng.uniform(0.05, 0.2, x.shape).astype(x.dtype)
        for name, x in graph.initial_values().items()
    }
    return {rv.name: graph.scales[rv.name].natural(values)[0][0] for rv in entry.model.free_RVs}


def _by_likelihood(ours: Entry, bambis: Entry) -> set[str]:
    """Return the namesakes, if the likelihoods agree with those equal and the rest at zero."""
    if ours.estimator is None or bambis.estimator is None:
        return set()
    point, graph = _ordinary_point(bambis), ours.estimator.graph
    shapes = {name: graph.natural_shape(name) for name in graph.parameters}
    shared = {name for name, x in point.items() if shapes.get(name) == x.shape}
    if not shared:
        return set()
    point = {name: x if name in shared else 0 * x for name, x in point.items()}
    own = {name: point[name] if name in shared else np.zeros(x) for name, x in shapes.items()}
    wanted, likelihood = EntryLikelihood(ours)(own), EntryLikelihood(bambis)
    if are_equal(wanted, likelihood(point)):
        return shared
    # The PyMC model may centre its predictors, and so have another intercept than Bambi shows.
    if are_equal(wanted, likelihood.as_sampled(point)):
        return shared - {term.name for term in bambis.terms if term.kind == "intercept"}
    return set()


def _direct_arguments(model: Any) -> set[tuple[type, int, str]]:
    """List the free variables that a likelihood is given as they are, each with its place."""
    found = set()
    for rv in model.observed_RVs:
        for position, x in enumerate(rv.owner.inputs):
            while is_op(x.owner, DimShuffle):
                x = x.owner.inputs[0]
            if x in model.free_RVs:
                found.add((type(rv.owner.op), position, x.name))
    return found


def shared_with_bambi(ours: Entry, bambi_models: Mapping[str, Entry]) -> dict[str, str]:
    """Return, by variable, a Bambi model in which it means the same."""
    found: dict[str, str] = {}
    names = {term.name for term in ours.terms}
    for model, entry in bambi_models.items():
        if names.intersection(entry.model.named_vars) <= found.keys():
            continue
        direct = _direct_arguments(ours.model) & _direct_arguments(entry.model)
        shared = _by_likelihood(ours, entry) | {name for _, _, name in direct}
        found = dict.fromkeys(shared, model) | found
    return found

"""Refuse improper priors whose missing constants do not cancel from a Bayes factor."""

from collections.abc import Hashable, Mapping
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._comparison.categories import observed_in_codes
from pymc_cc._model import (
    ModelGraph,
    PointFunction,
    Rival,
    Term,
    Units,
    is_improper,
    prior_neighbours,
    read_potentials,
    units_of_variable,
)
from pymc_cc._numerics import Array

_N_PROBES = 2000
_SMALLEST, _LARGEST = 1e-4, 1e6  # sizes of the values at which two supports are compared


class _Flat(NamedTuple):
    """One improper prior, as seen at some fixed points of its unconstrained space."""

    name: str
    op: type
    values: Array
    """On its own scale, which shows the bounds of its transform."""
    log_shape: Array
    """What the Potentials that belong to its prior add, which shows their bounds."""
    stated_units: Units | None = None
    """Those that a Bambi model's family and link give it."""
    traced_units: Units | None = None
    """Those that the graph shows, if it does."""

    def is_like(self, other: "_Flat") -> bool:
        with np.errstate(all="ignore"):
            return np.allclose(self.values, other.values, equal_nan=True) and np.allclose(
                self.log_shape, other.log_shape, equal_nan=True
            )


@np.errstate(all="ignore")
def _probed(graph: ModelGraph, name: str) -> _Flat:
    parameter, rng = graph.parameters[name], np.random.default_rng(0)
    n_probes = max(_N_PROBES // max(parameter.size, 1), 20)
    sizes = np.geomspace(_SMALLEST, _LARGEST, n_probes).reshape(-1, *[1] * len(parameter.shape))
    spread = rng.uniform(0.5, 1, (n_probes, parameter.size)).reshape(-1, *parameter.shape)
    probes = np.concatenate([sizes * spread, -sizes * spread])
    values = graph.initial_values() | {name: probes}
    cuts = [
        term
        for x, term in graph.terms.items()
        if x not in graph.parameters and name in graph.reads[x] and graph.reads[x] <= graph.improper
    ]
    terms = PointFunction(graph, cuts)(values) if cuts else []
    log_shape = sum((x.reshape(len(x), -1).sum(1) for x in terms), np.zeros(len(probes)))
    natural = graph.scales[name].natural(values)[0]
    return _Flat(name, type(parameter.rv.owner.op), natural.ravel(), log_shape)


def _key(term: Term, role: str) -> Hashable:
    """Identify a variable whatever its alias and spelling, but not whatever its coding."""
    if term.predictor and term.factors:
        return term.key, term.coding, role
    return f"{term.plain_name}_{role}" if role else term.plain_name


def _flat_priors(rival: Rival, potentials: Any) -> dict[Hashable, _Flat]:
    """Find the improper priors, by a key that does not depend on how a term is spelled."""
    model = rival.model
    names = [rv.name for rv in model.free_RVs if is_improper(rv, set(model.basic_RVs))]
    if not names:
        return {}
    cuts = [name for name, x in read_potentials(model, potentials).items() if x.is_prior]
    graph = ModelGraph(model, prior_neighbours(model, names, cuts))
    owners = {x: (term, role) for term in rival.terms for role, x in term.variables.items()}
    observed, found = observed_in_codes(rival), {}
    for name in names:
        term, role = owners.get(name) or (Term.of_variable(name), "")
        found[_key(term, role)] = _probed(graph, name)._replace(
            stated_units=term.predictor.units if term.predictor else None,
            traced_units=units_of_variable(model, name, observed),
        )
    return found


def _check_units(priors: Mapping[str, _Flat]) -> None:
    """Refuse a flat prior on two scales, whose ratio would depend on the units of the data."""
    # One model will do for each scale.
    examples = {(x.stated_units, x.traced_units): label for label, x in reversed([*priors.items()])}
    for (ours, second), (theirs, first) in combinations(examples.items(), 2):
        units, others = (ours[0], theirs[0]) if ours[0] and theirs[0] else (ours[1], theirs[1])
        if units and others and units.isdisjoint(others):
            raise ValueError(
                f"The flat prior of '{priors[first].name}' is on another scale in model {second!r} "
                f"than in model {first!r}: their links, their families or the units of their data "
                "differ. Its missing constant does not cancel. Give it a proper prior in each."
            )


def check_flat_priors(rivals: Mapping[str, Rival], potentials: Any) -> list[str]:
    """Check that every model has each improper prior in the same form, and return a note."""
    priors = {label: _flat_priors(rival, potentials) for label, rival in rivals.items()}
    first_label, first = next(iter(priors.items()))
    forms = {
        label: {(key, x.op, x.values.size): x.name for key, x in own.items()}
        for label, own in priors.items()
    }
    shared = set.intersection(*map(set, forms.values()))
    for label, own in forms.items():
        if unshared := sorted(name for form, name in own.items() if form not in shared):
            raise ValueError(
                f"Model {label!r} has an improper prior on {unshared}, which the other models do "
                "not share, so no Bayes factor is defined. An improper prior must have the same "
                "name, shape and coding in every model."
            )
        if unlike := [x.name for key, x in priors[label].items() if not x.is_like(first[key])]:
            raise ValueError(
                f"The flat prior of {unlike} has other bounds, or Potentials, in model {label!r} "
                f"than in model {first_label!r}, so its missing constant does not cancel. Give it "
                "the same in both, or a proper prior such as pm.Uniform."
            )
    for key in first:
        _check_units({label: own[key] for label, own in priors.items()})
    if not first:
        return []
    return [
        f"The models share an improper prior on {sorted(x.name for x in first.values())}, so only "
        "differences of their log evidences mean anything."
    ]

"""What the likelihood of each observation is: a density or a probability, and to what power."""

from enum import IntEnum
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.logprob.utils import CheckParameterValue
from pymc.variational.minibatch_rv import get_scaling
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import is_op, is_scalar_op
from pymc_cc._model.distributions.facts import (
    before_truncation,
    facts_of,
    family,
    has_atoms,
    is_distribution,
    recipe,
    unwrapped,
)
from pymc_cc._model.reading.variables import StartingValues
from pymc_cc._numerics import Array


class Measure(IntEnum):
    """Two models have a Bayes factor only if they measure each observation in the same way."""

    LENGTH = 0
    """A density."""
    COUNT = 1
    """The probability of that very value."""
    CENSORED = 2
    """The probability of a tail."""
    TIED = 3
    """Nothing: the other elements fix this one."""
    UNKNOWN = 4
    MIXED = 5
    """A probability added to a density, which means nothing."""


def _of_censored(rv: Variable, data: Array, value_of: StartingValues) -> Array:
    base, *bounds = rv.owner.inputs
    lower, upper = map(value_of, bounds)
    on_a_bound = (data == lower) | (data == upper)
    return np.where(on_a_bound, Measure.CENSORED, _measure(base, data, value_of))


def _of_mixture(rv: Variable, data: Array, value_of: StartingValues) -> Array:
    components = rv.owner.inputs[2:]
    if not has_atoms(rv, value_of.model.basic_RVs):
        is_single = len(components) == 1
        axis = data.ndim - rv.owner.op.ndim_supp
        given = np.expand_dims(data, axis) if is_single else data
        found = np.max([_measure(x, given, value_of) for x in components], 0)
        return found.max(axis) if is_single else found
    if rv.owner.op.ndim_supp:
        return np.full(data.shape, Measure.UNKNOWN)
    measures, possible = [], []
    for component in components:
        given = data[..., None] if len(components) == 1 else data
        log_density = value_of(pm.logp(component, given, warn_rvs=False))
        both = np.broadcast_arrays(_measure(component, given, value_of), log_density > -np.inf)
        measures.append(both[0].reshape(*data.shape, -1))
        possible.append(both[1].reshape(*data.shape, -1))
    counted = np.where(np.concatenate(possible, -1), np.concatenate(measures, -1), -1)
    highest = counted.max(-1, initial=Measure.LENGTH)
    is_atom = np.isin(highest, [Measure.COUNT, Measure.CENSORED])
    return np.where(is_atom & (counted == Measure.LENGTH).any(-1), Measure.MIXED, highest)


def _of_constrained(rv: Variable, data: Array) -> Array:
    found = np.full(data.shape, Measure.LENGTH)
    if family(rv) == "Wishart":
        found[..., *np.triu_indices(data.shape[-1], 1)] = Measure.TIED
    elif not family(rv).startswith("LKJ"):
        for axis in range(-rv.owner.op.ndim_supp, 0):
            np.moveaxis(found, axis, 0)[-1] = Measure.TIED
    return found


def _of_seen_part(rv: Variable, data: Array, value_of: StartingValues) -> Array:
    base, mask = rv.owner.inputs
    is_seen = ~value_of(mask)
    whole = np.zeros(is_seen.shape, data.dtype)
    whole[is_seen] = data
    return _measure(base, whole, value_of)[is_seen]


def _measure(rv: Variable, data: Array, value_of: StartingValues) -> Array:
    kind = family(rv)
    if kind == "PartialObserved":
        return _of_seen_part(rv, data, value_of)
    if kind == "MinibatchRandomVariable":
        return _measure(unwrapped(rv), data, value_of)
    if kind == "Truncated":
        return _measure(before_truncation(rv), data, value_of)
    if isinstance(rv.owner.op, CustomSymbolicDistRV) and is_distribution(inner := recipe(rv)):
        return _measure(inner, data, value_of)
    if kind == "Censored":
        return _of_censored(rv, data, value_of)
    if kind == "DiracDelta" or not rv.dtype.startswith("float"):
        return np.full(data.shape, Measure.COUNT)
    if kind == "Hurdle":
        return np.where(data == 0, Measure.COUNT, _measure(rv.owner.inputs[-1], data, value_of))
    if kind == "Mixture":
        return _of_mixture(rv, data, value_of)
    if facts_of(rv).is_constrained:
        return _of_constrained(rv, data)
    is_density = facts_of(rv).has_mass_one and not has_atoms(rv, value_of.model.basic_RVs)
    return np.full(data.shape, Measure.LENGTH if is_density else Measure.UNKNOWN)


def observed_measures(model: Any) -> dict[str, Array]:
    """Return the `Measure` of each element of each observed variable."""
    value_of = StartingValues(model)
    return {
        rv.name: _measure(rv, value_of(model.rvs_to_values[rv]), value_of)
        for rv in model.observed_RVs
    }


def _power(rv: Variable, data: Variable) -> Variable | None:
    """Return what a distribution's log density is multiplied by, if anything."""
    if family(rv) == "MinibatchRandomVariable":
        return get_scaling(rv.owner.inputs[1:], data.shape)
    if family(rv) != "Custom" or facts_of(rv).has_mass_one:
        return None
    value = data.type()
    node = pm.logp(rv, value, warn_rvs=False).owner
    if not is_scalar_op(node, ps.Mul) or len(node.inputs) != 2:
        return None
    # Bambi's weighted() and its like multiply one of PyMC's own densities, which end in a check.
    for weights, density in (node.inputs, node.inputs[::-1]):
        if is_op(density.owner, CheckParameterValue) and value not in ancestors([weights]):
            return weights
    return None


def observed_weights(model: Any) -> dict[str, Array]:
    """Return the power to which the likelihood of each observed element is raised."""
    value_of, found = StartingValues(model), {}
    for rv in model.observed_RVs:
        data = model.rvs_to_values[rv]
        power = _power(rv, data)
        weights = np.ones(()) if power is None else value_of(power).astype(float)
        # A multivariate observation has one weight for all its elements.
        weights = np.expand_dims(weights, tuple(range(weights.ndim, data.ndim)))
        found[rv.name] = np.broadcast_to(weights, value_of(data).shape)
    return found

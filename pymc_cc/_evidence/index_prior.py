"""The prior of an index, with its hyperpriors integrated out and its Potentials counted."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_cc._evidence.integral import Estimate
from pymc_cc._evidence.prior_mass import PriorPart
from pymc_cc._model import (
    Index,
    PointFunction,
    Values,
    as_values,
    check_overrides,
    cut_parts,
    doubts_about,
    prior_neighbours,
    read_model,
    read_potentials,
)
from pymc_cc._numerics import Array

_MAX_INTEGRATED = 64  # settings, each of which needs a fit


class IndexPrior:
    """Only the priors that are tied to the index are read; all the others cancel from its odds.

    Attributes
    ----------
    notes, doubts : list of str
        How the Potentials that matter were read: with confidence, and without.
    """

    def __init__(self, model: Any, names: Sequence[str], overrides: Mapping[str, str] | None):
        if missing := [x for x in names if x not in [rv.name for rv in model.free_RVs]]:
            raise ValueError(
                f"'{missing[0]}' is not a free variable of this model. Pass the model that was "
                "sampled."
            )
        check_overrides(overrides, [model])
        readings = read_potentials(model, overrides)
        perhaps_prior = [name for name, x in readings.items() if x.is_prior or x.doubtful]
        self.names = list(names)
        self.graph = graph = read_model(model, prior_neighbours(model, names, perhaps_prior))
        parts = [x for x in cut_parts(graph, readings, names) if not x.isdisjoint(names)]
        self.part = PriorPart(graph, set().union(*parts))
        doubtful = doubts_about(graph, readings, names)
        certain = [x for x in readings if x in self.part.terms and x not in doubtful]
        self.doubts = [readings[name].describe(name) for name in doubtful]
        self.notes = [readings[name].describe(name) for name in certain]

    def log_odds(self, numerator: Any, denominator: Any) -> Estimate:
        """Return the log prior odds of two values of a single variable."""
        (name,), pair = self.names, (numerator, denominator)
        if improper := sorted(self.part.held & self.graph.parents(name)):
            raise ValueError(
                f"The prior of '{name}' depends on {improper}, whose prior cannot be drawn from. "
                "Pass prior_odds."
            )
        odds, possible = self.part.log_odds(*(as_values(self.graph, name, x) for x in pair))
        for value, is_possible in zip(pair, possible):
            if not is_possible:
                raise ValueError(
                    f"{name} = {value} has prior probability zero, so it has no Bayes factor."
                )
        return odds

    def _chances(self, index: Index, values: Values, n_rows: int, exactly: bool) -> Array:
        """Return each indicator's chance of being on, given its parents; or else its draw."""
        if exactly:
            on = index.values(np.ones((1, index.size), np.int64))
            terms = PointFunction(self.graph, [self.graph.terms[name] for name in self.names])
            parts = list(map(np.exp, terms(values | on)))
        else:
            parts = [values[name] for name in self.names]
        rows = [np.broadcast_to(x.reshape(len(x), -1), (n_rows, x[0].size)) for x in parts]
        return np.hstack(rows).astype(float)

    def inclusion(self, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Return the prior probability that any indicator of each group is on, and its error."""
        graph, part = self.graph, self.part
        index = Index(graph, [graph.parameters[name] for name in self.names])
        if not part.can_be_simulated({}):
            return self._integrated_inclusion(index, groups)
        # If nothing else in the prior reads the indicators, they are independent given the rest.
        exactly = all(graph.reads[x].intersection(self.names) <= {x} for x in part.terms)
        members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
        shift, sums = None, np.zeros((5, len(groups)))
        for values, log_weights in part.simulate({}, 0):
            off = 1 - self._chances(index, values, len(log_weights), exactly)
            on = 1 - np.multiply.reduceat(off[:, members], starts, 1)
            shift = max(log_weights.max(), -700.0) if shift is None else shift
            w, every = np.exp(log_weights - shift), np.ones_like(on)
            sums += [w @ every, w @ on, w**2 @ every, w**2 @ on, w**2 @ on**2]
        total, weighted, squares, cross, second = sums
        with np.errstate(all="ignore"):
            mean = weighted / total
            variance = (second - 2 * mean * cross + mean**2 * squares) / total**2
        is_measured = total[0] ** 2 > 20 * squares[0]
        return mean, np.sqrt(np.maximum(variance, 0)) if is_measured else np.full_like(mean, np.inf)

    def _integrated_inclusion(self, index: Index, groups: Sequence[Array]) -> tuple[Array, Array]:
        if index.n_settings > _MAX_INTEGRATED or self.part.held:
            raise ValueError(
                f"The prior of {self.names} is tied to {self.part.variables}, which cannot all be "
                "drawn from, so its inclusion odds are unknown. Use inclusion_probabilities."
            )
        settings, rng = index.settings(), np.random.default_rng(0)
        masses = [self.part.log_mass(index.values(m[None]), rng) for m in settings]
        chances = softmax([mass.log for mass in masses])
        errors = chances * [0.0 if mass.log == -math.inf else mass.mcse for mass in masses]
        on = np.array([settings[:, group].any(1) for group in groups])
        return on @ chances, np.linalg.norm((on - (on @ chances)[:, None]) * errors, axis=1)

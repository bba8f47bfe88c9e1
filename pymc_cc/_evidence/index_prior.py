"""The prior of an index, with its hyperpriors integrated out and its Potentials counted."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_cc._evidence.integral import Estimate
from pymc_cc._evidence.prior_mass import ENUMERATED, CannotCount, PriorPart
from pymc_cc._model import (
    Index,
    PointFunction,
    Target,
    Values,
    as_values,
    caveats_of,
    check_overrides,
    cut_parts,
    doubts_about,
    is_elementwise,
    prior_neighbours,
    read_model,
    read_potentials,
)
from pymc_cc._numerics import Array

_MAX_INTEGRATED = 64  # settings, each of which needs a fit
_FEWEST_EFFECTIVE = 1000  # weighted draws
_N_CHAINS, _GIBBS_WORK = 200, 1e9  # operations on one element


class IndexPrior:
    """Only the priors that are tied to the index are read; all the others cancel from its odds.

    Attributes
    ----------
    notes, doubts : list of str
        How the Potentials that matter were read, with confidence and without, and the caveats.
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
        for caveat in caveats_of(graph.model):
            (self.doubts if caveat.is_grave else self.notes).append(caveat.text)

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

    def _chances(self, index: Index, values: Values, n_rows: int) -> Array:
        """Return each indicator's conditional probability of being on, if known, or its draw."""
        graph, parts = self.graph, []
        on = index.values(np.ones((1, index.size), np.int64))
        for name in self.names:
            is_read = any(name in graph.reads[x] for x in self.part.terms if x != name)
            if is_read or not is_elementwise(graph.parameters[name].rv):
                parts.append(values[name])
            else:
                term = PointFunction(graph, [graph.terms[name]])
                parts.append(np.exp(term(values | {name: on[name]})[0]))
        rows = [np.broadcast_to(x.reshape(len(x), -1), (n_rows, x[0].size)) for x in parts]
        return np.nan_to_num(np.hstack(rows).astype(float))

    def _counted_inclusion(self, index: Index, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Average over weighted draws, batch by batch. The error is the delta method's."""
        members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
        shift, total, total_of_squares = None, 0.0, 0.0
        sum_on, sum_on_by_squares, sum_of_squares = np.zeros((3, len(groups)))
        for values, log_weights in self.part.simulate({}, 0, self.names):
            if log_weights.max() == -np.inf:
                continue
            off = 1 - self._chances(index, values, len(log_weights))
            on = 1 - np.multiply.reduceat(off[:, members], starts, 1)
            shift = log_weights.max() if shift is None else shift
            weights = np.exp(log_weights - shift)
            total += weights.sum()
            total_of_squares += weights @ weights
            sum_on += weights @ on
            sum_on_by_squares += weights**2 @ on
            sum_of_squares += weights**2 @ on**2
        if not total**2 > _FEWEST_EFFECTIVE * total_of_squares:
            raise CannotCount
        mean = sum_on / total
        spread = sum_of_squares - 2 * mean * sum_on_by_squares + mean**2 * total_of_squares
        return mean, np.sqrt(np.maximum(spread, 0)) / total

    def _summed_inclusion(self, index: Index, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Find the mass of every setting of the indicators."""
        settings, rng = index.settings(), np.random.default_rng(0)
        if self._has_only_indicators:
            target = Target(self.graph, index, [], term_names=self.part.terms)
            logs, errors = target.log_density(settings, np.zeros((1, 0))), np.zeros(len(settings))
        else:
            masses = [self.part.log_mass(index.values(m[None]), rng) for m in settings]
            logs, errors = np.transpose(masses)
        chances = softmax(logs)
        errors = chances * np.where(logs == -np.inf, 0, errors)
        on = np.array([settings[:, group].any(1) for group in groups])
        return on @ chances, np.linalg.norm((on - (on @ chances)[:, None]) * errors, axis=1)

    def _sampled_inclusion(self, index: Index, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Run many independent Gibbs chains side by side. Their spread gives the error."""
        target, rng = (
            Target(self.graph, index, [], term_names=self.part.terms),
            np.random.default_rng(0),
        )
        nothing, every = np.zeros((1, 0)), np.arange(_N_CHAINS)
        # Half start with all off and half with all on, so that a failure to mix shows.
        ends = index.extreme_settings()
        is_possible = target.log_density(ends, nothing) > -np.inf
        m = np.where(is_possible[:, None], ends, index.initial)[every % 2]
        logps = target.log_density(m, nothing)
        n_sweeps = int(np.clip(_GIBBS_WORK / (_N_CHAINS * index.size * target.cost), 20, 1000))
        means = np.zeros((_N_CHAINS, len(groups)))
        for sweep in range(-n_sweeps // 4, n_sweeps):
            for element in range(index.size):
                m[:, element] ^= 1
                flipped = target.log_density(m, nothing)
                with np.errstate(invalid="ignore"):
                    is_taken = rng.logistic(size=_N_CHAINS) < flipped - logps
                m[~is_taken, element] ^= 1
                logps = np.where(is_taken, flipped, logps)
            if sweep >= 0:
                means += np.transpose([m[:, group].any(1) for group in groups]) / n_sweeps
        errors = means.std(0) / math.sqrt(_N_CHAINS)
        gaps = np.abs(means[::2].mean(0) - means[1::2].mean(0))
        is_stuck = np.ptp(means, axis=0) == 0
        return means.mean(0), np.where(is_stuck | (gaps > 10 * errors), np.inf, errors)

    @property
    def _has_only_indicators(self) -> bool:
        return not self.part.held and set(self.part.variables) == set(self.names)

    def inclusion(self, groups: Sequence[Array]) -> tuple[Array, Array]:
        """Return the prior probability that any indicator of each group is on, and its error."""
        graph, part = self.graph, self.part
        index = Index(graph, [graph.parameters[name] for name in self.names])
        if self._has_only_indicators and index.n_settings <= ENUMERATED:
            return self._summed_inclusion(index, groups)
        if part.can_be_simulated({}, self.names):
            with suppress(CannotCount):
                return self._counted_inclusion(index, groups)
        if self._has_only_indicators:
            return self._sampled_inclusion(index, groups)
        if index.n_settings <= _MAX_INTEGRATED and not part.held:
            return self._summed_inclusion(index, groups)
        raise ValueError(
            f"The prior of {self.names} is tied to {part.variables}, and can neither be drawn from "
            "nor summed, so its inclusion odds are unknown. Use inclusion_probabilities."
        )

"""A model's evidence: the mass of its joint density over the mass of its prior."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from pymc_cc._display import FitProgress
from pymc_cc._evidence.discrete import CannotSum
from pymc_cc._evidence.draw_checks import Complaint, complaints_about
from pymc_cc._evidence.fitted import FittedParts
from pymc_cc._evidence.integral import USUAL_WORK, Estimate, Goal, Integral
from pymc_cc._evidence.prior_mass import PriorPart
from pymc_cc._fitting import FIT_WORK, TooCostly, check_defined
from pymc_cc._model import (
    Conditional,
    Draws,
    Index,
    Marginal,
    ModelGraph,
    Reading,
    StackedGraph,
    Target,
    Values,
    check_priors_proper,
    checked_caveats,
    cut_parts,
    impossible_error,
    read_draws,
    with_loops_stacked,
)
from pymc_cc._numerics import Array, Budget, Generator

_PRIOR_SHARE = 1 / 3  # of the error; a prior is cheaper to integrate than a posterior
_LEAST_FOR_DRAWS = 1 / 3  # of the usual work, however much the fit took
_MORE_FOR_A_PRECISION = 4  # times the usual work on the fit, when the draws have no limit
_LARGE_DATA, _MOST_FOR_LARGE_DATA = 5e5, 6  # work for one point, as in 30,000 rows; a multiple
_BRIDGE_WORK = 5e8  # operations on one element
_FEWEST_TO_PLACE = 50  # draws under one value of the discrete variables
_REWRITE = "Pass its posterior draws, write it with other parameters, or integrate some out."
_NOT_BRIDGED = " They only served as starting points. Sample again before you report them."


class EvidenceEstimator:
    """Call `fit`, then `measure`. After `fit` there is an estimate, which `measure` sharpens.

    Parameters
    ----------
    label : str
        What messages call the model.
    groups : mapping
        The groups of the user's result; empty if there is none.
    fixed : dict
        Values of variables, given which the evidence is wanted.
    """

    def __init__(
        self,
        graph: ModelGraph,
        label: str,
        readings: Mapping[str, Reading],
        groups: Mapping[str, xr.Dataset] | None = None,
        fixed: Values | None = None,
    ):
        self.graph, self.label, self.readings, self.fixed = graph, label, readings, fixed or {}
        self.caveats = checked_caveats(graph.model, label)
        self._stacked = stacked = with_loops_stacked(graph, self.fixed)
        try:
            self._parts = FittedParts(stacked, self.fixed, stacked.terms, np.random.default_rng(0))
        except CannotSum as error:
            raise ValueError(f"The evidence of {label} is beyond our limits. {error}") from None
        self._check_priors_proper()
        self._draws = (
            self._read(groups) if groups and len(graph.parameters) > len(self.fixed) else None
        )
        self.prior_parts = [PriorPart(graph, x) for x in cut_parts(graph, readings, self.fixed)]
        self.complaints: list[Complaint] = []
        self.prior_mass, self._mass_notes = Estimate(0.0, 0.0), list[str]()
        self.integral: Integral
        self.is_fitted = self.was_interrupted = self._was_fit_interrupted = False

    @property
    def _size(self) -> float:
        """Large data are allowed this many times the usual work."""
        return float(np.clip(self._parts.posteriors[0].cost / _LARGE_DATA, 1, _MOST_FOR_LARGE_DATA))

    def _check_priors_proper(self) -> None:
        if not self.graph.improper:
            return
        target = self._parts.posteriors[0].target
        listed = [name for name in target.fixed if name not in self.fixed]
        if not isinstance(self._parts.posteriors[0], Marginal):
            listed = target.index.names
        index = Index(target.graph, [target.graph.parameters[name] for name in listed])
        check_priors_proper(target.graph, index, index.settings())

    def _whole(self, graph: ModelGraph) -> Target:
        free = [p for name, p in graph.parameters.items() if name not in self.fixed]
        index = Index(graph, [p for p in free if p.discrete])
        return Target(graph, index, [p.name for p in free if not p.discrete], self.fixed)

    def _read(self, groups: Mapping[str, xr.Dataset]) -> Draws:
        draws = read_draws(self._whole(self.graph), groups, self.label)
        if not isinstance(self._stacked, StackedGraph):
            return draws
        old, new = draws.target, self._whole(self._stacked)
        m = draws.m[..., self._stacked.columns(new.index.names, old.index.slices)]
        z = draws.z[..., self._stacked.columns(new.space.names, old.space.slices)]
        return Draws(new, m, z, draws.n_divergent)

    def _first_halves(self, posterior: Conditional) -> Array | None:
        """Return the draws that place the fit. The other half is kept for the bridge."""
        if self._draws is None:
            return None
        x, matches = self._draws.of(posterior)
        x, matches = x[:, : x.shape[1] // 2], matches[:, : x.shape[1] // 2]
        if matches.all():
            return x
        return x[matches][None] if matches.sum() >= _FEWEST_TO_PLACE else None

    def _bridge_to(self, draws: Draws, rng: Generator) -> None:
        """Weigh the user's draws, if nothing is wrong with them, and check both sides agree."""
        integral = self.integral
        (posterior,), (fit,) = integral.posteriors, integral.fits
        x, _ = draws.of(posterior)
        self.complaints = complaints_about(posterior, x, draws.n_divergent, fit, self.label, rng)
        if self.complaints or not integral.can_bridge:
            return
        x = x[:, x.shape[1] // 2 :]
        n_rows = x.shape[0] * x.shape[1]
        x = x[:, :: n_rows // integral.affordable(_BRIDGE_WORK, n_rows)]
        log_weights = fit.log_weights(posterior, np.concatenate(x), rng).reshape(x.shape[:2])
        both, ours = integral.bridged_to(log_weights), integral.estimate
        gap = abs(both.log_mean - ours.log)
        if integral.is_reliable and gap > 4 * math.hypot(both.log_mcse, ours.mcse):
            text = f"The draws given for {self.label} change its log evidence by {gap:.2g}."
            self.complaints.append(Complaint(text, grave=True))
        else:
            integral.posterior_log_weights = log_weights

    def _measure_prior(self, goal: Goal, rng: Generator) -> None:
        goal_of_part = goal.scaled(_PRIOR_SHARE / math.sqrt(max(len(self.prior_parts), 1)))
        masses = [part.log_mass(self.fixed, rng, goal_of_part) for part in self.prior_parts]
        for part, mass in zip(self.prior_parts, masses):
            if not math.isfinite(mass.log + mass.mcse):
                raise ValueError(
                    f"The mass of the prior of {part.terms} in {self.label} could not be measured, "
                    "so it may be improper. If it is a Potential that holds its own normalising "
                    "constant, name it as 'likelihood' in potentials=."
                )
            self._mass_notes += part.notes(mass)
        errors = (mass.mcse for mass in masses)
        self.prior_mass = Estimate(sum(mass.log for mass in masses), math.hypot(*errors))

    def _begin_draws(self, goal: Goal, rng: Generator, spent: float) -> None:
        posteriors, fits = self._parts.posteriors, self._parts.fits
        if all(fit.quality.log_mean == -math.inf for fit in fits):
            raise impossible_error(self._stacked, posteriors[0].target.index)
        work = max(self._size * USUAL_WORK - spent, self._size * _LEAST_FOR_DRAWS * USUAL_WORK)
        self.integral = self._parts.integral(work)
        self.integral.start(goal, rng)
        self.is_fitted = True

    def fit(self, goal: Goal, rng: Generator, progress: FitProgress) -> None:
        """Find the prior's mass, fit the pseudo-priors and make a first estimate.

        If this is interrupted, `is_fitted` tells whether there is an estimate all the same.
        """
        with Budget(report=progress) as used:
            progress.activity = f"Measuring the prior of {self.label}"
            self._measure_prior(goal, rng)
            progress.activity = f"Fitting {self.label}"
            work = self._size * FIT_WORK * (_MORE_FOR_A_PRECISION if goal.is_binding else 1)
            try:
                self._parts.fit(rng, max(work - used.spent, work / 2), self._first_halves)
            except (TooCostly, CannotSum) as error:
                raise ValueError(
                    f"The evidence of {self.label} is beyond our limits. {error} Integrate the "
                    "large variables out."
                ) from None
            except KeyboardInterrupt:
                if self._parts.fits:
                    self._begin_draws(goal, rng, used.spent)
                    self._was_fit_interrupted = True
                raise
        self._begin_draws(goal, rng, used.spent)
        for posterior, fit in zip(self.integral.posteriors, self.integral.fits):
            check_defined(posterior, fit)
        posterior, *others = self.integral.posteriors
        if self._draws is not None and posterior.dim and not others:
            self._bridge_to(self._draws, rng)
        self._draws = None

    def measure(self, goal: Goal, rng: Generator, progress: FitProgress) -> None:
        """Draw until the goal is met."""
        integral = self.integral

        def report() -> None:
            progress.activity = "Log evidence of {}: {:.3f} ± {:.3f}".format(
                self.label, *self.estimate
            )
            progress.show(len(integral.log_weights), integral.n_wanted)

        share = math.sqrt(1 - _PRIOR_SHARE**2) if self.prior_parts else 1.0
        integral.extend(goal.scaled(share), rng, report if progress.enabled else lambda: None)

    @property
    def estimate(self) -> Estimate:
        """The log evidence."""
        joint, prior = self.integral.estimate, self.prior_mass
        return Estimate(joint.log - prior.log, math.hypot(joint.mcse, prior.mcse))

    @property
    def method(self) -> str:
        """Name the estimator."""
        if self.integral.posterior_log_weights is not None:
            return "bridge sampling"
        return "importance weights"

    def problems(self, goal: Goal) -> list[str]:
        """Say why the estimate cannot be trusted, or falls short of the goal."""
        integral, error = self.integral, self.estimate.mcse
        quality, subject = integral.quality, self.label[0].upper() + self.label[1:]
        found = [x.describe(name) for name, x in self.readings.items() if x.doubtful]
        found += [x.text + _NOT_BRIDGED for x in self.complaints if x.grave]
        found += [x.text for x in self.caveats if x.is_grave]
        if self._was_fit_interrupted:
            found.append(f"{subject} was interrupted before the search for its mass had ended.")
        if names := self._parts.noisy_counts:
            found.append(
                f"The counts {names} of {self.label} are spread too widely to be summed well, so "
                "the estimate may be too low. Sum them out of the model."
            )
        masses = [fit.quality.log_mean for fit in integral.fits]
        for fit in integral.fits:
            if fit.doubt and fit.quality.log_mean > max(masses) - 10:
                found.append(f"The fit to {self.label} is poor: {fit.doubt}. {_REWRITE}")
        if not integral.is_reliable:
            found.append(
                f"The weights of {self.label} are too uneven to trust (each draw is worth "
                f"{quality.share:.2g} of an exact one; Pareto shape {quality.pareto_k:.2f}). "
                f"{_REWRITE}"
            )
        elif error > goal.enough and self.was_interrupted:
            found.append(f"{subject} was interrupted at an error of {error:.2g}.")
        elif error > goal.enough and len(integral.log_weights) >= goal.max_draws:
            found.append(
                f"{subject} reached the limit of {goal.max_draws} draws with an error of "
                f"{error:.2g}. Raise max_draws."
            )
        elif error > goal.enough:
            found.append(f"{subject} stopped at an error of {error:.2g}. Pass precision= to go on.")
        return list(dict.fromkeys(found))

    def notes(self) -> list[str]:
        """Say how the model was read, where that is in no doubt, and what was cut short."""
        readings = self.readings.items()
        found = [x.describe(name) for name, x in readings if x.is_prior and not x.doubtful]
        found += [x.text for x in self.caveats if not x.is_grave] + self._mass_notes
        if stages := " and ".join(self._parts.cut_short):
            found.append(
                f"In fitting {self.label}, {stages} had to stop early. precision= allows more time."
            )
        return found

    def cautions(self) -> list[str]:
        """Say what is mildly wrong with the user's draws. The estimate does not rest on them."""
        return [x.text + _NOT_BRIDGED for x in self.complaints if not x.grave]

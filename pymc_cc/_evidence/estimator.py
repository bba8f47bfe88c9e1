"""A model's evidence: the mass of its joint density over the mass of its prior."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from pymc_cc._display import FitProgress
from pymc_cc._evidence.draw_checks import Complaint, complaints_about
from pymc_cc._evidence.integral import Estimate, Goal, Integral
from pymc_cc._evidence.prior_mass import PriorPart
from pymc_cc._fitting import Bench, Fit, TooCostly, check_defined, fit_pseudo_prior, typical_states
from pymc_cc._model import (
    Conditional,
    Draws,
    Index,
    ModelGraph,
    Reading,
    Referee,
    Target,
    Values,
    check_data_defined,
    check_priors_proper,
    cut_parts,
    impossible_error,
    read_draws,
)
from pymc_cc._numerics import Array, Generator, bridge

MAX_SETTINGS = 1024  # of the discrete variables, each of which needs its own fit
_PRIOR_SHARE = 1 / 3  # of the error; a prior is cheaper to integrate than a posterior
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
        Values of discrete variables, given which the evidence is wanted.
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
        free = [p for name, p in graph.parameters.items() if name not in self.fixed]
        index = Index(graph, [p for p in free if p.discrete])
        if index.n_settings > MAX_SETTINGS:
            raise ValueError(
                f"The discrete variables {index.names} of {label} have more than {MAX_SETTINGS} "
                "joint values, too many to sum over. Sum them out of the model, or join the models "
                "with an index."
            )
        self.settings = index.settings()
        check_priors_proper(graph, index, self.settings)
        self.target = Target(graph, index, [p.name for p in free if not p.discrete], self.fixed)
        check_data_defined(self.target, self.settings)
        self._draws = read_draws(self.target, groups, label) if groups and free else None
        self.prior_parts = [PriorPart(graph, x) for x in cut_parts(graph, readings, self.fixed)]
        self.complaints: list[Complaint] = []
        self.prior_mass = Estimate(0.0, 0.0)
        self.integral: Integral
        self.is_fitted = self.was_interrupted = False

    def _first_halves(self, posterior: Conditional) -> Array | None:
        """Return the draws that place the fit. The other half is kept for the bridge."""
        if self._draws is None:
            return None
        m, z = (x[:, : x.shape[1] // 2] for x in self._draws[:2])
        if not m.size:
            return z[..., posterior.free]
        matching = z[(m == posterior.m).all(-1)][:, posterior.free]
        return matching[None] if len(matching) >= _FEWEST_TO_PLACE else None

    def _fit(self, posterior: Conditional, rng: Generator, progress: FitProgress) -> Fit:
        try:
            return fit_pseudo_prior(posterior, rng, True, progress, self._first_halves(posterior))
        except TooCostly as error:
            raise ValueError(
                f"The evidence of {self.label} is beyond our limits. {error} Integrate the large "
                "variables out."
            ) from None

    def _checked_fits(
        self, rng: Generator, progress: FitProgress
    ) -> tuple[list[Conditional], list[Fit]]:
        """Fit under each setting, and again whenever the referee drops a shortcut."""
        while True:
            target = self.target
            posteriors = [
                Conditional(target, m, used, ~used, target.space.initial).specialise()
                for m, used in zip(self.settings, map(target.used, self.settings))
            ]
            fits = [self._fit(posterior, rng, progress) for posterior in posteriors]
            if Referee(self.graph).check_states(target, typical_states(posteriors, fits, rng)):
                return posteriors, fits
            self.target = Target(self.graph, target.index, target.space.names, self.fixed)

    def _bridge_to(self, draws: Draws, rng: Generator, progress: FitProgress) -> None:
        """Weigh the user's draws, if nothing is wrong with them, and check both sides agree."""
        integral = self.integral
        (posterior,), (fit,) = integral.posteriors, integral.fits
        x, trial = draws.z[..., posterior.free], Bench(posterior, rng, True, progress).measure(fit)
        self.complaints = complaints_about(posterior, x, draws.n_divergent, trial, self.label)
        if self.complaints:
            return
        x = x[:, x.shape[1] // 2 :]
        n_rows = x.shape[0] * x.shape[1]
        x = x[:, :: n_rows // integral.affordable(_BRIDGE_WORK, n_rows)]
        log_weights = fit.log_weights(posterior, np.concatenate(x), rng).reshape(x.shape[:2])
        both, ours = bridge(integral.log_weights, log_weights), integral.estimate
        gap = abs(both.log_mean - ours.log)
        if integral.is_reliable and gap > 4 * math.hypot(both.log_mcse, ours.mcse):
            text = f"The draws given for {self.label} change its log evidence by {gap:.2g}."
            self.complaints.append(Complaint(text, grave=True))
        else:
            integral.posterior_log_weights = log_weights

    def fit(self, goal: Goal, rng: Generator, progress: FitProgress) -> None:
        """Fit the pseudo-priors, find the prior's mass and make a first estimate."""
        progress.activity = f"Fitting {self.label}"
        posteriors, fits = self._checked_fits(rng, progress)
        target = self.target
        if all(fit.quality.log_mean == -math.inf for fit in fits):
            raise impossible_error(self.graph, target.index)
        for posterior, fit in zip(posteriors, fits):
            check_defined(posterior, fit)
        goal_of_part = goal.scaled(_PRIOR_SHARE / math.sqrt(max(len(self.prior_parts), 1)))
        masses = [part.log_mass(self.fixed, rng, goal_of_part) for part in self.prior_parts]
        for part, mass in zip(self.prior_parts, masses):
            if not math.isfinite(mass.log + mass.mcse):
                raise ValueError(
                    f"The mass of the prior of {part.terms} in {self.label} could not be measured, "
                    "so it may be improper. If it is a Potential that holds its own normalising "
                    "constant, name it as 'likelihood' in potentials=."
                )
        self.prior_mass = Estimate(
            sum(x.log for x in masses), math.hypot(*(x.mcse for x in masses))
        )
        self.integral = Integral(posteriors, fits)
        self.integral.start(goal, rng)
        if self._draws is not None and not target.index.size and posteriors[0].dim:
            self._bridge_to(self._draws, rng, progress)
        self.is_fitted, self._draws = True, None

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
        is_annealed = any(fit.is_annealed for fit in self.integral.fits)
        return "annealed importance weights" if is_annealed else "importance weights"

    def problems(self, goal: Goal) -> list[str]:
        """Say why the estimate cannot be trusted, or falls short of the goal."""
        integral, error = self.integral, self.estimate.mcse
        quality, subject = integral.quality, self.label[0].upper() + self.label[1:]
        found = [x.describe(name) for name, x in self.readings.items() if x.doubtful]
        found += [x.text + _NOT_BRIDGED for x in self.complaints if x.grave]
        masses = [fit.quality.log_mean for fit in integral.fits]
        for fit in integral.fits:
            if fit.known_gap and fit.quality.log_mean > max(masses) - 10:
                found.append(f"The fit to {self.label} is poor: {fit.known_gap}. {_REWRITE}")
        if not integral.is_reliable:
            found.append(
                f"The weights of {self.label} are too uneven to trust (effective share "
                f"{quality.share:.2g}, Pareto shape {quality.pareto_k:.2f}). {_REWRITE}"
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
        """Say which Potentials were read as prior without a doubt."""
        readings = self.readings.items()
        return [x.describe(name) for name, x in readings if x.is_prior and not x.doubtful]

    def cautions(self) -> list[str]:
        """Say what is mildly wrong with the user's draws. The estimate does not rest on them."""
        return [x.text + _NOT_BRIDGED for x in self.complaints if not x.grave]


def measure_all(
    estimators: Sequence[EvidenceEstimator], goal: Goal, rng: Generator, progressbar: bool
) -> None:
    """Give every model a first estimate, then sharpen each. An interrupt keeps what there is."""
    streams = rng.spawn(len(estimators))
    with FitProgress(progressbar) as progress:
        try:
            for estimator, stream in zip(estimators, streams):
                estimator.fit(goal, stream, progress)
            for estimator, stream in zip(estimators, streams):
                estimator.measure(goal, stream, progress)
        except KeyboardInterrupt:
            if not estimators[0].is_fitted:
                raise
            for estimator in estimators:
                estimator.was_interrupted = True

"""Bayes factors between two values of an index."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.model import Model

from pymc_cc._model import log_prior_odds
from pymc_cc._numerics import UnreliableEstimateWarning, warn
from pymc_cc._results import IndexRun, Problem, describe, groups_of, posterior_odds
from pymc_cc.diagnostics import find_problems, repeated_chains


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """The evidence for one model against another.

    Attributes
    ----------
    numerator, denominator : str
        The two models.
    log : float
        The natural logarithm of the Bayes factor.
    log_mcse : float
        Its Monte Carlo standard error; infinite when the run cannot support any figure.
    method : str
        How it was estimated.
    problems : tuple of str
        Why it cannot be trusted, and what to do. Empty if nothing is known to be wrong.
    """

    numerator: str
    denominator: str
    log: float
    log_mcse: float
    method: str
    problems: tuple[str, ...] = ()

    @property
    def value(self) -> float:
        """The Bayes factor itself; infinite if it is too large for a float."""
        return math.inf if self.log > 709 else math.exp(self.log)

    def __repr__(self) -> str:
        heading = f"Bayes factor of {self.numerator} against {self.denominator}"
        if not math.isfinite(self.log_mcse):
            figure = "not measured by this run"
        else:
            digits = int(np.clip(1 - math.floor(math.log10(max(self.log_mcse, 1e-5))), 1, 5))
            plain = (
                f"{self.value:.4g}" if abs(self.log) < 700 else f"10^{self.log / math.log(10):.1f}"
            )
            log = f"{self.log:.{digits}f} ± {self.log_mcse:.{digits}f}"
            figure = f"{plain} (log {log}, by {self.method})"
        return "\n".join([f"{heading}: {figure}", *(f"Unreliable: {p}" for p in self.problems)])


def bayes_factor(
    idata: Any,
    index: Any,
    numerator: Any,
    denominator: Any,
    model: Any = None,
    prior_odds: float | None = None,
) -> BayesFactor:
    """Estimate the Bayes factor of one index value against another.

    When the step moves every variable that the index touches, its weights measure each value's
    evidence, even if the chain never visits it. A ``pm.Potential`` counts as likelihood.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    numerator, denominator : int, or arrays of them for a vector index
    model : pymc.Model, optional
        The model that was sampled, from which the prior odds are computed, with any hyperprior
        integrated out. By default, the model of the enclosing ``with`` block.
    prior_odds : float, optional
        The prior odds of ``numerator`` against ``denominator``, in place of the model.

    Returns
    -------
    BayesFactor

    Warns
    -----
    UnreliableEstimateWarning
        If the weights or the visits cannot support the figure.
    """
    run = IndexRun.read(idata, index)
    log_odds, error, method, supported = posterior_odds(run, (numerator, denominator))
    names = [f"{run.name} = {np.asarray(value).tolist()}" for value in (numerator, denominator)]
    model = model if model is not None else Model.get_context(error_if_none=False)
    if prior_odds is not None:
        if not 0 < prior_odds < math.inf:
            raise ValueError(f"prior_odds is {prior_odds}, but must be positive and finite.")
        log_prior, prior_error = math.log(prior_odds), 0.0
    elif model is None:
        raise ValueError("A Bayes factor needs the prior odds. Pass model=, or prior_odds=.")
    else:
        log_prior, prior_error = log_prior_odds(
            model, run.name, numerator, denominator, groups_of(idata).get("constant_data", {})
        )
    if names[0] == names[1]:
        return BayesFactor(names[0], names[1], 0.0, 0.0, method)
    # Fresh weights do not depend on the chain, so they survive its troubles.
    problems = repeated_chains(run) if method == "importance weights" else find_problems(run)
    if not supported:
        problems.append(
            Problem(
                f"The {'weights and visits' if run.record else 'visits'} of this run cannot "
                f"support a Bayes factor between {names[0]} and {names[1]}. Let the step move "
                "every variable, even out the posterior with the index's prior, or use compare()."
            )
        )
    if problems:
        warn(describe(problems), UnreliableEstimateWarning)
    return BayesFactor(
        names[0],
        names[1],
        log_odds - log_prior,
        math.hypot(error, prior_error),
        method,
        tuple(problem.text for problem in problems),
    )

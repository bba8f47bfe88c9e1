"""Bayes factors between two values of an index: their posterior odds over their prior odds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.model import Model

from pymc_cc._display import (
    UnreliableEstimateWarning,
    as_html,
    exponential,
    remarks,
    warn,
    with_error,
)
from pymc_cc._evidence import Estimate, IndexPrior
from pymc_cc._model import as_sampled
from pymc_cc._results import (
    LOG_PRIOR,
    IndexRun,
    find_problems,
    groups_of,
    key_of,
    posterior_odds,
    repeated_chains,
    weight_qualities,
)
from pymc_cc._version import VERSION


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
    notes : tuple of str
        What else a reader must know, such as how a Potential was read.
    diagnostics : str
        The figures behind the verdict, in a sentence.

    Examples
    --------
    >>> factor = comparison.bayes_factor("effect", "null")
    >>> factor.value, factor.log, factor.log_mcse
    >>> print(factor.report())
    """

    numerator: str
    denominator: str
    log: float
    log_mcse: float
    method: str
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    diagnostics: str = ""

    @property
    def value(self) -> float:
        """The Bayes factor itself; infinite if it is too large for a float."""
        return math.inf if self.log > 709 else math.exp(self.log)

    def _lines(self) -> list[str]:
        figure = "not measured by this run"
        if math.isfinite(self.log_mcse):
            log = with_error(self.log, self.log_mcse)
            figure = f"{exponential(self.log)} (log {log}, by {self.method})"
        heading = f"Bayes factor of {self.numerator} against {self.denominator}"
        return [f"{heading}: {figure}", *remarks(self.problems, self.notes)]

    def __repr__(self) -> str:
        return "\n".join(self._lines())

    def _repr_html_(self) -> str:
        return as_html(self._lines())

    def report(self) -> str:
        """Write a paragraph for a paper: the factor, its error, the method and the diagnostics.

        Returns
        -------
        str
        """
        subject = f"The Bayes factor of {self.numerator} against {self.denominator}"
        figure = f"{subject} could not be measured."
        if math.isfinite(self.log_mcse):
            figure = (
                f"{subject} was {exponential(self.log)} (natural logarithm "
                f"{with_error(self.log, self.log_mcse)}, with its Monte Carlo standard error)."
            )
        method = f"It was estimated by {self.method}, with pymc-cc {VERSION}."
        verdict = ["The diagnostics found no problem."]
        if self.problems:
            verdict = ["The estimate is not reliable.", *self.problems]
        return " ".join(filter(None, [figure, method, self.diagnostics, *verdict, *self.notes]))


def _recorded_prior_odds(run: IndexRun, pair: list[Any]) -> Estimate:
    """Read the prior odds from the sampler statistics, which hold them if they were fixed."""
    found = []
    for value in pair:
        if (name := f"{LOG_PRIOR}_{np.ravel(value)[0]}") in run.statistics:
            found.append(run.statistics[name].flat[0])
        elif LOG_PRIOR in run.statistics:
            # A value that was never visited has no measured odds anyway.
            found.append(next(iter(run.statistics[LOG_PRIOR][run.visits(value)]), 0.0))
        else:
            raise ValueError(
                "A Bayes factor needs the prior odds, and this result does not hold them. Pass "
                "model=, or prior_odds=."
            )
    return Estimate(float(found[0] - found[1]), 0.0)


def _diagnostics(run: IndexRun, pair: list[Any]) -> str:
    n_chains, n_draws = run.draws.shape[:2]
    n_switches = np.count_nonzero((run.draws[:, 1:] != run.draws[:, :-1]).any(-1))
    text = f"The index switched {n_switches} times in {n_chains} chain(s) of {n_draws} draws"
    if run.weights is None or not run.weights.exact:
        return f"{text}."
    qualities = dict(zip(run.weights.values, weight_qualities(run.weights)))
    first, second = (qualities[key_of(value)].share for value in pair)
    return (
        f"{text}, and the effective sample sizes of the weights were {first:.1%} and {second:.1%} "
        "of their number."
    )


def bayes_factor(
    idata: Any,
    index: Any,
    numerator: Any,
    denominator: Any,
    model: Any = None,
    prior_odds: float | None = None,
    *,
    potentials: Mapping[str, str] | None = None,
) -> BayesFactor:
    """Estimate the Bayes factor of one index value against another.

    When the step moves every variable that the index touches, its weights measure each value's
    evidence, even if the chain never visits it. The prior under each value is normalised, so the
    result agrees with `compare`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    index : str or variable
    numerator, denominator : int, name of a value, or arrays of them for a vector index
    model : pymc.Model, optional
        The model that was sampled, from which the prior odds are computed, with any hyperprior
        integrated out. By default, the model of the enclosing ``with`` block. Prior odds that were
        fixed are in the result, and need no model.
    prior_odds : float, optional
        The prior odds of ``numerator`` against ``denominator``, in place of the model.
    potentials : dict of str to {"prior", "likelihood"}, optional
        How to count each ``pm.Potential``. By default, one that only rules values out is prior.

    Returns
    -------
    BayesFactor

    Warns
    -----
    UnreliableEstimateWarning
        If the weights or the visits cannot support the figure, or a Potential that matters could
        be either prior or likelihood.

    Examples
    --------
    >>> cc.bayes_factor(idata, "m", 1, 0, model=model)
    """
    run = IndexRun.read(idata, index)
    pair = [run.value_of(numerator), run.value_of(denominator)]
    odds, names = posterior_odds(run, (pair[0], pair[1])), list(map(run.describe, pair))
    model = model if model is not None else Model.get_context(error_if_none=False)
    doubts: list[str] = []
    notes: list[str] = []
    if prior_odds is not None:
        if not 0 < prior_odds < math.inf:
            raise ValueError(f"prior_odds is {prior_odds}, but must be positive and finite.")
        prior = Estimate(math.log(prior_odds), 0.0)
    elif model is not None:
        index_prior = IndexPrior(as_sampled(model, groups_of(idata)), [run.name], potentials)
        shape = index_prior.graph.parameters[run.name].shape
        prior = index_prior.log_odds(*(run.in_model_order(x, model, shape) for x in pair))
        doubts, notes = index_prior.doubts, index_prior.notes
    elif potentials:
        raise ValueError("potentials= changes the prior odds, which needs the model. Pass model=.")
    else:
        prior = _recorded_prior_odds(run, pair)
    if names[0] == names[1]:
        return BayesFactor(names[0], names[1], 0.0, 0.0, odds.method)
    # Fresh weights do not depend on the chain, so they hold even if it mixes badly.
    found = repeated_chains(run) if odds.method == "importance weights" else find_problems(run)
    problems = [problem.text for problem in found] + doubts
    if not odds.supported:
        problems.append(
            f"The {'weights and visits' if run.weights else 'visits'} of this run cannot support a "
            f"Bayes factor between {names[0]} and {names[1]}. Let the step move every variable, "
            "take more draws, or use compare()."
        )
    if not math.isfinite(prior.mcse):
        problems.append(f"The prior odds of '{run.name}' could not be measured. Pass prior_odds.")
    if problems:
        warn(" ".join(problems), UnreliableEstimateWarning)
    return BayesFactor(
        names[0],
        names[1],
        odds.log - prior.log,
        math.hypot(odds.log_mcse, prior.mcse),
        odds.method,
        tuple(problems),
        tuple(notes),
        _diagnostics(run, pair),
    )

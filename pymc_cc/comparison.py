"""Bayes factors between separate models that have no index."""

import math
import pickle
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from pymc_cc._comparison import (
    Entry,
    Findings,
    Measurement,
    Outcome,
    TermSets,
    Workers,
    averaged_predictions,
    check_flat_priors,
    check_same_data,
    common_codes,
    measure_models,
    prior_probabilities,
    ranked_table,
)
from pymc_cc._display import UnreliableEstimateWarning, as_html, logger, remarks, warn, with_errors
from pymc_cc._evidence import goal_for
from pymc_cc._model import AUTOMATIC_PRIORS, Rival, Term, check_overrides
from pymc_cc.bayes_factors import BayesFactor
from pymc_cc.evidences import Evidence, _evidence_of


class Comparison:
    """What `compare` found. It can be pickled.

    Attributes
    ----------
    table : pandas.DataFrame
        By model, the most probable first: ``rank``, ``log_evidence`` and its ``log_mcse``, the
        ``prior`` and posterior ``probability``, the latter's ``mcse``, and the ``effective_share``
        of the weights. ``attrs`` holds the ``problems`` and the ``notes``.

    Examples
    --------
    >>> comparison = cc.compare({"null": null, "effect": effect})
    >>> comparison.table
    >>> comparison.posteriors["effect"]
    """

    def __init__(
        self,
        table: pd.DataFrame,
        posteriors: dict[str, Any],
        models: Mapping[str, Any],
        problems: dict[str, str],
        n_draws: int,
        *,
        findings: Findings | None = None,
    ):
        self.table, self._results = table, dict(posteriors)
        self._problems, self._n_draws = problems, n_draws
        self._findings = findings or Findings(
            {
                name: Entry(
                    model, [Term.of_variable(x.name) for x in getattr(model, "free_RVs", ())]
                )
                for name, model in models.items()
            }
        )

    def __getstate__(self) -> bytes:
        # PyMC's models hold functions that plain pickle refuses.
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def _posteriors_of(self, names: Collection[str]) -> dict[str, Any]:
        self._findings.sample(names, self._n_draws, self._results)
        return {name: self._results[name] for name in names}

    @cached_property
    def posteriors(self) -> dict[str, Any]:
        """Each model's own posterior: yours if you gave it, and otherwise sampled on first use.

        That of a Bambi model is like Bambi's own fit: it has no values for each row, until the
        model's ``predict`` adds them. It is None for a model without free variables, and for one
        that was not measured.
        """
        return self._posteriors_of(self._findings.entries)

    def _remarks(self) -> list[str]:
        return remarks(dict.fromkeys(self._problems.values()), self.table.attrs.get("notes", []))

    def __repr__(self) -> str:
        return "\n".join([repr(self.table), *self._remarks()])

    def _repr_html_(self) -> str:
        return (self.table._repr_html_() or "") + as_html(self._remarks())

    def _check_names(self, names: Sequence[str]) -> None:
        entries = self._findings.entries
        if unknown := [name for name in names if name not in entries]:
            raise ValueError(f"There is no model {unknown[0]!r}. Choose from {list(entries)}.")

    def _whole_table(self) -> pd.DataFrame:
        """Return the table in the order in which the models were given, for an average over all."""
        if unmeasured := self.table.index[self.table["probability"].isna()].tolist():
            raise ValueError(
                f"The models {unmeasured} were not measured, so nothing can be averaged over the "
                "models. Run compare again."
            )
        return self.table.loc[list(self._findings.entries)]

    def _term_sets(self) -> TermSets:
        return TermSets(self._findings.entries)

    def bayes_factor(self, numerator: str, denominator: str) -> BayesFactor:
        """Return the Bayes factor of one model against another.

        Parameters
        ----------
        numerator, denominator : str
            The models' names.

        Returns
        -------
        BayesFactor
        """
        self._check_names(pair := [numerator, denominator])
        rows, entries = self.table.loc[pair], [self._findings.entries[name] for name in pair]
        methods = dict.fromkeys(x.method for x in entries if x.method != "importance weights")
        notes = [*self._findings.notes, *(note for entry in entries for note in entry.notes)]
        shares = "{:.1%} and {:.1%}".format(*rows["effective_share"])
        return BayesFactor(
            numerator,
            denominator,
            rows["log_evidence"].iloc[0] - rows["log_evidence"].iloc[1],
            math.hypot(*rows["log_mcse"]) if numerator != denominator else 0.0,
            " and ".join(methods) or "importance weights",
            tuple(dict.fromkeys(self._problems[name] for name in pair if name in self._problems)),
            tuple(dict.fromkeys(notes)),
            f"The effective sample sizes of the weights were {shares} of their number.",
        )

    def posterior_predictive(self, random_seed: Any = None) -> xr.Dataset:
        """Draw from the predictive distribution averaged over the models.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            The observed variables by chain and draw, under the names that the most probable model
            gives them. The coord ``model`` says which model each draw came from. Bambi models have
            their rows in the order, and their categories in the codes, of the first model that was
            given.
        """
        probabilities = self._whole_table()["probability"].loc[self.table.index]
        rng, findings = np.random.default_rng(random_seed), self._findings
        return averaged_predictions(
            probabilities, self._posteriors_of, findings, self._n_draws, rng
        )


def _read_rivals(models: Any) -> dict[str, Rival]:
    if not isinstance(models, Mapping):
        raise TypeError("models must be a dict from names to pm.Model objects.")
    rivals = {}
    for name, entry in models.items():
        model, idata = (
            entry if isinstance(entry, tuple | list) and len(entry) == 2 else (entry, None)
        )
        rivals[name] = Rival.of(model, idata, f"model {name!r}")
    if len(rivals) < 2:
        raise ValueError("compare needs at least two models.")
    return rivals


def _evidences(outcome: Outcome[Measurement]) -> dict[str, Evidence]:
    """Collect the estimates. Those that are missing all get one problem, which names them."""
    missing = [name for name, job in outcome.jobs.items() if not job.has_estimate]
    if len(missing) == len(outcome.jobs):
        outcome.check()
    problem = f"{outcome.explain(missing)} The probabilities leave those models out."
    found = {}
    for name, job in outcome.jobs.items():
        if job.estimator is None or name in missing:
            found[name] = Evidence(math.nan, math.inf, "importance weights", (problem,))
        else:
            job.estimator.was_interrupted = not job.is_done
            found[name] = _evidence_of(job.estimator, job.goal)
    return found


def compare(
    models: Mapping[str, Any],
    prior: Mapping[str, float] | Sequence[float] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    *,
    precision: float | None = None,
    max_draws: int = 2_000_000,
    draws: int = 1000,
    potentials: Mapping[str, str] | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
) -> Comparison:
    """Compare separate models of the same data by their evidence.

    Each model gets a fitted pseudo-prior, whose weights measure its evidence. The models are not
    changed, and may reuse each other's variable names.

    Parameters
    ----------
    models : dict
        By name, a PyMC or Bambi model, or a pair of a model and its posterior draws, which are
        used as `evidence` uses them. The models must observe the same data, in any order. An
        improper prior is allowed only if all have it, on one scale. A ``pm.Potential`` that is
        likelihood must include all its constants, and its data cannot be checked.
    prior : dict or sequence of float, optional
        Prior weights of the models; equal by default.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search for modes as well as the draws, however the work is spread.
    progressbar : bool, default True
        Whether to show the estimates so far when the work takes long. An interrupt returns them.
    precision : float, optional
        Run until every log Bayes factor has at most this standard error. By default 0.005 where
        that is cheap, and otherwise 0.05.
    max_draws : int, default 2_000_000
        Stop at this many importance draws for a model, with a warning, if that comes first.
    draws : int, default 1000
        Draws in each of two chains, for `Comparison.posteriors` and its predictions.
    potentials : dict of str to {"prior", "likelihood"}, optional
        How to count each ``pm.Potential``. By default, one that only rules values out is prior.
    cores : int, optional
        How many processes share the models. By default, several take over from three or more
        models that prove slow.
    executor : concurrent.futures.Executor, optional
        Workers of your own, such as a Dask client's ``get_executor()``.

    Returns
    -------
    Comparison

    Raises
    ------
    ValueError
        If the models have no Bayes factor: they have other rows or scales of the data, one gives
        a probability where another gives a density, or they differ in censoring, in weights or in
        an improper prior.

    Warns
    -----
    UnreliableEstimateWarning, UserWarning
        As `evidence` does; also if an interrupt, or a worker's death, left some models unmeasured.

    Examples
    --------
    >>> comparison = cc.compare({"null": null, "effect": effect}, random_seed=1)
    >>> comparison.bayes_factor("effect", "null")
    """
    rivals = _read_rivals(models)
    weights, rng = prior_probabilities(prior, list(rivals)), np.random.default_rng(random_seed)
    # Two models' errors add up to that of their Bayes factor.
    goal = goal_for(precision, max_draws).scaled(math.sqrt(0.5))
    if draws < 1:
        raise ValueError(f"draws is {draws}, but must be positive.")
    workers = Workers(cores, executor, progressbar)
    pymc_models = {name: rival.model for name, rival in rivals.items()}
    check_overrides(potentials, list(pymc_models.values()))
    notes = check_flat_priors(rivals, potentials)
    codes = common_codes(rivals)
    agreement = check_same_data(rivals, codes)
    notes += agreement.notes
    if any(rival.has_automatic_priors for rival in rivals.values()):
        logger.warning(AUTOMATIC_PRIORS)

    seed = int(rng.integers(2**30))
    outcome = measure_models(rivals, potentials, goal, rng, workers)

    entries, rows, problems = {}, {}, {}
    for name, found in _evidences(outcome).items():
        rival, job = rivals[name], outcome.jobs[name]
        estimator = job.estimator if job.has_estimate else None
        is_bambi = rival.rows is not None
        entries[name] = Entry(
            rival.model, rival.terms, is_bambi, estimator, found.method, found.notes
        )
        share = estimator.integral.quality.share if estimator else math.nan
        rows[name] = found.log, found.log_mcse, share
        if found.problems:
            problems[name] = " ".join(found.problems)
    if problems:
        warn(" ".join(dict.fromkeys(problems.values())), UnreliableEstimateWarning)

    table = with_errors(ranked_table(rows, weights), log_evidence="log_mcse", probability="mcse")
    every_note = dict.fromkeys([*notes, *(note for x in entries.values() for note in x.notes)])
    table.attrs.update(problems=list(dict.fromkeys(problems.values())), notes=list(every_note))
    given = {
        name: entries[name].as_shown(rival.idata)
        for name, rival in rivals.items()
        if rival.idata is not None
    }
    # The user's executor may be closed by the time that posteriors are wanted.
    later = Workers(cores, None, progressbar)
    findings = Findings(entries, notes, agreement.orders, goal, seed, later, codes)
    return Comparison(table, given, pymc_models, problems, draws, findings=findings)

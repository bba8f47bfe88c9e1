"""Bayes factors between separate models that have no index."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_cc._display import UnreliableEstimateWarning, as_html, logger, remarks, warn
from pymc_cc._evidence import EvidenceEstimator, Goal, goal_for, measure_all
from pymc_cc._model import (
    AUTOMATIC_PRIORS,
    Rival,
    check_overrides,
    check_same_data,
    read_model,
    read_potentials,
    shared_improper_priors,
)
from pymc_cc._numerics import Array
from pymc_cc._results import groups_of, with_sample_dims
from pymc_cc._sampler import N_CHAINS, sample_posterior
from pymc_cc.bayes_factors import BayesFactor
from pymc_cc.evidences import Evidence, _evidence_of

_FORMATS: dict[str, Any] = {
    "float_format": "{:.4g}".format,
    "formatters": {"log_evidence": "{:.3f}".format},
}


@dataclass
class _Work:
    """What `compare` keeps, so that posteriors and other priors need no new fit."""

    rivals: dict[str, Rival] = field(default_factory=dict)
    estimators: dict[str, EvidenceEstimator] = field(default_factory=dict)
    evidences: dict[str, Evidence] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    """Those that concern all the models."""
    goal: Goal | None = None
    seed: int = 0
    progressbar: bool = False


class Comparison:
    """What `compare` found.

    Attributes
    ----------
    table : pandas.DataFrame
        By model, the most probable first: ``rank``, ``log_evidence`` and its ``log_mcse``, the
        ``prior`` and posterior ``probability``, the latter's ``mcse``, and the ``effective_share``
        of the weights. ``attrs`` holds the ``problems`` and the ``notes``.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        posteriors: dict[str, Any],
        models: Mapping[str, Any],
        problems: dict[str, str],
        n_draws: int,
    ):
        self.table, self._given, self._work = table, posteriors, _Work()
        self._models, self._problems, self._n_draws = dict(models), problems, n_draws

    @cached_property
    def posteriors(self) -> dict[str, Any]:
        """Each model's own posterior: yours if you gave it, and otherwise sampled on first use.

        It is None for a model without free variables.
        """
        work, found = self._work, dict.fromkeys(self._models) | self._given
        for i, (name, estimator) in enumerate(work.estimators.items()):
            if name not in self._given:
                logger.info("Sampling the posterior of model %r.", name)
                found[name] = sample_posterior(
                    estimator, self._n_draws, work.seed + i, work.progressbar
                )
        return found

    def _remarks(self) -> list[str]:
        return remarks(self._problems.values(), self.table.attrs.get("notes", []))

    def __repr__(self) -> str:
        return "\n".join([self.table.to_string(**_FORMATS), *self._remarks()])

    def _repr_html_(self) -> str:
        return self.table.to_html(**_FORMATS) + as_html(self._remarks())

    def _check_names(self, names: Sequence[str]) -> None:
        if unknown := [name for name in names if name not in self._models]:
            raise ValueError(f"There is no model {unknown[0]!r}. Choose from {list(self._models)}.")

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
        rows = self.table.loc[pair]
        evidences = [self._work.evidences[name] for name in pair if name in self._work.evidences]
        methods = dict.fromkeys(x.method for x in evidences if x.method != "importance weights")
        notes = [*self._work.notes, *(note for evidence in evidences for note in evidence.notes)]
        shares = "{:.2f} and {:.2f}".format(*rows["effective_share"])
        return BayesFactor(
            numerator,
            denominator,
            rows["log_evidence"].iloc[0] - rows["log_evidence"].iloc[1],
            math.hypot(*rows["log_mcse"]) if numerator != denominator else 0.0,
            " and ".join(methods) or "importance weights",
            tuple(self._problems[name] for name in pair if name in self._problems),
            tuple(dict.fromkeys(notes)),
            f"The effective shares of the weights were {shares}.",
        )

    def _evenly_thinned(self, name: str) -> xr.Dataset:
        """Give the user's draws the shape of ours, so that all the models' can be mixed."""
        posterior = with_sample_dims(self._work.rivals[name].groups["posterior"])
        n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
        rows = np.linspace(0, n_chains * n_draws - 1, N_CHAINS * self._n_draws).astype(int)
        chain, draw = np.divmod(rows.reshape(N_CHAINS, -1), n_draws)
        where = {"chain": xr.Variable(("c", "d"), chain), "draw": xr.Variable(("c", "d"), draw)}
        chosen = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(where)
        chosen = chosen.rename(c="chain", d="draw")
        return chosen.assign_coords(chain=range(N_CHAINS), draw=range(self._n_draws))

    def _predict(self, name: str, seed: int) -> xr.Dataset:
        model, posterior = self._models[name], self.posteriors[name]
        if not model.observed_RVs:
            raise ValueError(f"Model {name!r} has no observed variable to predict.")
        if name in self._given and name in self._work.rivals:
            posterior = self._evenly_thinned(name)
        if posterior is not None:
            found = pm.sample_posterior_predictive(
                posterior, model, random_seed=seed, progressbar=False
            )
            return groups_of(found)["posterior_predictive"]
        found = pm.sample_prior_predictive(N_CHAINS * self._n_draws, model=model, random_seed=seed)
        draws = groups_of(found)["prior_predictive"].drop_vars(["chain", "draw"])
        parts = [draws.isel(draw=slice(chain, None, N_CHAINS)) for chain in range(N_CHAINS)]
        return xr.concat(parts, "chain")

    def posterior_predictive(self, random_seed: Any = None) -> xr.Dataset:
        """Draw from the predictive distribution averaged over the models.

        Parameters
        ----------
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.Dataset
            The observed variables by chain and draw, under the names that the most probable model
            gives them. The coord ``model`` says which model each draw came from.
        """
        rng, names = np.random.default_rng(random_seed), self.table.index.to_numpy(object)
        chosen = rng.choice(len(names), (N_CHAINS, self._n_draws), p=self.table["probability"])
        averaged = self._predict(names[0], int(rng.integers(2**30))).copy(deep=True)
        for position in np.setdiff1d(chosen, [0]):
            other = self._predict(names[position], int(rng.integers(2**30)))
            keys = list(averaged) if set(averaged) == set(other) else list(other)
            if [other[key].shape for key in keys] != [x.shape for x in averaged.values()]:
                raise ValueError(
                    f"Models {names[0]!r} and {names[position]!r} arrange the data differently. "
                    "Give their observed variables the same shapes."
                )
            for name, key in zip(list(averaged), keys):
                picked = xr.DataArray(chosen == position, dims=["chain", "draw"])
                averaged[name] = averaged[name].where(~picked, other[key].values)
        return averaged.assign_coords(model=(("chain", "draw"), names[chosen]))


def _prior_probabilities(prior: Any, names: list[str]) -> Array:
    if isinstance(prior, Mapping):
        prior = [prior[name] for name in names] if set(prior) == set(names) else []
    weights = np.ones(len(names)) if prior is None else np.array(prior, float)
    if weights.shape != (len(names),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise ValueError(f"prior must give a positive weight to each of {names}.")
    return weights / weights.sum()


def _ranked_table(rows: dict[str, tuple[float, float, float]], prior: Array) -> pd.DataFrame:
    evidence, error, share = np.array(list(rows.values())).T
    probability = softmax(evidence + np.log(prior))
    sensitivity = probability[:, None] * (np.eye(len(rows)) - probability)
    columns = {
        "log_evidence": evidence,
        "log_mcse": error,
        "prior": prior,
        "probability": probability,
    }
    columns |= {"mcse": np.linalg.norm(sensitivity * error, axis=1), "effective_share": share}
    table = pd.DataFrame(columns, pd.Index(list(rows), name="model"))
    table = table.iloc[np.argsort(-(evidence + np.log(prior)), kind="stable")]
    table.insert(0, "rank", np.arange(1, len(table) + 1))
    return table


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


def _prepare(rivals: dict[str, Rival], potentials: Mapping[str, str] | None) -> _Work:
    """Read every model and refuse what cannot be compared, before any is fitted."""
    models = {name: rival.model for name, rival in rivals.items()}
    check_overrides(potentials, list(models.values()))
    graphs = {name: read_model(model) for name, model in models.items()}
    work = _Work(rivals)
    if improper := shared_improper_priors(graphs):
        work.notes.append(
            f"The models share an improper prior on {improper}, so only differences of their log "
            "evidences mean anything."
        )
    check_same_data(models)
    for name, rival in rivals.items():
        readings, label = read_potentials(rival.model, potentials), f"model {name!r}"
        work.estimators[name] = EvidenceEstimator(graphs[name], label, readings, rival.groups)
    if any(rival.has_automatic_priors for rival in rivals.values()):
        logger.warning(AUTOMATIC_PRIORS)
    return work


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
) -> Comparison:
    """Compare separate models of the same data by their evidence.

    Each model gets a fitted pseudo-prior, whose weights measure its evidence. The models are not
    changed, and may reuse each other's variable names.

    Parameters
    ----------
    models : dict
        By name, a PyMC or Bambi model, or a pair of a model and its posterior draws, which are
        used as `evidence` uses them. The models must observe the same data. An improper prior is
        allowed only if all of them have it. A ``pm.Potential`` that is likelihood must include all
        its constants, and its data cannot be checked.
    prior : dict or sequence of float, optional
        Prior weights of the models; equal by default.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search for modes as well as the draws.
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

    Returns
    -------
    Comparison

    Warns
    -----
    UnreliableEstimateWarning, UserWarning
        As `evidence` does.
    """
    rivals = _read_rivals(models)
    weights, rng = _prior_probabilities(prior, list(rivals)), np.random.default_rng(random_seed)
    # Two models' errors add up to that of their Bayes factor.
    goal = goal_for(precision, max_draws).scaled(math.sqrt(0.5))
    if draws < 1:
        raise ValueError(f"draws is {draws}, but must be positive.")
    work = _prepare(rivals, potentials)
    work.goal, work.seed, work.progressbar = goal, int(rng.integers(2**30)), progressbar
    measure_all(list(work.estimators.values()), goal, rng, progressbar)
    rows, problems = {}, {}
    for name, estimator in work.estimators.items():
        found = work.evidences[name] = _evidence_of(estimator, goal)
        share = estimator.integral.quality.share if estimator.is_fitted else math.nan
        rows[name] = found.log, found.log_mcse, share
        if found.problems:
            problems[name] = " ".join(found.problems)
    if problems:
        warn(" ".join(dict.fromkeys(problems.values())), UnreliableEstimateWarning)
    table = _ranked_table(rows, weights)
    notes = [*work.notes, *(note for found in work.evidences.values() for note in found.notes)]
    table.attrs.update(problems=list(problems.values()), notes=list(dict.fromkeys(notes)))
    given = {name: rival.idata for name, rival in rivals.items() if rival.idata is not None}
    pymc_models = {name: rival.model for name, rival in rivals.items()}
    comparison = Comparison(table, given, pymc_models, problems, draws)
    comparison._work = work
    return comparison

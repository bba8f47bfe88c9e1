"""Bayes factors between separate models that have no index."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy.special import softmax

from pymc_cc._model import check_comparable
from pymc_cc._numerics import Array, UnreliableEstimateWarning, warn
from pymc_cc._results import groups_of
from pymc_cc._sampler import Options, log_evidence, make_plan, typical_start
from pymc_cc.bayes_factors import BayesFactor
from pymc_cc.steps import FrozenCCStep

_N_CHAINS = 2


class _WholeModelStep(FrozenCCStep):
    """Moves all of a model's variables, of which none need be discrete."""

    _needs_index = False


class Comparison:
    """What `compare` found.

    Attributes
    ----------
    table : pandas.DataFrame
        By model, the most probable first: ``rank``, ``log_evidence`` and its ``log_mcse``, the
        ``prior`` and posterior ``probability``, the latter's ``mcse``, and the ``effective_share``
        of the weights.
    posteriors : dict of InferenceData or DataTree
        Each model's own posterior; None for a model without free variables.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        posteriors: dict[str, Any],
        models: Mapping[str, Any],
        problems: dict[str, str],
        n_draws: int,
    ):
        self.table, self.posteriors = table, posteriors
        self._models, self._problems, self._n_draws = dict(models), problems, n_draws

    def __repr__(self) -> str:
        text = self.table.to_string(
            float_format="{:.4g}".format, formatters={"log_evidence": "{:.3f}".format}
        )
        return "\n".join([text, *(f"Unreliable: {problem}" for problem in self._problems.values())])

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
        pair = [numerator, denominator]
        if unknown := [name for name in pair if name not in self._models]:
            raise ValueError(f"There is no model {unknown[0]!r}. Choose from {list(self._models)}.")
        first, second = self.table.loc[pair, "log_evidence"]
        error = math.hypot(*self.table.loc[pair, "log_mcse"]) if numerator != denominator else 0.0
        problems = tuple(self._problems[name] for name in pair if name in self._problems)
        return BayesFactor(
            numerator, denominator, first - second, error, "importance weights", problems
        )

    def _predict(self, name: str, seed: int) -> xr.Dataset:
        model, posterior = self._models[name], self.posteriors[name]
        if not model.observed_RVs:
            raise ValueError(f"Model {name!r} has no observed variable to predict.")
        if posterior is not None:
            found = pm.sample_posterior_predictive(
                posterior, model, random_seed=seed, progressbar=False
            )
            return groups_of(found)["posterior_predictive"]
        found = pm.sample_prior_predictive(_N_CHAINS * self._n_draws, model=model, random_seed=seed)
        draws = groups_of(found)["prior_predictive"].drop_vars(["chain", "draw"])
        parts = [draws.isel(draw=slice(chain, None, _N_CHAINS)) for chain in range(_N_CHAINS)]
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
        chosen = rng.choice(len(names), (_N_CHAINS, self._n_draws), p=self.table["probability"])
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


def compare(
    models: Mapping[str, Any],
    prior: Mapping[str, float] | Sequence[float] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    *,
    precision: float = 0.005,
    max_draws: int = 2_000_000,
    draws: int = 1000,
) -> Comparison:
    """Compare separate models of the same data by their evidence.

    Each model gets a fitted pseudo-prior, whose weights measure its evidence and drive a sampler
    for its posterior. The models are not changed, and may reuse each other's variable names.

    Parameters
    ----------
    models : dict of str to pymc.Model
        They must observe the same data and have proper priors. A ``pm.Potential`` is taken as
        likelihood, so it must include all its constants, and its data cannot be checked.
    prior : dict or sequence of float, optional
        Prior weights of the models; equal by default.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True
    precision : float, default 0.005
        Run until every log Bayes factor has at most this standard error.
    max_draws : int, default 2_000_000
        Stop at this many importance draws for a model, with a warning, if that comes first.
    draws : int, default 1000
        Posterior draws in each of two chains, for each model.

    Returns
    -------
    Comparison

    Warns
    -----
    UnreliableEstimateWarning
        If a model's weights are too uneven to trust, or ``precision`` is not reached.
    """
    check_comparable(models)
    weights, rng = _prior_probabilities(prior, list(models)), np.random.default_rng(random_seed)
    if not (precision > 0 and max_draws >= 100 and draws >= 1):
        raise ValueError("precision and draws must be positive, and max_draws at least 100.")
    rows, posteriors, problems = {}, dict.fromkeys(models), {}
    for name, model in models.items():
        if model.free_RVs:
            step = _WholeModelStep(
                model.free_RVs, strategy="all", progressbar=progressbar, model=model
            )
            plan, seed = step._plan, int(rng.integers(2**30))
            start = typical_start(plan, rng) if plan.graph.failing_terms({}) else None
            posteriors[name] = pm.sample(
                draws, tune=100, chains=_N_CHAINS, cores=1, step=step, model=model, initvals=start,
                random_seed=seed, progressbar=progressbar, compute_convergence_checks=False,
            )  # fmt: skip
        else:
            plan = make_plan(
                model, Options([], None, None, "all", None, False, 0), needs_index=False
            )
        evidence, error, quality = log_evidence(plan, precision / math.sqrt(2), max_draws, rng)
        rows[name] = evidence, error, quality.share
        if not quality.reliable(plan.move.n_candidates):
            problems[name] = (
                f"The weights of model {name!r} are too uneven to trust (effective share "
                f"{quality.share:.2g}, Pareto shape {quality.pareto_k:.2f}). Reparametrise it, or "
                "integrate some variables out."
            )
        elif error > precision / math.sqrt(2):
            problems[name] = (
                f"Model {name!r} reached the limit of {max_draws} draws with an error of "
                f"{error:.2g}, short of precision={precision}. Raise max_draws."
            )
    if problems:
        warn(" ".join(problems.values()), UnreliableEstimateWarning)
    return Comparison(_ranked_table(rows, weights), posteriors, models, problems, draws)

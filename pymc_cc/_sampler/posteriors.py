"""Sample a whole model's posterior with the pseudo-priors that measured its evidence."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_cc._evidence import EvidenceEstimator
from pymc_cc._fitting import SavedFits
from pymc_cc._model import ModelGraph, rebuilt
from pymc_cc._numerics import Array, Generator
from pymc_cc._sampler.adapter import StepAdapter
from pymc_cc._sampler.options import Options

N_CHAINS = 2
_N_TUNING, _N_STARTS = 100, 100  # nothing adapts, so a short burn-in does


class _WholeModelStep(StepAdapter):
    """Moves all of a model's variables, of which none need be discrete."""

    name = "carlin_chib_posterior"

    def __init__(self, vars: Any, *, options: Options, model: Any):
        self.rng, self.tune, self._options = np.random.default_rng(options.seed), True, options
        self._make_plan(model)

    def _progress_columns(self, n_chains: int) -> tuple[list, dict[str, list]]:
        return [], {}

    def _progress_reader(self) -> Any:
        return lambda statistics: {}


def _typical_start(estimator: EvidenceEstimator, rng: Generator) -> dict[str, Array]:
    """Return ``initvals`` with a high density, since the model's own start may have none."""
    pairs = zip(estimator.integral.posteriors, estimator.integral.fits)
    posterior, fit = max(pairs, key=lambda pair: pair[1].quality.log_mean)
    x, _ = fit.draw(rng, _N_STARTS)
    z = posterior.embed(x[[posterior.log_density(x).argmax()]])
    natural = posterior.target.to_natural(posterior.m, z, estimator.graph.parameters)
    return {name: value[0] for name, value in natural.items()}


def model_as_read(graph: ModelGraph) -> Any:
    """Return the model, or a copy with its data as they were when it was read."""
    data = graph.data
    if all(x.get_value(borrow=True) is value for x, value in data.items()):
        return graph.model
    return rebuilt(graph.model, data)


def _recordable(model: Any) -> list[str]:
    """Leave out a Deterministic that is shorter than its dims, as Bambi writes ``y ~ 1``."""
    names = [rv.name for rv in model.free_RVs]
    for x in model.deterministics:
        dims = model.named_vars_to_dims.get(x.name) or ()
        short = [dim for dim, size in zip(dims, x.type.shape) if dim and size == 1]
        if all(model.dim_lengths[dim].eval() == 1 for dim in short):
            names.append(x.name)
    return names


def sample_posterior(
    estimator: EvidenceEstimator, n_draws: int, seed: int, progressbar: bool
) -> Any:
    """Return a result of ``pm.sample``, or None if there is nothing to sample."""
    graph = estimator.graph
    if not (graph.parameters and estimator.is_fitted):
        return None
    model, rng = model_as_read(graph), np.random.default_rng(seed)
    saved = SavedFits.of(estimator.integral.posteriors, estimator.integral.fits)
    options = Options(list(graph.parameters), saved, None, "all", None, False, 0, needs_index=False)
    return pm.sample(
        n_draws,
        tune=_N_TUNING,
        chains=N_CHAINS,
        cores=1,
        step=_WholeModelStep(model.free_RVs, options=options, model=model),
        model=model,
        initvals=_typical_start(estimator, rng) if graph.failing_terms({}) else None,
        var_names=_recordable(model),
        random_seed=seed,
        progressbar=progressbar,
        compute_convergence_checks=False,
    )

"""Sample a whole model's posterior with the pseudo-priors that measured its evidence."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_cc._evidence import EvidenceEstimator, posterior_chain
from pymc_cc._model import ModelGraph, rebuilt
from pymc_cc._numerics import Point

N_CHAINS = 2


class _Replay(BlockedStep):
    """Hands finished draws to ``pm.sample``, which adds the Deterministics, dims and data."""

    name = "carlin_chib_posterior"
    stats_dtypes_shapes: ClassVar[dict] = {"carlin_chib_posterior_moved": (bool, [])}

    def __init__(self, vars: list, *, draws: Point, model: Any):
        self.vars, self._draws, self._row = vars, draws, -1
        self.var_names, self.rng = tuple(x.name for x in vars), np.random.default_rng(0)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self._row += 1
        new = {name: np.array(self._draws[name][self._row], x.dtype) for name, x in point.items()}
        moved = any((new[name] != x).any() for name, x in point.items())
        return new, [{"carlin_chib_posterior_moved": moved}]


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
    values = posterior_chain(estimator.integral, N_CHAINS * n_draws, rng)
    draws = {p.value.name: values[name] for name, p in graph.parameters.items()}
    first = {name: x[:1] for name, x in values.items()}
    start = {name: graph.scales[name].natural(first)[0][0] for name in graph.parameters}
    return pm.sample(
        n_draws,
        tune=0,
        chains=N_CHAINS,
        cores=1,
        step=_Replay(model.value_vars, draws=draws, model=model),
        model=model,
        initvals=start if graph.failing_terms({}) else None,
        var_names=_recordable(model),
        random_seed=seed,
        progressbar=progressbar,
        compute_convergence_checks=False,
    )

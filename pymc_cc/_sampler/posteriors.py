"""Sample a whole model's posterior with the pseudo-priors that measured its evidence."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._evidence import EvidenceEstimator, posterior_chain
from pymc_cc._graph import flatten_graph
from pymc_cc._model import ModelGraph, PointFunction, Values, rebuilt
from pymc_cc._numerics import Array
from pymc_cc._results import groups_of, result_like

N_CHAINS = 2


def _model_as_read(graph: ModelGraph) -> Any:
    """Return the model, or a copy with its data as they were when it was read."""
    data = graph.data
    if all(x.get_value(borrow=True) is value for x, value in data.items()):
        return graph.model
    return rebuilt(graph.model, data)


def _on_own_scales(graph: ModelGraph, values: Values, n_rows: int) -> dict[str, Array]:
    """Compute the free variables, and the Deterministics that depend on nothing else random."""
    variables = [*graph.model.free_RVs, *graph.model.deterministics]
    as_read = {x: x.type.make_constant(value) for x, value in graph.data.items()}
    outputs = graph_replace(graph.in_values(variables), as_read, strict=False)
    computable = {
        variable: x
        for variable, x in zip(variables, flatten_graph(outputs))
        if not any(isinstance(y.type, RandomGeneratorType) for y in graph_inputs([x]))
    }
    arrays = PointFunction(graph, list(computable.values()))(values)
    return {
        variable.name: np.broadcast_to(x, (n_rows, *x.shape[1:])).astype(variable.dtype)
        for variable, x in zip(computable, arrays)
    }


def _fills_its_dims(model: Any, name: str, draws: Array) -> bool:
    """PyMC lets a Deterministic have length one along a longer dim, but ArviZ cannot label it."""
    dims = zip(model.named_vars_to_dims.get(name) or (), draws.shape[1:])
    return all(size != 1 or len(model.coords.get(dim) or [0]) == 1 for dim, size in dims)


def _cut_into_chains(draws: xr.Dataset, n_draws: int) -> xr.Dataset:
    chains = [
        draws.isel(draw=slice(i * n_draws, (i + 1) * n_draws)).assign_coords(
            chain=[i], draw=np.arange(n_draws)
        )
        for i in range(N_CHAINS)
    ]
    return xr.concat(chains, "chain", data_vars="all")


def sample_posterior(estimator: EvidenceEstimator, n_draws: int, seed: int) -> Any:
    """Return a result like that of ``pm.sample``, or None if there is nothing to sample."""
    graph, n_rows = estimator.graph, N_CHAINS * n_draws
    if not (graph.parameters and estimator.is_fitted):
        return None
    values = posterior_chain(estimator.integral, n_rows, np.random.default_rng(seed))
    model, natural = _model_as_read(graph), _on_own_scales(graph, values, n_rows)
    draws = {name: x for name, x in natural.items() if _fills_its_dims(model, name, x)}
    # Given as prior draws, plain arrays get the model's dims and data without any compiling.
    labelled = pm.to_inference_data(prior=draws, model=model)
    groups = groups_of(labelled)
    posterior = _cut_into_chains(groups["prior"], n_draws)

    rows = np.hstack([x.reshape(n_rows, -1) for x in values.values()])
    moved = np.append(True, (rows[1:] != rows[:-1]).any(1)).reshape(N_CHAINS, n_draws)
    statistics = xr.Dataset(
        {"carlin_chib_posterior_moved": (("chain", "draw"), moved)},
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    data = {name: x for name, x in groups.items() if name.endswith("_data")}
    return result_like(labelled, {"posterior": posterior, "sample_stats": statistics, **data})

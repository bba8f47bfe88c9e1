"""Draws from the model-averaged predictive distribution, the sum over k of P(k | y) p(new | y, k).

They come from the batched evaluator, as compiling takes far longer than measuring a small model.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._comparison.categories import recoded
from pymc_cc._comparison.findings import Findings
from pymc_cc._comparison.truncated import with_batched_truncation
from pymc_cc._graph import BatchFunction, flatten_graph, generator_rows, rebuild
from pymc_cc._model import in_model_order
from pymc_cc._numerics import Array, Generator
from pymc_cc._results import SAMPLE_DIMS, with_sample_dims
from pymc_cc._sampler import N_CHAINS


def _free_draws(model: Any, posterior: xr.Dataset) -> dict[Variable, Array]:
    """Return the draws of the free variables, one to a row, laid out as the model has them."""
    posterior, found = with_sample_dims(posterior), {}
    for rv in model.free_RVs:
        values = in_model_order(posterior[rv.name], model).values
        shape = values.shape[2:] if values.ndim == rv.ndim + 2 else (-1,) * rv.ndim
        found[rv] = values.reshape(values.shape[0] * values.shape[1], *shape).astype(rv.dtype)
    return found


def _forward(
    outputs: Sequence[Variable], given: Mapping[Variable, Array], n_rows: int, rng: Generator
) -> list[Array]:
    """Compute or draw some variables, once for each row of those that are given."""
    inputs = {rv: rv.type() for rv in given}
    graph = flatten_graph(rebuild(outputs, inputs, with_batched_truncation))
    arguments = list(given.values())
    if any(isinstance(x.type, RandomGeneratorType) for x in graph_inputs(graph)):
        arguments.append(generator_rows(rng, n_rows))
    arrays = BatchFunction(list(inputs.values()), graph)(*arguments)
    return [
        np.broadcast_to(x, (n_rows, *x.shape[1:])).astype(output.dtype)
        for output, x in zip(outputs, arrays)
    ]


def _labelled(model: Any, name: str, draws: Array) -> xr.DataArray:
    """Give draws by chain the dims of their variable, and its coords where they fit."""
    named = model.named_vars_to_dims.get(name) or ()
    dims, coords = [], {}
    for axis, size in enumerate(draws.shape[2:]):
        dims.append((named[axis] if axis < len(named) else None) or f"{name}_dim_{axis}")
        labels = list(model.coords.get(dims[-1]) or ())
        coords[dims[-1]] = pd.Index(
            labels if len(labels) == size else np.arange(size), tupleize_cols=False
        )
    coords |= {dim: pd.Index(np.arange(size)) for dim, size in zip(SAMPLE_DIMS, draws.shape)}
    return xr.DataArray(draws, coords, [*SAMPLE_DIMS, *dims], name)


def computed(model: Any, name: str, posterior: xr.Dataset) -> xr.DataArray:
    """Compute a Bambi model's value for each row and draw."""
    shape = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    given, rng = _free_draws(model, posterior), np.random.default_rng(0)
    (x,) = _forward([model[name]], given, shape[0] * shape[1], rng)
    if "__obs__" in model.named_vars_to_dims.get(name, ()):
        # Without predictors, Bambi computes one row for all.
        x = np.broadcast_to(x, (len(x), len(model.coords["__obs__"]), *x.shape[2:]))
    found = _labelled(model, name, x.reshape(*shape, *x.shape[1:]))
    return found.assign_coords({dim: posterior[dim] for dim in SAMPLE_DIMS})


def _predict(
    model: Any, posterior: xr.Dataset | None, places: Array, rng: Generator
) -> dict[str, Array]:
    """Draw the observed variables, and what is computed from them.

    ``places`` says how far along the posterior's draws each is made, from 0 to 1.
    """
    observed = set(model.observed_RVs)
    derived = [x for x in model.deterministics if not observed.isdisjoint(ancestors([x]))]
    outputs = [*model.observed_RVs, *derived]
    free = {} if posterior is None else _free_draws(model, posterior)
    given = {rv: x[(places * len(x)).astype(int)] for rv, x in free.items()}
    return {x.name: draws for x, draws in zip(outputs, _forward(outputs, given, len(places), rng))}


def _in_step(draws: Array, order: Array | None, codes: Array | None) -> Array:
    """Give a Bambi model's draws the order of rows, and the codes, that all the models share."""
    draws = draws if order is None else draws[:, order]
    return draws if codes is None else recoded(draws, codes, is_by_column=draws.ndim == 3)


def averaged_predictions(
    probabilities: pd.Series,
    posteriors_of: Callable[[Sequence[str]], Mapping[str, Any]],
    findings: Findings,
    n_draws: int,
    rng: Generator,
) -> xr.Dataset:
    """Take each draw from a model that is chosen by its probability. The first names them."""
    if unmatched := [name for name, order in findings.orders.items() if order is None]:
        raise ValueError(
            f"Model {unmatched[0]!r} has the data in another order, or on another scale, than the "
            "first, so their predictions cannot be mixed. Observe the same array in all."
        )
    names, n_rows = probabilities.index.to_numpy(object), N_CHAINS * n_draws
    chosen = names[rng.choice(len(names), n_rows, p=probabilities)]
    needed = [name for name in names if name in chosen or name == names[0]]
    posteriors = posteriors_of(needed)
    averaged: dict[str, Array] = {}
    for name in needed:
        entry, (rows,) = findings.entries[name], np.nonzero(chosen == name)
        if not entry.model.observed_RVs:
            raise ValueError(f"Model {name!r} has no observed variable to predict.")
        # The first model gives the shapes even if it was not chosen: others then overwrite it.
        rows = rows if len(rows) else np.zeros(1, int)
        own = _predict(entry.model, entry.as_sampled(posteriors[name]), (rows + 0.5) / n_rows, rng)
        order, codes = findings.orders.get(name), findings.codes.get(name)
        own = {key: _in_step(x, order, codes) for key, x in own.items()}
        averaged = averaged or {
            k: np.zeros((n_rows, *x.shape[1:]), x.dtype) for k, x in own.items()
        }
        keys = list(averaged) if set(averaged) == set(own) else list(own)
        if [own[key].shape[1:] for key in keys] != [x.shape[1:] for x in averaged.values()]:
            raise ValueError(
                f"Models {names[0]!r} and {name!r} arrange the data differently. "
                "Give their observed variables the same shapes."
            )
        for ours, theirs in zip(list(averaged), keys):
            dtype = np.result_type(averaged[ours], own[theirs])
            averaged[ours] = averaged[ours].astype(dtype, copy=False)
            averaged[ours][rows] = own[theirs]

    model, codes = findings.entries[names[0]].model, findings.codes.get(names[0])
    arrays = {}
    for key, draws in averaged.items():
        x = _labelled(model, key, draws.reshape(N_CHAINS, n_draws, *draws.shape[1:]))
        if codes is not None and x.ndim == 4:
            x = x.assign_coords({x.dims[-1]: recoded(x[x.dims[-1]].values, codes, True)})
        arrays[key] = x
    return xr.Dataset(arrays, {"model": (SAMPLE_DIMS, chosen.reshape(N_CHAINS, n_draws))})

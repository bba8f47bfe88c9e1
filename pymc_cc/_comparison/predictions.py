"""Draws from the predictive distribution, averaged over models."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_cc._numerics import Array, Generator
from pymc_cc._results import groups_of, with_sample_dims
from pymc_cc._sampler import N_CHAINS


def _evenly_thinned(posterior: xr.Dataset, length: int) -> xr.Dataset:
    """Give any draws the shape of ours, so that all the models' can be mixed."""
    posterior = with_sample_dims(posterior)
    n_chains, n_draws = posterior.sizes["chain"], posterior.sizes["draw"]
    rows = np.linspace(0, n_chains * n_draws - 1, N_CHAINS * length).round().astype(int)
    chain, draw = np.divmod(rows.reshape(N_CHAINS, -1), n_draws)
    where = {"chain": xr.Variable(("c", "d"), chain), "draw": xr.Variable(("c", "d"), draw)}
    chosen = posterior.drop_vars(["chain", "draw"], errors="ignore").isel(where)
    chosen = chosen.rename(c="chain", d="draw")
    return chosen.assign_coords(chain=range(N_CHAINS), draw=range(length))


def predict(model: Any, posterior: xr.Dataset | None, n_draws: int, seed: int) -> xr.Dataset:
    """Draw one model's observed variables. Without free variables it has no posterior."""
    if posterior is not None and model.free_RVs:
        free = [rv.name for rv in model.free_RVs if rv.name in posterior]
        thinned = _evenly_thinned(posterior[free], n_draws)
        found = pm.sample_posterior_predictive(thinned, model, random_seed=seed, progressbar=False)
        return groups_of(found)["posterior_predictive"]
    found = pm.sample_prior_predictive(N_CHAINS * n_draws, model=model, random_seed=seed)
    draws = groups_of(found)["prior_predictive"].drop_vars(["chain", "draw"])
    parts = [draws.isel(draw=slice(chain, None, N_CHAINS)) for chain in range(N_CHAINS)]
    return xr.concat(parts, "chain")


def _in_step(draws: xr.Dataset, order: Array) -> xr.Dataset:
    """Put a Bambi model's rows in the order of the first model's."""
    (rows,) = {x.dims[2] for x in draws.values()}
    return draws.isel({rows: order}).assign_coords({rows: draws[rows].values})


def averaged_predictions(
    probabilities: pd.Series,
    predictions_of: Callable[[str, int], xr.Dataset],
    orders: Mapping[str, Array | None],
    n_draws: int,
    rng: Generator,
) -> xr.Dataset:
    """Take each draw from a model that is chosen by its probability."""
    if unmatched := [name for name, order in orders.items() if order is None]:
        raise ValueError(
            f"Model {unmatched[0]!r} has the data in another order, or on another scale, than the "
            "first, so their predictions cannot be mixed. Observe the same array in all."
        )

    def predicted(name: str) -> xr.Dataset:
        draws, order = predictions_of(name, int(rng.integers(2**30))), orders.get(name)
        return draws if order is None else _in_step(draws, order)

    names = probabilities.index.to_numpy(object)
    chosen = rng.choice(len(names), (N_CHAINS, n_draws), p=probabilities)
    averaged = predicted(names[0]).copy(deep=True)
    for position in np.setdiff1d(chosen, [0]):
        other = predicted(names[position])
        keys = list(averaged) if set(averaged) == set(other) else list(other)
        if [other[key].shape for key in keys] != [x.shape for x in averaged.values()]:
            raise ValueError(
                f"Models {names[0]!r} and {names[position]!r} arrange the data differently. "
                "Give their observed variables the same shapes."
            )
        picked = xr.DataArray(chosen == position, dims=["chain", "draw"])
        for name, key in zip(list(averaged), keys):
            averaged[name] = averaged[name].where(~picked, other[key].values)
    return averaged.assign_coords(model=(("chain", "draw"), names[chosen]))

"""Read the user's posterior draws into the target's coordinates, if they are this model's."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cc._model.posterior.conditional import Conditional
from pymc_cc._model.posterior.target import Target
from pymc_cc._model.rivals import observed_data, same_values
from pymc_cc._model.structure.marginal import Marginal
from pymc_cc._numerics import Array
from pymc_cc._results import SAMPLE_DIMS, with_sample_dims

_N_COMPARED = 100  # draws; any difference in the density shows in far fewer
_FEWEST_DRAWS = 8  # in a chain: half place the fit, and half are weighed
_ON_THE_EDGE = 0.02  # the fraction of draws that rounding may have put on a bound of their support
REMEDY = "Pass the result of sampling this model, or the model alone."


class Draws(NamedTuple):
    """Posterior draws, by chain and draw."""

    target: Target
    m: Array
    z: Array
    n_divergent: int

    def of(self, posterior: Conditional) -> tuple[Array, Array]:
        """Return a posterior's own coordinates, and mark the draws with its discrete values."""
        target, index = posterior.target, self.target.index
        z = self.z[..., self.target.space.mask_of(target.space.names)]
        given = dict(target.fixed)
        if not isinstance(posterior, Marginal):
            given |= target.index.values(posterior.m)
        matches = np.ones(z.shape[:2], bool)
        for name in given.keys() & index.slices.keys():
            matches &= (self.m[..., index.slices[name]] == given[name].ravel()).all(-1)
        return target.space.wrapped(z)[..., posterior.free], matches


def _check_data(model: Any, groups: Mapping[str, xr.Dataset], label: str) -> None:
    present = {x.name: x.get_value() for x in model.data_vars if hasattr(x, "get_value")}
    for group, values in (("observed_data", observed_data(model)), ("constant_data", present)):
        for name, recorded in groups.get(group, {}).items():
            if name in values and not same_values(recorded.values, values[str(name)]):
                raise ValueError(
                    f"The draws given for {label} were made with other data: '{name}' differs. "
                    f"{REMEDY}"
                )


def in_model_order(draws: xr.DataArray, model: Any) -> xr.DataArray:
    """Give draws by chain the order of axes, and of labels, that their variable has."""
    dims = model.named_vars_to_dims.get(draws.name) or ()
    if set(dims) != set(draws.dims[2:]):
        return draws
    for dim in dims:
        labels = list(model.coords.get(dim) or ())
        if dim in draws.indexes and len(labels) == len(set(labels)) == draws.sizes[dim]:
            positions = draws.indexes[dim].get_indexer_for(labels)
            draws = draws.isel({dim: positions}) if (positions >= 0).all() else draws
    return draws.transpose(*SAMPLE_DIMS, *dims)


def _natural(target: Target, posterior: xr.Dataset, name: str, label: str) -> Array:
    """Return a variable's draws, one to a row, laid out as the model has it."""
    model = target.graph.model
    if name not in posterior:
        raise ValueError(
            f"The draws given for {label} are missing '{name}': it was left out, or they are from "
            f"another model. {REMEDY}"
        )
    draws = in_model_order(posterior[name], model)
    shape = target.graph.natural_shape(name)
    if [n for n in draws.shape[2:] if n != 1] != [n for n in shape if n != 1]:
        raise ValueError(
            f"The draws given for {label} are from another model: '{name}' has shape "
            f"{draws.shape[2:]} there and {shape} here. {REMEDY}"
        )
    return draws.values.reshape(-1, *shape)


def _statistic(
    groups: Mapping[str, xr.Dataset], posterior: xr.Dataset, *names: str
) -> Array | None:
    """Return a sampler statistic for these draws, under the first of its names that is there."""
    statistics = groups.get("sample_stats", xr.Dataset())
    for name in names:
        if name in statistics and statistics[name].dims == SAMPLE_DIMS:
            aligned = statistics[name].reindex({dim: posterior[dim] for dim in SAMPLE_DIMS})
            return aligned.values.astype(float).ravel()
    return None


def _check_log_density(target: Target, z: Array, recorded: Array | None, label: str) -> None:
    """The sampler's own record of the log density must be ours, up to a constant and its sign."""
    if recorded is None or target.index.size or not np.isfinite(recorded).all():
        return
    rows = slice(None, None, max(1, len(z) // _N_COMPARED))
    recorded, ours = recorded[rows], target.log_density(target.index.initial[None], z[rows])
    allowed = 0.02 + 1e-5 * np.abs(recorded).max()
    misfits = [np.ptp(np.quantile(ours - sign * recorded, [0.1, 0.9])) for sign in (1, -1)]
    if np.ptp(recorded) and not min(misfits) < allowed:
        raise ValueError(
            f"The draws given for {label} are from another model or other data: the log density "
            f"that the sampler recorded is not this model's. {REMEDY}"
        )


@np.errstate(all="ignore")
def read_draws(target: Target, groups: Mapping[str, xr.Dataset], label: str) -> Draws:
    """Read a result, from any sampler, on the variables' own scales."""
    index, space = target.index, target.space
    posterior = with_sample_dims(groups["posterior"])
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    if shape[1] < _FEWEST_DRAWS:
        raise ValueError(f"The result given for {label} has only {shape[1]} draws. {REMEDY}")
    natural = {name: _natural(target, posterior, name, label) for name in target.graph.parameters}
    _check_data(target.graph.model, groups, label)
    n_rows = shape[0] * shape[1]
    columns = [natural[name].reshape(n_rows, -1) for name in index.names]
    m = np.hstack([np.zeros((n_rows, 0)), *columns]).astype(np.int64)
    z = target.from_natural(m, space.initial[None], {name: natural[name] for name in space.names})
    inside = np.isfinite(z).all(1)
    if inside.mean() < 1 - _ON_THE_EDGE:
        raise ValueError(
            f"The draws given for {label} are from another model: those of "
            f"{space.names_of(~np.isfinite(z).all(0))} lie outside the support. {REMEDY}"
        )
    recorded = _statistic(groups, posterior, "lp", "logp")
    _check_log_density(target, z[inside], None if recorded is None else recorded[inside], label)
    # A draw that was rounded onto a bound is replaced by the one before it.
    kept = np.maximum.accumulate(np.where(inside, np.arange(n_rows), inside.argmax()))
    divergent = _statistic(groups, posterior, "diverging")
    n_divergent = 0 if divergent is None else int(np.nansum(divergent))
    return Draws(
        target, m[kept].reshape(*shape, index.size), z[kept].reshape(*shape, space.dim), n_divergent
    )

"""Convert between the draws of the PyMC model inside a Bambi model and those of Bambi's fit."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from pymc_cc._model.bambi.terms import Term

_INTERFACE = "modeling_interface"


def is_on_bambis_scale(posterior: xr.Dataset) -> bool:
    """Tell Bambi's fit from draws that ``pm.sample`` made of the PyMC model inside."""
    return posterior.attrs.get(_INTERFACE) == "bambi"


def _shift_intercepts(posterior: xr.Dataset, terms: Sequence[Term], sign: int) -> xr.Dataset:
    """Add, or take away, what the terms contribute at the means of their columns."""
    posterior = posterior.copy()
    intercepts = {term.prefix: term.name for term in terms if term.kind == "intercept"}
    for term in terms:
        if not term.is_centred or not {term.name, intercepts[term.prefix]} <= set(posterior):
            continue
        draws, intercept = posterior[term.name], posterior[intercepts[term.prefix]]
        own_dims = [dim for dim in draws.dims if dim not in intercept.dims]
        means = term.columns.mean(0).reshape([draws.sizes[dim] for dim in own_dims])
        shift = (draws * xr.DataArray(means, dims=own_dims)).sum(own_dims)
        posterior[intercept.name] = intercept + sign * shift
    return posterior


def on_bambis_scale(posterior: xr.Dataset, terms: Sequence[Term], model: Any) -> xr.Dataset:
    """Uncentre the intercepts and order the axes as Bambi does, with the groups' last."""
    dims = [dim for dim in model.coords if dim in posterior.dims]
    dims.sort(key=lambda dim: dim.endswith("__factor_dim"))
    posterior = _shift_intercepts(posterior, terms, -1).transpose(..., *dims)
    return posterior.assign_attrs({_INTERFACE: "bambi"})


def posterior_as_sampled(posterior: xr.Dataset, terms: Sequence[Term], model: Any) -> xr.Dataset:
    """Undo what Bambi does to the draws of a PyMC model, whose standardised effects it drops."""
    posterior = _shift_intercepts(posterior, terms, +1)
    for term in terms:
        offset, sigma = f"{term.name}_offset", term.others.get("sigma")
        is_dropped = offset in model.named_vars and offset not in posterior
        if is_dropped and {term.name, sigma} <= set(posterior):
            posterior[offset] = posterior[term.name] / posterior[sigma]
    for name, dims in model.named_vars_to_dims.items():
        if name in posterior and set(dims) <= set(posterior[name].dims):
            posterior[name] = posterior[name].transpose(..., *dims)
    posterior.attrs.pop(_INTERFACE, None)
    return posterior

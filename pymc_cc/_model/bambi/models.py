"""Let a Bambi model and its fit stand for a PyMC model and its draws. Bambi is never imported."""

import copy
from typing import Any

import numpy as np
import xarray as xr

AUTOMATIC_PRIORS = (
    "Bambi scales its automatic priors to the data and makes them wide, which counts against the "
    "larger model. Choose the priors of the terms that differ, or report prior_sensitivity."
)


def is_bambi(model: Any) -> bool:
    """Tell whether this is a ``bambi.Model``."""
    return any(cls.__module__ == "bambi.models" for cls in type(model).__mro__)


def built(model: Any) -> Any:
    """Return the model if it is built, or else a built copy."""
    if not model.built:
        model = copy.copy(model)
        model.build()
    return model


def _components(model: Any) -> list[Any]:
    return [part.component for part in model.backend.distributional_components.values()]


def _name(term: Any) -> str:
    return term.alias or term.name


def has_automatic_priors(model: Any) -> bool:
    """Tell whether Bambi chose the prior of any term from the data."""
    terms = [term for part in _components(model) for term in part.terms.values()]
    priors = [getattr(term, "prior", None) for term in terms]
    return model.auto_scale and any(getattr(prior, "auto_scale", False) for prior in priors)


def posterior_as_sampled(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what Bambi does to its draws: it drops the offsets, and uncentres the intercepts."""
    pymc_model, posterior = model.backend.model, posterior.copy()
    for part in _components(model):
        for term in part.group_specific_terms.values():
            name = _name(term)
            offset, sigma = (
                f"{name}_offset",
                f"{name}_{term.hyperprior_alias.get('sigma', 'sigma')}",
            )
            if offset in pymc_model.named_vars and offset not in posterior and name in posterior:
                fixed = term.prior.args.get("sigma")
                posterior[offset] = posterior[name] / posterior.get(sigma, fixed)
        if not (part.intercept_term and model.center_predictors):
            continue
        intercept = _name(part.intercept_term)
        for term in part.common_terms.values():
            if intercept in posterior and _name(term) in posterior:
                draws = posterior[_name(term)]
                own_dims = [dim for dim in draws.dims if dim not in posterior[intercept].dims]
                means = np.mean(term.data, 0).reshape([draws.sizes[dim] for dim in own_dims])
                shift = (draws * xr.DataArray(means, dims=own_dims)).sum(own_dims)
                posterior[intercept] = posterior[intercept] + shift
    return posterior


def term_names(model: Any) -> list[str]:
    """Name the terms of the formula."""
    return [_name(term) for part in _components(model) for term in part.terms.values()]

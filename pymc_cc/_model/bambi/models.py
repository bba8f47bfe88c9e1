"""Let a Bambi model stand for a PyMC model. Bambi is never imported."""

import copy
from typing import Any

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


def parameters_of(model: Any) -> dict[str, Any]:
    """Return the model's own dict of the likelihood's parameters, which Bambi has renamed."""
    return model.parameters if hasattr(model, "parameters") else model.components


def predictors_of(model: Any) -> list[Any]:
    """Return the parameters that have a formula, the main one first."""
    return [part for part in parameters_of(model).values() if hasattr(part, "terms")]


def has_automatic_priors(model: Any) -> bool:
    """Tell whether Bambi chose the prior of any term from the data."""
    priors = [term.prior for part in predictors_of(model) for term in part.terms.values()]
    return model.auto_scale and any(getattr(prior, "auto_scale", False) for prior in priors)

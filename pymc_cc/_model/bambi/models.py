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


def is_bambi_prior(prior: Any) -> bool:
    """Tell whether this is a ``bambi.Prior``."""
    return any(cls.__module__ == "bambi.priors.prior" for cls in type(prior).__mro__)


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


def main_predictor(model: Any) -> Any:
    """Return the parameter that the main formula is for."""
    return parameters_of(model)[model.family.likelihood.parent]


def response_of(model: Any) -> Any:
    """Return the response term, which Bambi has moved."""
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def is_ordinal(model: Any) -> bool:
    """Tell whether the family has thresholds in the place of an intercept."""
    return "threshold" in model.family.likelihood.params


def inner_model(model: Any) -> Any:
    """Return the PyMC model inside, but with the values of each row left out of its results.

    Bambi's own fit leaves them out too. They can still be looked up by name.
    """
    inner, parts = built(model).backend.model, predictors_of(model)
    smooths = [term for part in parts for term in part.hsgp_terms.values()]
    by_row = {x.alias or x.name for x in [*parts, *smooths]}
    shown = object.__new__(type(inner))  # copy.copy would rebuild the whole graph
    vars(shown).update(vars(inner))
    shown.deterministics = [x for x in inner.deterministics if x.name not in by_row]
    return shown


def has_automatic_priors(model: Any) -> bool:
    """Tell whether Bambi chose the prior of any term from the data."""
    priors = [term.prior for part in predictors_of(model) for term in part.terms.values()]
    return model.auto_scale and any(getattr(prior, "auto_scale", False) for prior in priors)

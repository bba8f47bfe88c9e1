"""Tell whether one Bambi model is another with some coefficients at zero."""

from collections.abc import Hashable
from typing import Any

import cloudpickle

from pymc_cc._model.bambi.models import parameters_of, predictors_of

Blueprint = frozenset[tuple[str, Hashable]]
"""The parts of a model, each by its name, with all that decides what Bambi builds of it."""


def blueprint_of(model: Any) -> Blueprint:
    """Describe a model. Two have terms in common only if they are copies of one."""
    response = predictors_of(model)[0].design.response
    settings = id(model.family), id(response), repr(model.noncentered), model.center_predictors
    parts: list[tuple[str, Hashable]] = [("", settings)]
    for name, part in parameters_of(model).items():
        parts.append((name, (part.alias, cloudpickle.dumps(getattr(part, "prior", None)))))
        for term in getattr(part, "terms", {}).values():
            parts.append((term.alias or term.name, (id(term.term), cloudpickle.dumps(term.prior))))
    return frozenset(parts)

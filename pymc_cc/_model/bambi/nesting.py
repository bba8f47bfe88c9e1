"""Tell whether one Bambi model is another with some coefficients at zero."""

from collections.abc import Hashable
from numbers import Number
from typing import Any

import numpy as np
from pymc.logprob.transforms import Transform

from pymc_cc._model.bambi.models import is_bambi_prior, parameters_of, predictors_of

Blueprint = frozenset[tuple[str, Hashable]]
"""The parts of a model, each by its name, with all that decides what Bambi builds of it."""


def _described(x: Any) -> Hashable:
    """Describe a prior by its contents. What cannot be looked into equals only itself."""
    if isinstance(x, dict):
        return tuple((key, _described(value)) for key, value in x.items())
    if is_bambi_prior(x) or isinstance(x, Transform):
        return type(x).__name__, _described(vars(x))
    if isinstance(x, list | tuple):
        return tuple(map(_described, x))
    if isinstance(x, np.ndarray | Number):
        return np.asarray(x).shape, np.asarray(x).tobytes()
    return x if isinstance(x, str) else id(x)


def blueprint_of(model: Any) -> Blueprint:
    """Describe a model. Two have terms in common only if they are copies of one."""
    response = predictors_of(model)[0].design.response
    settings = id(model.family), id(response), repr(model.noncentered), model.center_predictors
    parts: list[tuple[str, Hashable]] = [("", settings)]
    for name, part in parameters_of(model).items():
        parts.append((name, (part.alias, _described(getattr(part, "prior", None)))))
        for term in getattr(part, "terms", {}).values():
            parts.append((term.alias or term.name, (id(term.term), _described(term.prior))))
    return frozenset(parts)

"""Check that the evidences of separate models can be compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model.priors import is_improper
from pymc_cc._numerics import Array, logger


def _observed_data(model: Any) -> list[Array]:
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return [x.ravel() for x in BatchFunction([], flatten_graph(values))()]


def check_comparable(models: Mapping[str, Any]) -> None:
    """Refuse models with an improper prior, or with different observed data."""
    if not isinstance(models, Mapping) or not all(hasattr(m, "free_RVs") for m in models.values()):
        raise TypeError("models must be a dict from names to pm.Model objects.")
    if len(models) < 2:
        raise ValueError("compare needs at least two models.")
    reference = None
    for name, model in models.items():
        if improper := [rv.name for rv in model.free_RVs if is_improper(rv)]:
            raise ValueError(
                f"Model {name!r} has an improper prior on {improper}, so its evidence is "
                "undefined. Give it a proper prior; or, if all models share it, join them with "
                "an index."
            )
        if not model.observed_RVs and model.potentials:
            continue
        if model.potentials:
            logger.warning(
                "The evidence of model %r counts the Potential %s as likelihood. A constraint on "
                "the prior must include its normalising constant; pm.Truncated does.",
                name,
                [potential.name for potential in model.potentials],
            )
        arrays = [np.zeros(0), *_observed_data(model)]
        layouts = [
            np.concatenate(x)
            for x in (arrays, sorted(arrays, key=lambda x: x.astype(float).tolist()))
        ]
        reference = reference or (name, layouts)
        if not any(
            a.shape == b.shape and np.allclose(a, b, 2e-7, 0) for a, b in zip(layouts, reference[1])
        ):
            raise ValueError(
                f"Models {reference[0]!r} and {name!r} have different observed data, so their "
                "evidences cannot be compared. Observe the same values, on the same scale, in "
                "both."
            )

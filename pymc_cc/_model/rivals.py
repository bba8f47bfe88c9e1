"""Separate models as users hand them over, and whether their evidences can be compared."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model.bambi.models import (
    built,
    has_automatic_priors,
    is_bambi,
    posterior_as_sampled,
    term_names,
)
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.labelled import plain_model
from pymc_cc._numerics import Array
from pymc_cc._results import groups_of

_SINGLE_PRECISION = 2e-7  # the relative rounding of a float32


class Rival(NamedTuple):
    """A PyMC model, perhaps with a result of sampling it."""

    model: Any
    idata: Any
    groups: dict[str, xr.Dataset]
    """Of that result, with the variables as the PyMC model has them."""
    terms: list[str]
    """What the model includes: its formula's terms, or else its free variables."""
    has_automatic_priors: bool

    @classmethod
    def of(cls, model: Any, idata: Any, label: str) -> "Rival":
        """Read a PyMC or Bambi model and its result, which may be None."""
        groups = {} if idata is None else groups_of(idata)
        if idata is not None and "posterior" not in groups:
            kind = "only prior draws" if "prior" in groups else f"only the groups {list(groups)}"
            raise ValueError(
                f"The result given for {label} has {kind}. Pass the result of pm.sample, or the "
                "model alone."
            )
        if not is_bambi(model):
            if not hasattr(model, "free_RVs"):
                raise TypeError(
                    f"Expected a pm.Model or a bambi.Model for {label}, not {type(model).__name__}."
                )
            names = [rv.name for rv in model.free_RVs]
            return cls(plain_model(model), idata, groups, names, False)
        model = built(model)
        # Draws from pm.sample on the PyMC model inside are already as that model has them.
        if groups and groups["posterior"].attrs.get("modeling_interface") == "bambi":
            groups["posterior"] = posterior_as_sampled(model, groups["posterior"])
        automatic = has_automatic_priors(model)
        return cls(model.backend.model, idata, groups, term_names(model), automatic)


def observed_data(model: Any) -> dict[str, Array]:
    """Return the values of the observed variables."""
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    arrays = BatchFunction([], flatten_graph(values))()
    return {rv.name: x[0] for rv, x in zip(model.observed_RVs, arrays)}


def same_values(first: Array, second: Array) -> bool:
    """Compare data, allowing for a copy in single precision."""
    first, second = np.ravel(first), np.ravel(second)
    return first.shape == second.shape and np.allclose(first, second, _SINGLE_PRECISION, 0, True)


def check_same_data(models: Mapping[str, Any]) -> None:
    """Refuse models with different observed data. Data inside a Potential cannot be checked."""
    reference = None
    for name, model in models.items():
        if not model.observed_RVs and model.potentials:
            continue
        arrays = [np.zeros(0), *(x.ravel() for x in observed_data(model).values())]
        # Several observed variables may come in any order.
        in_order = sorted(arrays, key=lambda x: x.astype(float).tolist())
        layouts = [np.concatenate(arrays), np.concatenate(in_order)]
        reference = reference or (name, layouts)
        if not any(map(same_values, layouts, reference[1])):
            raise ValueError(
                f"Models {reference[0]!r} and {name!r} have different observed data, so their "
                "evidences cannot be compared. Observe the same values, on the same scale, in "
                "both."
            )


def shared_improper_priors(graphs: Mapping[str, ModelGraph]) -> list[str]:
    """Name the improper priors, after checking that every model has each in the same form."""
    forms = {
        label: {
            (name, type(p.rv.owner.op), p.size, p.transform_name)
            for name, p in graph.parameters.items()
            if name in graph.improper
        }
        for label, graph in graphs.items()
    }
    shared = set.intersection(*forms.values())
    for label, own in forms.items():
        if unshared := sorted(name for name, *_ in own - shared):
            raise ValueError(
                f"Model {label!r} has an improper prior on {unshared}, which the other models do "
                "not share, so no Bayes factor is defined. An improper prior must have the same "
                "name and shape in every model."
            )
    return sorted(name for name, *_ in shared)

"""A separate model as a user hands it over: PyMC's or Bambi's, perhaps with its draws."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_cc._graph import BatchFunction, flatten_graph
from pymc_cc._model.bambi.draws import is_on_bambis_scale, posterior_as_sampled
from pymc_cc._model.bambi.models import has_automatic_priors, inner_model, is_bambi
from pymc_cc._model.bambi.nesting import Blueprint, blueprint_of
from pymc_cc._model.bambi.rows import Rows
from pymc_cc._model.bambi.terms import Term, read_terms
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
    terms: list[Term]
    """Those of a Bambi model's formulas and family, and each free variable that is in none."""
    has_automatic_priors: bool = False
    rows: Rows | None = None
    """Those of a Bambi model's table."""
    blueprint: Blueprint = frozenset()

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
            terms = [Term.of_variable(rv.name) for rv in model.free_RVs]
            return cls(plain_model(model), idata, groups, terms)
        inner, terms = inner_model(model), read_terms(model)
        if groups and is_on_bambis_scale(groups["posterior"]):
            groups["posterior"] = posterior_as_sampled(groups["posterior"], terms, inner)
        # A prior with a dist of its own can make further variables.
        known = {name for term in terms for name in term.variables.values()}
        terms += [Term.of_variable(rv.name) for rv in inner.free_RVs if rv.name not in known]
        automatic = has_automatic_priors(model)
        return cls(inner, idata, groups, terms, automatic, Rows.of(model), blueprint_of(model))


def observed_data(model: Any) -> dict[str, Array]:
    """Return the values of the observed variables."""
    values = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    arrays = BatchFunction([], flatten_graph(values))()
    return {rv.name: x[0] for rv, x in zip(model.observed_RVs, arrays)}


def same_values(first: Array, second: Array) -> bool:
    """Compare data, allowing for a copy in single precision."""
    first, second = np.ravel(first), np.ravel(second)
    return first.shape == second.shape and np.allclose(first, second, _SINGLE_PRECISION, 0, True)

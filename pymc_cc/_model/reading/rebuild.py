"""Copy a model, with other priors or with the data that it had earlier."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import data_variables
from pymc_cc._model.distributions.priors import cuts_support
from pymc_cc._model.reading.labelled import plain_model


def with_shape(dist: Variable, shape: tuple[int, ...]) -> Variable:
    """Repeat a distribution over the elements of a variable."""
    return change_dist_size(dist, shape[: len(shape) - getattr(dist.owner.op, "ndim_supp", 0)])


class _Copier:
    """Rebuilds graphs on the copies made so far. The user's own nodes are never changed."""

    def __init__(self, priors: Mapping[Variable, Variable]):
        self.copies: dict[Variable, Variable] = {}
        self.priors = priors

    def _needs(self, x: Variable) -> list[Variable]:
        if x in self.priors:
            return [self.priors[x]]
        return list(x.owner.inputs) if x.owner else []

    def __call__(self, output: Variable) -> Variable:
        pending = [output]
        while pending:
            x = pending[-1]
            if x in self.copies:
                pending.pop()
            elif missing := [y for y in self._needs(x) if y not in self.copies]:
                pending += missing
            elif x in self.priors:
                self.copies[x] = self.copies[self.priors[x]]
            elif x.owner is None:
                self.copies[x] = x
            else:
                inputs = [self.copies[y] for y in x.owner.inputs]
                node = x.owner.clone_with_new_inputs(inputs, strict=False)
                self.copies.update(zip(x.owner.outputs, node.outputs))
        return self.copies[output]


def _in_order(rvs: list[Variable], copier: _Copier) -> list[Variable]:
    """Put parents first: a new prior may depend on a variable that the model defined later."""
    every = set(ancestors([copier(rv) for rv in rvs]))
    depth = {rv: len(every.intersection(ancestors([copier(rv)]))) for rv in rvs}
    return sorted(rvs, key=depth.__getitem__) if copier.priors else rvs


def rebuilt(
    model: Any, data: Mapping[Variable, Any], priors: Mapping[Variable, Variable] | None = None
) -> Any:
    """Return a new model. ``data`` holds values for shared variables, and ``priors`` new dists."""
    copier = _Copier(priors or {})
    with pm.Model(model=None) as new:
        for dim, labels in model.coords.items():
            length = model.dim_lengths[dim]
            size = int(data[length] if length in data else length.eval())
            same = labels is not None and len(labels) == size
            new.add_coord(dim, labels if same else None, length=size)
        observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        for x in data_variables([*model.named_vars.values(), *observations]):
            value = np.array(data.get(x, x.get_value())) if x in model.data_vars else None
            if value is not None:
                copier.copies[x] = pm.Data(x.name, value, dims=model.named_vars_to_dims.get(x.name))
            elif x in data:
                copier.copies[x] = x.type.make_constant(data[x])
        for rv in _in_order(model.basic_RVs, copier):
            options = {"dims": model.named_vars_to_dims.get(rv.name)}
            if rv in model.observed_RVs:
                options["observed"] = copier(model.rvs_to_values[rv])
            elif rv not in copier.priors or cuts_support(rv, model.rvs_to_transforms[rv]):
                options["default_transform"] = model.rvs_to_transforms[rv]
                options["initval"] = model.rvs_to_initial_values[rv]
            new.register_rv(copier(rv), rv.name, **options)
        for x in model.potentials:
            pm.Potential(x.name, copier(x).copy(), dims=model.named_vars_to_dims.get(x.name))
        for x in model.deterministics:
            pm.Deterministic(x.name, copier(x), dims=model.named_vars_to_dims.get(x.name))
    return new


def as_sampled(model: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the model, or a copy with a result's data if ``pm.set_data`` has changed them."""
    model = plain_model(model)
    recorded = dict(groups.get("constant_data", {}).items())
    observed = groups.get("observed_data", xr.Dataset())
    for rv in model.observed_RVs:
        if rv.name in observed and model.rvs_to_values[rv] in model.data_vars:
            recorded[model.rvs_to_values[rv].name] = observed[rv.name]
    data = {
        x: np.asarray(recorded[x.name], x.dtype).reshape(recorded[x.name].shape[: x.ndim])
        for x in data_variables(model.data_vars)
        if x.name in recorded
    }
    if all(np.array_equal(x.get_value(), value) for x, value in data.items()):
        return model
    sizes = {dim: size for group in groups.values() for dim, size in group.sizes.items()}
    data |= {x: np.array(sizes[dim]) for dim, x in model.dim_lengths.items() if dim in sizes}
    return rebuilt(model, data)

"""Copy a model, with other priors or with the data that it had earlier."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Chain, Ordered
from pymc.logprob.transforms import IntervalTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import data_variables
from pymc_cc._model.distributions.priors import added_transforms
from pymc_cc._model.pymc_internals import default_transform
from pymc_cc._model.reading.labelled import plain_model
from pymc_cc._model.reading.variables import StartingValues

_SAMPLED = ("posterior", "constant_data", "observed_data")  # predictions may have other lengths


def with_shape(dist: Variable, shape: tuple[int, ...]) -> Variable:
    """Repeat a distribution, or a fixed value, over the elements of a variable."""
    if isinstance(dist, Constant):
        return pt.constant(np.broadcast_to(dist.data, shape).copy())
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


def _transform_for(new: Variable, old: Variable, transform: Any) -> Any:
    """Give a new prior its own transform, and keep the order or the bounds that the user added."""
    added, own = added_transforms(old, transform), default_transform(new)
    # On a bounded prior, another map onto the same support was no constraint.
    was_bounded = default_transform(old) is not None
    orders = [x for x in added if isinstance(x, Ordered) and (was_bounded or not x.positive)]
    others = [x for x in added if x not in orders]
    bounds = [x for x in others if not was_bounded or isinstance(x, IntervalTransform)]
    chain = bounds or ([] if own is None else [own])
    chain += [Ordered(ascending=x.ascending) for x in orders]
    return Chain(chain) if len(chain) > 1 else next(iter(chain), None)


def _start_for(new: Variable, transform: Any, old_start: np.ndarray, model: Any) -> Any:
    """Start where the old prior did, if the new one allows it: the children are valid there."""
    value_of, start = StartingValues(model), pt.constant(old_start.astype(new.dtype))
    is_inside = np.isfinite(value_of(pm.logp(new, start, warn_rvs=False))).all()
    if transform is None:
        return start.data if is_inside else None
    unconstrained = value_of(transform.forward(start, *new.owner.inputs))
    if is_inside and np.isfinite(unconstrained).all():
        return start.data
    if not added_transforms(new, transform):
        return None
    return value_of(transform.backward(pt.zeros(unconstrained.shape), *new.owner.inputs))


def rebuilt(
    model: Any, data: Mapping[Variable, Any], priors: Mapping[Variable, Variable] | None = None
) -> Any:
    """Return a new model.

    ``data`` holds values for shared variables. ``priors`` holds new distributions for free
    variables, or constants that take their place.
    """
    copier, old_start = _Copier(priors or {}), StartingValues(model)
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
        for rv in _in_order(list(dict.fromkeys(model.basic_RVs)), copier):
            if isinstance(copier(rv), Constant):
                continue
            options = {"dims": model.named_vars_to_dims.get(rv.name)}
            if rv in model.observed_RVs:
                options["observed"] = copier(model.rvs_to_values[rv])
            elif rv in copier.priors:
                transform = _transform_for(copier(rv), rv, model.rvs_to_transforms[rv])
                options["default_transform"] = transform
                options["initval"] = _start_for(copier(rv), transform, old_start(rv), new)
            else:
                options["default_transform"] = model.rvs_to_transforms[rv]
                options["initval"] = model.rvs_to_initial_values[rv]
            new.register_rv(copier(rv), rv.name, **options)
        for x in model.potentials:
            pm.Potential(x.name, copier(x).copy(), dims=model.named_vars_to_dims.get(x.name))
        for x in model.deterministics:
            pm.Deterministic(x.name, copier(x), dims=model.named_vars_to_dims.get(x.name))
    return new


def _is_unchanged(model: Any, container: Variable, recorded: xr.DataArray) -> bool:
    """Compare data with their record, in a result that may have been sorted or subset since.

    Fewer labels mean a subset only along a dim of an index. Along another, they mean that rows
    were added for a forecast.
    """
    current = container.get_value()
    if np.array_equal(current, _as_array(container, recorded)):
        return True
    discrete = [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]
    index_dims = {dim for name in discrete for dim in model.named_vars_to_dims.get(name, ())}
    for axis, dim in enumerate(recorded.dims[: current.ndim]):
        labels = pd.Index(list(model.coords.get(dim) or ()))
        if dim in recorded.indexes and labels.is_unique and len(labels) == current.shape[axis]:
            places = labels.get_indexer(recorded.indexes[dim])
            if (places >= 0).all() and (len(places) == len(labels) or dim in index_dims):
                current = current.take(places, axis)
    return np.array_equal(current, _as_array(container, recorded))


def _as_array(container: Variable, recorded: xr.DataArray) -> np.ndarray:
    return np.asarray(recorded, container.dtype).reshape(recorded.shape[: container.ndim])


def as_sampled(model: Any, groups: Mapping[str, xr.Dataset]) -> Any:
    """Return the model, or a copy with a result's data if ``pm.set_data`` has changed them."""
    model = plain_model(model)
    recorded = dict(groups.get("constant_data", {}).items())
    observed = groups.get("observed_data", xr.Dataset())
    for rv in model.observed_RVs:
        if rv.name in observed and model.rvs_to_values[rv] in model.data_vars:
            recorded[model.rvs_to_values[rv].name] = observed[rv.name]
    containers = [x for x in data_variables(model.data_vars) if x.name in recorded]
    if all(_is_unchanged(model, x, recorded[x.name]) for x in containers):
        return model
    data = {x: _as_array(x, recorded[x.name]) for x in containers}
    sampled = [groups[name] for name in _SAMPLED if name in groups]
    sizes = {dim: size for group in sampled for dim, size in group.sizes.items()}
    data |= {x: np.array(sizes[dim]) for dim, x in model.dim_lengths.items() if dim in sizes}
    return rebuilt(model, data)

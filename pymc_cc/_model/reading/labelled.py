"""Copy a model that is written with ``pymc.dims`` as one of plain tensors.

The copy has the same names, the same values in unconstrained space and the same data containers,
so the rest of the package need not know about labelled axes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType, RandomType
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_cc._graph import (
    as_plain,
    flatten_graph,
    has_dims,
    inline,
    is_op,
    rebuild,
    reference_values,
    without_dims,
)
from pymc_cc._model.pymc_internals import default_transform


def _labelled_like(original: Variable, plain: Variable) -> Variable:
    if not has_dims(original):
        return plain
    # Importing it changes PyTensor's rewrites, so that is left to models that use it.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(plain, dims=original.dims)


def _in_order_of(rv: Variable, x: Variable) -> Variable:
    """Lay a log density out as PyMC expects: a multivariate one lacks the last axes."""
    leading = rv.dims[: x.ndim]
    return x.transpose(*leading).values if set(leading) == set(x.dims) else x.values.sum()


class _PlainTransform(Transform):
    """A transform of ``pymc.dims``, for plain tensors."""

    def __init__(self, rv: Variable, transform: Any):
        self._like, self._transform, self.name = rv.type(), transform, transform.name

    def _apply(self, method: Any, value: Variable) -> Variable:
        return _in_order_of(self._like, method(_labelled_like(self._like, value)))

    def forward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.forward, value)

    def backward(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.backward, value)

    def log_jac_det(self, value: Variable, *inputs: Variable) -> Variable:
        return self._apply(self._transform.log_jac_det, value)


def _plain_transform(rv: Variable, transform: Any, copy: Variable, shape: tuple) -> Any:
    """Use PyMC's default if it is the same map: it is known not to cut the prior."""
    if transform is None or not has_dims(rv):
        return transform
    own, default = _PlainTransform(rv, transform), default_transform(copy)
    if default is None or default.name != own.name:
        return own
    point = pt.constant(np.random.default_rng(0).normal(size=shape))
    images = flatten_graph([t.backward(point, *copy.owner.inputs) for t in (own, default)])
    if not all(isinstance(x, Constant) for x in graph_inputs(images)):
        return own
    found, usual = reference_values(images, {})
    return default if found.shape == usual.shape and np.allclose(found, usual) else own


def _as_distribution(x: Variable) -> Variable | None:
    """Return ``x`` as the direct output of a distribution, if it is one or is one transposed."""
    node = x.owner
    if isinstance(node.op, RandomVariable | SymbolicRandomVariable):
        return x
    if not (is_op(node, DimShuffle) and node.op.is_transpose):
        return None
    draw = node.inputs[0].owner
    if not isinstance(draw.op, RandomVariable):
        return None
    n_batch, order = x.ndim - draw.op.ndim_supp, list(node.op.new_order)
    if order[n_batch:] != list(range(n_batch, x.ndim)):
        return None
    rng, size, *parameters = draw.inputs
    parameters = [p.transpose(*order[:n_batch], *range(n_batch, p.ndim)) for p in parameters]
    if isinstance(size.type, pt.TensorType):
        size = pt.stack([size[axis] for axis in order[:n_batch]])
    return draw.op.make_node(rng, size, *parameters).outputs[1]


def _is_labelled(x: Variable) -> bool:
    is_generator = isinstance(x.type, RandomType)
    return has_dims(x) or (is_generator and not isinstance(x.type, RandomGeneratorType))


def _with_plain_generator(node: Any) -> Sequence[Variable]:
    is_cast = len(node.inputs) == 1 and isinstance(node.outputs[0].type, RandomGeneratorType)
    return [pytensor.shared(np.random.default_rng())] if is_cast else node.outputs


class _Copier:
    """Makes the plain copies of a model's variables. Parents must be copied first."""

    def __init__(self) -> None:
        self.copies: dict[Variable, Variable] = {}

    def of(self, x: Variable) -> Variable:
        """Return the copy of a variable that is not one of the model's distributions."""
        self._copy_plain_ancestors(x)
        if has_dims(x) and x not in self.copies:
            return self._lowered(x)
        return self.copies.get(x, x)

    def data(self, x: Variable) -> Variable:
        """Return a plain view of a data container, which follows ``pm.set_data``."""
        if has_dims(x) and x not in self.copies:
            if isinstance(x, SharedVariable):
                plain_type = pt.TensorType(x.type.dtype, x.type.shape)
                self.copies[x] = TensorSharedVariable(plain_type, None, None, container=x.container)
                self.copies[x].name = x.name
            else:
                self.copies[x] = pt.constant(x.data)
        return self.copies.get(x, x)

    def _copy_plain_ancestors(self, x: Variable) -> None:
        for root in filter(has_dims, graph_inputs([x])):
            self.data(root)
        for node in toposort([x], blockers=list(self.copies)):
            if any(map(_is_labelled, node.outputs)):
                continue
            if any(map(_is_labelled, node.inputs)):
                self.copies.update({y: self._lowered(y) for y in node.outputs})
            else:
                inputs = [self.copies.get(y, y) for y in node.inputs]
                copy = node.clone_with_new_inputs(inputs, strict=False)
                self.copies.update(zip(node.outputs, copy.outputs))

    def _detached(self, x: Variable) -> tuple[Variable, dict[Variable, Variable]]:
        """Cut a labelled graph off where copies exist. Return it, and what its inputs stand for."""
        blockers = [y for y in self.copies if y is not x]
        replaced, meaning = {}, {}
        for y in ancestors([x], blockers):
            copy = self.copies.get(y, y)
            if y is x or (y not in self.copies and not isinstance(y, pt.TensorVariable)):
                continue
            if not isinstance(copy, Constant):
                meaning[stand_in := copy.type()] = copy
                copy = stand_in
            replaced[y] = _labelled_like(y, copy)
        return rebuild([x], replaced)[0], meaning

    def _lowered(self, x: Variable) -> Variable:
        detached, meaning = self._detached(x)
        return rebuild(without_dims([detached]), meaning, _with_plain_generator)[0]

    def distribution(self, rv: Variable, start: Any) -> Variable:
        """Copy one of the model's distributions. ``start`` gives a point in its support."""
        copy = self.of(rv)
        if has_dims(rv):
            found = _as_distribution(copy)
            copy = self._custom(rv, start()) if found is None else found
        self.copies[rv] = copy
        return copy

    def _custom(self, rv: Variable, start: np.ndarray) -> Variable:
        """Wrap a distribution with no plain equal, such as a censored one, with its own density."""
        detached, meaning = self._detached(rv)
        value = pt.tensor(dtype=rv.dtype, shape=(None,) * rv.ndim)
        log_density = _in_order_of(rv, pm.logp(detached, _labelled_like(rv, value)))
        (log_density,) = without_dims(rebuild([log_density], {}))
        (draw,) = without_dims(rebuild([as_plain(detached)], {}, inline))

        def dist(*arguments: Variable) -> Variable:
            return rebuild([draw], dict(zip(meaning, arguments)), _with_plain_generator)[0]

        def logp(x: Variable, *parameters: Variable) -> Variable:
            return rebuild([log_density], {value: x, **dict(zip(meaning, parameters))})[0]

        def core(name: str, x: Variable) -> str:
            return f"({','.join(f'{name}_{axis}' for axis in range(x.ndim))})"

        cores = ",".join(core(f"p{i}", x) for i, x in enumerate(meaning))
        return pm.CustomDist.dist(
            *meaning.values(),
            dist=dist,
            logp=logp,
            support_point=lambda *_: pt.constant(start),
            signature=f"{cores}->{core('x', rv)}",
            dtype=rv.dtype,
        )


class _PlainModel(pm.Model):
    """The plain copy of a model. ``stand_ins`` maps the original's variables to its own."""

    stand_ins: dict[Variable, Variable]


def _value_at_start(model: Any, rv: Variable, start: dict) -> np.ndarray:
    point = {x: start[x.name] for x in model.value_vars}
    return reference_values(model.replace_rvs_by_values([rv]), point)[0]


def plain_model(model: Any) -> Any:
    """Return the model itself if it has no labelled axes, and otherwise its plain copy."""
    observations = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    if not any(map(has_dims, ancestors([*model.named_vars.values(), *observations]))):
        return model
    start, copier, dims = model.initial_point(random_seed=0), _Copier(), model.named_vars_to_dims
    with _PlainModel(model=None) as plain:
        for dim, labels in model.coords.items():
            plain.add_coord(dim, labels, length=model.dim_lengths[dim])
        for x in model.data_vars:
            plain.register_data_var(copier.data(x), dims.get(x.name))
        # In the order of their definition, which puts parents first.
        for rv in (x for x in model.named_vars.values() if x in model.basic_RVs):
            copy = copier.distribution(rv, lambda rv=rv: _value_at_start(model, rv, start))
            value = model.rvs_to_values[rv]
            if rv in model.observed_RVs:
                plain.register_rv(copy, rv.name, observed=copier.of(value), dims=dims.get(rv.name))
                continue
            transform, initval = model.rvs_to_transforms[rv], model.rvs_to_initial_values[rv]
            plain.register_rv(
                copy,
                rv.name,
                dims=dims.get(rv.name),
                default_transform=_plain_transform(rv, transform, copy, start[value.name].shape),
                initval=copier.of(initval) if isinstance(initval, Variable) else initval,
            )
        for x in model.potentials:
            pm.Potential(x.name, copier.of(x).copy(), dims=dims.get(x.name))
        for x in model.deterministics:
            pm.Deterministic(x.name, copier.of(x), dims=dims.get(x.name))
    plain.stand_ins = {rv: _labelled_like(rv, copier.copies[rv]) for rv in model.basic_RVs}
    return plain


def in_terms_of(model: Any, outputs: Sequence[Variable]) -> list[Variable]:
    """Let the user's graphs read a plain copy's variables in the place of the original's."""
    stand_ins = model.stand_ins if isinstance(model, _PlainModel) else {}
    if not stand_ins or stand_ins.keys().isdisjoint(ancestors(outputs)):
        return list(outputs)
    return rebuild(outputs, stand_ins)

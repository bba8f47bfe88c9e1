"""The variables that one step moves: the index, and the continuous block that jumps with it."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import generator_rows
from pymc_cc._model.graph import ModelGraph, Parameter, PointFunction, Values
from pymc_cc._model.index import Index, slices_of
from pymc_cc._numerics import Array, Shared


def _representable(parameter: Parameter) -> float:
    """Bound unconstrained prior draws, so that densities and gradients there stay finite."""
    single = parameter.initial.dtype == np.float32
    if parameter.transform_name in ("", "zerosum"):
        return 1e12 if single else 1e100
    if parameter.transform_name == "log":
        return 15.0 if single else 100.0
    return 12.0 if single else 30.0


class Scale(Shared):
    """One variable's maps between its own scale and unconstrained space, and its prior."""

    def __init__(self, graph: ModelGraph, parameter: Parameter):
        self.graph, self.parameter = graph, parameter

    def _function(self, outputs: list[Variable], extra: Sequence[Variable] = ()) -> PointFunction:
        return PointFunction(self.graph, self.graph.flatten(outputs), extra)

    @cached_property
    def _prior(self) -> Variable:
        """A copy of the variable whose parents are replaced by their values."""
        rv = self.parameter.rv
        inputs = list(rv.owner.inputs)
        tensors = [i for i, x in enumerate(inputs) if hasattr(x.type, "dtype")]
        for i, x in zip(tensors, self.graph.in_values([inputs[i] for i in tensors])):
            inputs[i] = x
        return rv.owner.clone_with_new_inputs(inputs, strict=False).outputs[rv.index]

    def _forward(self, natural: Variable) -> Variable:
        transform = self.parameter.transform
        return (
            natural if transform is None else transform.forward(natural, *self._prior.owner.inputs)
        )

    @cached_property
    def natural(self) -> PointFunction:
        """The variable on its own scale."""
        return self._function(self.graph.in_values([self.parameter.rv]))

    @cached_property
    def unconstrained(self) -> PointFunction:
        """The inverse of `natural`; its extra input is the value on the variable's own scale."""
        natural = self.parameter.rv.type()
        return self._function([self._forward(natural)], [natural])

    @cached_property
    def log_jacobian(self) -> PointFunction:
        """What turns a density on the variable's own scale into one in unconstrained space."""
        value, transform = self.parameter.value, self.parameter.transform
        if transform is None:
            return self._function([pt.zeros(())])
        return self._function([transform.log_jac_det(value, *self._prior.owner.inputs)])

    @cached_property
    def _draw(self) -> PointFunction:
        return self._function([self._forward(self._prior)])

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """Bounds on prior draws, widened for a prior that lies near or beyond the usual ones."""
        limit, centre = _representable(self.parameter), self.parameter.initial
        return np.minimum(-limit, centre - limit / 2), np.maximum(limit, centre + limit / 2)

    def draw_prior(self, values: Values, rng: np.random.Generator, n_rows: int) -> Array:
        """Draw unconstrained values given the parents in ``values``."""
        (draws,) = self._draw(values, generator_rows(rng, n_rows))
        low, high = self._limits
        return np.fmax(np.minimum(draws, high), low)


class Space(Shared):
    """The index ``m`` and the flat unconstrained vector ``z``, with rows as batches.

    Attributes
    ----------
    context : dict
        The current values of the variables that other steps move and that matter to this one.
    """

    def __init__(self, graph: ModelGraph, index: Index, names: Collection[str]):
        self.graph, self.index = graph, index
        self.parameters = [p for name, p in graph.parameters.items() if name in names]
        self.names, self.slices = [p.name for p in self.parameters], slices_of(self.parameters)
        self.initial = self.flatten({p.name: p.initial for p in self.parameters}, float)
        self.dim = len(self.initial)
        self.drawable = self.flatten({p.name: p.drawable for p in self.parameters}, bool)
        self.transformed = self.mask_of(
            [p.name for p in self.parameters if p.transform is not None]
        )
        self.scales = {name: Scale(graph, p) for name, p in graph.parameters.items()}
        owned = {*index.names, *self.names}
        # A term that only other steps' variables enter is a constant to this one.
        self.terms = [name for name, read in graph.reads.items() if read & owned or not read]
        self.context: Values = {}
        self.watch(set().union(*(graph.reads[name] for name in self.terms)))
        for name in self.names:
            self.watch(graph.names_in(graph.in_values(list(map(self._rv, graph.parents(name))))))

    def _rv(self, name: str) -> Variable:
        return self.graph.parameters[name].rv

    def watch(self, names: Collection[str]) -> None:
        """Add other steps' variables to the context."""
        owned, initial = {*self.index.names, *self.names}, self.graph.initial_values()
        wanted = {*names, *self.context} - owned
        self.context = {name: value for name, value in initial.items() if name in wanted}

    def flatten(self, arrays: dict, dtype: type) -> Array:
        """Join one array, or one scalar, for each variable into a flat vector."""
        parts = [np.broadcast_to(arrays[p.name], p.shape).ravel() for p in self.parameters]
        return np.concatenate([np.zeros(0), *parts]).astype(dtype)

    def mask_of(self, names: Collection[str]) -> Array:
        """Mark the coordinates of some variables."""
        return self.flatten({name: name in names for name in self.names}, bool)

    def names_of(self, mask: Array) -> list[str]:
        """Name the variables that have a marked coordinate."""
        return [name for name, place in self.slices.items() if mask[place].any()]

    def values(self, m: Array, z: Array) -> Values:
        """Split rows of ``m`` and ``z`` into the model's variables, and add the context."""
        values = self.context | self.index.values(m)
        for p in self.parameters:
            values[p.name] = z[:, self.slices[p.name]].reshape(len(z), *p.shape)
        return values

    def used(self, m: Array, forced: Collection[str] = ()) -> Array:
        """Mark the coordinates that are not proven unused under one index value."""
        droppable = {p.name for p in self.parameters if p.drawable} - set(forced)
        usage = self.graph.usage(self.index.values(m[None]), droppable)
        return self.flatten(usage, bool) | ~self.mask_of(droppable)

    def draw_prior(self, m: Array, z: Array, drawn: Array, rng: np.random.Generator) -> None:
        """Overwrite the marked coordinates of ``z`` with prior draws, parents before children."""
        if not drawn.any():
            return
        values = self.values(m, z)
        for name, place in self.slices.items():
            if (mask := drawn[..., place]).any():
                draws = self.scales[name].draw_prior(values, rng, len(z))
                np.copyto(z[:, place], draws.reshape(len(draws), -1), where=mask)
                values[name] = z[:, place].reshape(values[name].shape)

    def to_natural(self, m: Array, z: Array, names: Collection[str]) -> Values:
        """Return some variables on their own scales."""
        values = self.values(m, z)
        return {name: self.scales[name].natural(values)[0] for name in names}

    def from_natural(self, m: Array, z: Array, natural: Values) -> Array:
        """Return a copy of ``z`` with some variables set on their own scales: NaN if outside."""
        z = np.array(np.broadcast_to(z, (max(map(len, [z, *natural.values()])), self.dim)))
        for name, place in self.slices.items():
            if name in natural:
                (value,) = self.scales[name].unconstrained(self.values(m, z), natural[name])
                z[:, place] = value.reshape(len(value), -1)
        return z

    def spread_terms(self, terms: Values) -> Array:
        """Lay log-density terms out over the coordinates, each on the first one that it covers."""
        flat = np.zeros((max(map(len, terms.values()), default=1), self.dim))
        for name, term in terms.items():
            term, place = term.reshape(len(term), -1), self.slices[name]
            flat[:, place.start : place.stop : (place.stop - place.start) // term.shape[1]] = term
        return flat

    def log_jacobian(self, m: Array, z: Array, names: Collection[str]) -> Array:
        """Return `Scale.log_jacobian` of some variables, laid out by `spread_terms`."""
        values = self.values(m, z)
        return self.spread_terms(
            {name: self.scales[name].log_jacobian(values)[0] for name in names}
        )

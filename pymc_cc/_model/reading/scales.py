"""One variable's maps between its own scale and unconstrained space, and draws from its prior."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import generator_rows
from pymc_cc._model.distributions.tails import transformed_draw
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.variables import ModelVariables, Parameter, Values, links, wrapped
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

    def __init__(self, graph: ModelVariables, parameter: Parameter):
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
        parameter = self.parameter
        if parameter.transform is None:
            return natural
        value = parameter.transform.forward(natural, *self._prior.owner.inputs)
        return wrapped(value, parameter.centre) if parameter.is_angle else value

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
    def prior_parameters(self) -> PointFunction:
        """The real parameters of the prior."""
        inputs = self._prior.owner.inputs
        return self._function(
            [x for x in inputs if getattr(x.type, "dtype", "").startswith("float")]
        )

    @cached_property
    def _draw(self) -> PointFunction:
        return self._function([self._forward(self._prior)])

    @cached_property
    def _draw_unclipped(self) -> PointFunction:
        parameter, prior = self.parameter, self._prior
        if parameter.transform is None:
            return self._draw
        first, *others = links(parameter.transform)
        value = transformed_draw(prior, first, parameter.shape)
        for link in others:
            value = link.forward(value, *prior.owner.inputs)
        # A draw that was rounded onto a bound is inside it.
        value = pt.switch(pt.isinf(value), pt.sign(value) * _representable(parameter), value)
        return self._function([wrapped(value, parameter.centre) if parameter.is_angle else value])

    def draw_unclipped(self, values: Values, rng: np.random.Generator, n_rows: int) -> Array:
        """Like `draw_prior`, but with no ties in the tails, and NaN where a transform cuts."""
        return self._draw_unclipped(values, generator_rows(rng, n_rows))[0]

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """Bounds on prior draws, widened for a prior that lies near or beyond the usual ones."""
        limit, centre = _representable(self.parameter), self.parameter.initial
        return np.minimum(-limit, centre - limit / 2), np.maximum(limit, centre + limit / 2)

    def draw_prior(self, values: Values, rng: np.random.Generator, n_rows: int) -> Array:
        """Draw unconstrained values given the parents in ``values``."""
        (draws,) = self._draw(values, generator_rows(rng, n_rows))
        if self.parameter.discrete:
            return draws
        low, high = self._limits
        return np.fmax(np.minimum(draws, high), low)

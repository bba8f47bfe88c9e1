"""Graphs of a model's variables, as functions of batches of points."""

from collections.abc import Mapping, Sequence

from pytensor.graph.basic import Variable

from pymc_cc._graph import BatchFunction
from pymc_cc._model.reading.variables import ModelVariables, Values
from pymc_cc._numerics import Array, Shared


class PointFunction(Shared):
    """A batched function of a model's free variables and, optionally, of further inputs."""

    def __init__(
        self,
        graph: ModelVariables,
        outputs: Sequence[Variable],
        extra: Sequence[Variable] = (),
        bound: Mapping[Variable, Array] | None = None,
    ):
        read, bound = graph.names_in(outputs), bound or {}
        parameters = [p for name, p in graph.parameters.items() if name in read]
        self.names = [p.name for p in parameters if p.value not in bound]
        inputs = [graph.parameters[name].value for name in self.names]
        gates = [p.value for p in parameters if p.discrete]
        self.function = BatchFunction([*inputs, *extra], outputs, gates, bound)

    @property
    def cost(self) -> int:
        """Work for one row, in operations on one element. Known after the first call."""
        return self.function.cost

    def __call__(self, values: Values, *extra: Array) -> list[Array]:
        return self.function(*[values[name] for name in self.names], *extra)

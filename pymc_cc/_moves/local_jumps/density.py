"""The density that the walk follows: the target's, without the unused components' priors."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import VectorFunction, evaluate_all, trimmed
from pymc_cc._model import vector_of, with_inputs
from pymc_cc._moves.kind import Unsuitable
from pymc_cc._moves.local_jumps.components import Components, lowest_values, possible_points
from pymc_cc._moves.local_jumps.counted import CountedTarget
from pymc_cc._numerics import Array, Generator


class WalkDensity:
    """A function of one vector: ``z``, then the index, then the conditioning variables.

    It skips the unused components if that changes nothing.
    """

    def __init__(self, target: CountedTarget, components: Components, rng: Generator):
        self.target, self.components = target, components
        vector, logp = self._graph()
        start = self.vector(target.index.initial[0], target.space.initial)
        values = evaluate_all([logp], {vector: start})
        m = vector[target.space.dim].astype("int64")
        (short,) = trimmed([logp], values, {n: m + x for n, x in components.lengths.items()})
        examples = np.array(self._examples(rng))
        expected = np.array([self._interpreted(x) for x in examples])
        functions = (VectorFunction(vector, x) for x in (short, logp))
        if (found := next((x for x in functions if x.gives(expected, examples)), None)) is None:
            raise Unsuitable("Numba cannot compile the model's density.")
        self._function = found

    def vector(self, m: int, z: Array) -> Array:
        """Return that vector for a state, with its unused components at their initial values."""
        z = np.where(self.components.unused(m), self.target.space.initial, z)
        return self.target.with_context(np.append(z, m))

    def _graph(self) -> tuple[Variable, Variable]:
        target, components = self.target, self.components
        names = [*target.space.names, *target.index.names, *target.context]
        vector, inputs = vector_of(target.graph, names)
        count = pt.clip(vector[target.space.dim] + components.offset, 0, components.capacity)
        for flag, rank in zip(target.sum.flags, target.sum.flag_values(components.rank[None])):
            inputs[flag] = pt.gt(rank[0], count)
        return vector, *with_inputs(target.graph, [target.sum.total], inputs)

    def _examples(self, rng: Generator) -> list[Array]:
        values = lowest_values(self.target.index, self.components.capacity + 1)
        return [
            self.vector(m[0], z.clip(self.target.lower, self.target.upper - 1))
            for m in (*values[:3], values[len(values) // 2])
            for z in possible_points(self.target, m, rng)
        ]

    def _interpreted(self, x: Array) -> float:
        m, z = int(x[self.target.space.dim]), x[: self.target.space.dim]
        unused = self.components.unused(m)
        return float(self.target.log_density(np.array([[m]]), z[None], unused[None])[0])

    @property
    def function(self) -> Callable[[Array], float]:
        """The compiled function."""
        return self._function.compiled

"""Rejection sampling of truncated distributions, such as a hurdle's counts, for a whole batch.

PyMC's own loop draws every element again until the last is in bounds. Its length differs from one
posterior draw to the next, so it would have to be run for each of them.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Apply, Variable
from pytensor.scan.op import Scan
from pytensor.tensor.random.op import RandomVariable

from pymc_cc._graph import is_op
from pymc_cc._numerics import Array, Generator


class _ByRejection(RandomVariable):
    """A scalar distribution, whose last two parameters are its bounds."""

    __props__ = (*RandomVariable.__props__, "base", "max_rounds")

    def __init__(self, base: RandomVariable, max_rounds: int):
        self.base, self.max_rounds = base, max_rounds
        signature = ",".join(["()"] * (len(base.ndims_params) + 2)) + "->()"
        super().__init__(name="truncated", signature=signature, dtype=base.dtype)

    def rng_fn(self, rng: Generator, *arguments: Any) -> Array:
        *parameters, size = arguments
        shape = np.broadcast_shapes(*map(np.shape, parameters)) if size is None else tuple(size)
        *parameters, lower, upper = (np.broadcast_to(x, shape).ravel() for x in parameters)
        draws, left = np.zeros(len(lower), self.dtype), np.arange(len(lower))
        for _ in range(self.max_rounds):
            draws[left] = self.base.rng_fn(rng, *(x[left] for x in parameters), left.shape)
            left = left[(draws[left] < lower[left]) | (draws[left] > upper[left])]
            if not len(left):
                return draws.reshape(shape)
        raise RuntimeError(
            f"A truncated distribution gave no value within its bounds in {self.max_rounds} tries."
        )


def with_batched_truncation(node: Apply) -> Sequence[Variable]:
    """Return a node's outputs, or those of a like node if it truncates by a loop."""
    if not is_op(node, TruncatedRV):
        return node.outputs
    base = node.op.base_rv_op
    loops = any(isinstance(x.op, Scan) for x in node.op.fgraph.apply_nodes)
    if not (loops and isinstance(base, RandomVariable)) or any(base.ndims_params):
        return node.outputs
    next_rng, draws = _ByRejection(base, node.op.max_n_steps).make_node(*node.inputs).outputs
    return [draws if x is node.default_output() else next_rng for x in node.outputs]

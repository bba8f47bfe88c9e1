"""Random variables. The generator comes as a batch, whose length is the number of draws."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.tensor.random.basic import CategoricalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_cc._graph.rows import NotBatchable, or_row_by_row, pad_left, single, wide_dtype
from pymc_cc._graph.rules.registry import RULES, Known
from pymc_cc._numerics import Array


def _categorical(rng: np.random.Generator, p: Array, size: tuple[int, ...]) -> Array:
    """Give the draws that PyTensor would, without its Python loop over them."""
    return (p.cumsum(-1) < rng.uniform(size=size)[..., None]).sum(-1)


@RULES.register(RandomVariable)
def _random_variable(node: Apply, known: Known) -> Callable:
    op = node.op
    batch_ndim = node.outputs[1].ndim - op.ndim_supp

    is_numpys = type(op).rng_fn is RandomVariable.rng_fn and not any(op.ndims_params)
    rng_fn: Callable = _categorical if isinstance(op, CategoricalRV) else op.rng_fn
    dtype = wide_dtype(op.dtype)

    def draw(rngs: Array, size: Array, *parameters: Array) -> tuple[Array, Array]:
        padded = [pad_left(p, batch_ndim + n) for p, n in zip(parameters, op.ndims_params)]
        if batch_ndim == 0:
            shape: tuple = ()
        elif size.dtype == object:  # the size is None
            shape = np.broadcast_shapes(*(p.shape[1 : batch_ndim + 1] for p in padded))
        else:
            shape = tuple(single(size))
        if is_numpys:
            # NumPy checks plain numbers ten times as fast as arrays, and gives the same draws.
            padded = [p.item() if p.size == 1 else p for p in padded]
        try:
            draws = rng_fn(rngs[0], *padded, (len(rngs), *shape))
        except (ValueError, np.linalg.LinAlgError):
            # Some row has invalid parameters.
            raise NotBatchable from None
        return rngs, np.asarray(draws, dtype)

    return or_row_by_row(node, draw)

"""The summed-out density and its gradient, compiled for runs that live on NUTS.

On a small model NumPy's cost for each call is nearly all of a gradient's. Numba's time grows with
the graph, so that is made lean first. The result only proposes, and need not be exact.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable

from pymc_cc._display import logger
from pymc_cc._graph import (
    TAKE_OPS,
    VectorFunction,
    addends,
    evaluate_all,
    gradients,
    is_op,
    is_scalar_op,
    rebuild,
    specialised,
)
from pymc_cc._model import Marginal, vector_of, with_inputs
from pymc_cc._numerics import Array

_MAX_VALUES = 10  # each adds a copy of the model to what is compiled
_MAX_COST = 4_000_000  # operations; beyond this NumPy's loops are about as fast

_Point = Mapping[Variable, Array]


def _value(x: Variable, point: _Point) -> Array:
    return evaluate_all([x], point)[x][0]


def _is_idle_check(term: Variable, point: _Point) -> bool:
    """Tell whether a term can only be zero or impossible, and is zero at the point."""
    if not is_scalar_op(term.owner, ps.Switch):
        return False
    branches = term.owner.inputs[1:]
    are_fixed = all(
        isinstance(x, Constant) and np.isin(x.data, [0, -np.inf]).all() for x in branches
    )
    return are_fixed and not _value(term, point).any()


def _with_flat_lookups(outputs: Sequence[Variable], point: _Point) -> list[Variable]:
    """Turn each run of indexing by constants into one look-up in a flat array."""
    looked_up: dict[Variable, tuple[Variable, Array]] = {}

    def flattened(node: Apply) -> Sequence[Variable]:
        if not is_op(node, *TAKE_OPS) or not all(isinstance(x, Constant) for x in node.inputs[1:]):
            return node.outputs
        array, *indices = node.inputs
        if array in looked_up:
            flat, places = looked_up[array]
        else:
            value = _value(array, point)
            flat, places = array.ravel(), np.arange(value.size).reshape(value.shape)
        places = _value(node.op.make_node(pt.constant(places), *indices).outputs[0], point)
        found = flat[places.ravel()].reshape(places.shape)
        looked_up[found] = flat, places
        return [found]

    return rebuild(outputs, {}, flattened)


def _summed_out(marginal: Marginal) -> Variable:
    """Write the marginal density of independent elements as one graph."""
    graph, index, single = marginal.target.graph, marginal.target.index, marginal.single
    point = {p.value: p.initial for p in graph.parameters.values()}
    gates = [p.value for p in graph.parameters.values() if p.discrete]
    parts, entries = [], []
    for row, m in enumerate(single.settings):
        values = index.values(m[None])
        bound = {p.value: values[p.name] for p in index.parameters}
        terms = specialised([x.term for x in single.terms], bound, gates)
        for term, labelled in zip(terms, single.terms):
            if not _is_idle_check(term, point):
                parts.append(term.ravel())
                entries.append(row * index.size + labelled.groups)
    filled = pt.constant(marginal.ruled_out.ravel())[np.concatenate(entries)].inc(
        pt.concatenate(parts)
    )
    total = pt.logsumexp(filled.reshape(marginal.ruled_out.shape), 0).sum()
    rest = [part for x in marginal.rest.terms for part in addends(x.term)]
    rest = [x.sum() for x in specialised(rest, bound, gates) if not _is_idle_check(x, point)]
    return _with_flat_lookups([pt.add(0.0, total, *rest)], point)[0]


def compiled_density(marginal: Marginal, examples: Array) -> VectorFunction | None:
    """Return the log density and gradient, as a function of ``z`` and the conditioning variables.

    There is none if it would not pay, or does not agree with the marginal at some rows.
    """
    target, graph = marginal.target, marginal.target.graph
    if marginal.forest.pair_terms or marginal.width > _MAX_VALUES or marginal.cost > _MAX_COST:
        return None
    if not (marginal.single.terms and marginal.is_differentiable()):
        return None
    total = _summed_out(marginal)
    if not (grads := gradients(total, [p.value for p in target.space.parameters])):
        return None
    vector, inputs = vector_of(graph, [*target.space.names, *target.context])
    joined = pt.concatenate([x.ravel() for x in (total, *grads)])
    logger.info("Compiling a gradient, which can take a minute unless it is in the cache.")
    function = VectorFunction(vector, *with_inputs(graph, [joined], inputs))
    arguments = np.array([target.with_context(z) for z in examples])
    expected = np.column_stack([marginal.log_density(examples), marginal.exact_gradient(examples)])
    return function if function.gives(expected, arguments) else None

"""A compiled gradient of the summed-out density, for runs that live on Hamiltonian moves.

On a small model NumPy's cost for each call is nearly all of a gradient's. A wrong gradient could
cost only acceptance.
"""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import VectorFunction, gradients
from pymc_cc._model import Marginal, added_by_group, vector_of, with_inputs
from pymc_cc._numerics import Array

_MAX_VALUES = 10  # each adds a copy of the model to what is compiled
_MAX_COST = 400_000  # operations; beyond this NumPy's loops are about as fast


def _summed_out(marginal: Marginal) -> Variable:
    """Write the marginal density of independent elements as one graph."""
    graph, index, settings = marginal.target.graph, marginal.target.index, []
    for m in marginal.single.settings:
        values = index.values(m[None])
        settings.append({p.value: pt.constant(values[p.name][0]) for p in index.parameters})
    rows = [
        added_by_group(graph, marginal.single.terms, setting, pt.constant(start))
        for setting, start in zip(settings, marginal.ruled_out)
    ]
    rest = with_inputs(graph, [x.term for x in marginal.rest.terms], settings[0])
    return pt.add(0.0, pt.logsumexp(pt.stack(rows), 0).sum(), *rest)


def compiled_slope(marginal: Marginal, examples: Array) -> VectorFunction | None:
    """Return None if it would not pay, or does not agree with the marginal's own at some rows."""
    target, graph = marginal.target, marginal.target.graph
    if marginal.forest.pair_terms or marginal.width > _MAX_VALUES or marginal.cost > _MAX_COST:
        return None
    total = _summed_out(marginal)
    if not (parts := gradients(total, [p.value for p in target.space.parameters])):
        return None
    vector, inputs = vector_of(graph, [*target.space.names, *target.context])
    joined = pt.concatenate([x.ravel() for x in parts])
    slope = VectorFunction(vector, *with_inputs(graph, [joined], inputs))
    arguments = np.array([target.with_context(z) for z in examples])
    return slope if slope.gives(marginal.exact_gradient(examples), arguments) else None

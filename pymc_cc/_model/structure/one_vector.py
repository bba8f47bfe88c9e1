"""Express a model's graphs in one flat vector, which is what compiled loops pass around."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_cc._graph import rebuild, with_gates_written_out
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.reading.variables import slices_of
from pymc_cc._model.structure.group_sums import LabelledTerm


def with_inputs(
    graph: ModelGraph, outputs: Sequence[Variable], inputs: Mapping[Variable, Variable]
) -> list[Variable]:
    """Copy graphs with some inputs replaced. What an index switches off stays off."""
    gates = [p.value for p in graph.parameters.values() if p.discrete]
    typed = {old: old.type.filter_variable(new.astype(old.dtype)) for old, new in inputs.items()}
    return rebuild(with_gates_written_out(outputs, gates), typed)


def vector_of(graph: ModelGraph, names: Collection[str]) -> tuple[Variable, dict]:
    """Return a real vector, and the part of it that stands for each of some variables, in order.

    A discrete variable is the whole part of its coordinates.
    """
    parameters = [graph.parameters[name] for name in names]
    vector, parts = pt.dvector(shape=(sum(p.size for p in parameters),)), {}
    for p, place in zip(parameters, slices_of(parameters).values()):
        part = vector[place].reshape(p.shape) if p.shape else vector[place.start]
        parts[p.value] = pt.floor(part) if p.discrete else part
    return vector, parts


def added_by_group(
    graph: ModelGraph,
    terms: Sequence[LabelledTerm],
    inputs: Mapping[Variable, Variable],
    start: Variable,
) -> Variable:
    """Add each element of some terms to its group's element of ``start``, as `GroupSum` does."""
    total = start
    for (*_, groups), term in zip(terms, with_inputs(graph, [x.term for x in terms], inputs)):
        if np.array_equal(groups, np.arange(start.type.shape[0])):
            total = total + term.ravel()
        else:
            (labelled,) = np.nonzero(groups >= 0)
            total = total[groups[labelled]].inc(term.ravel()[labelled])
    return total

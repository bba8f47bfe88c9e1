"""Choose the continuous variables that jump with an index. Any choice gives a valid step."""

from collections.abc import Collection

import numpy as np

from pymc_cc._model.posterior.index import Index
from pymc_cc._model.reading.graph import ModelGraph
from pymc_cc._model.structure.groups import group_labels, label_terms
from pymc_cc._numerics import Array

_MAX_SHARED = 100  # coordinates that a move without a nested fit can carry along


def connected(graph: ModelGraph, index: Index) -> list[str]:
    """Name the continuous variables that the factor graph connects to the index."""
    reached, size = set(index.names), 0
    while len(reached) > size:
        size = len(reached)
        for name, read in graph.reads.items():
            # A prior that is constant in unconstrained space does not read its own variable.
            tied = read | ({name, *graph.parents(name)} if name in graph.parameters else set())
            if tied & reached:
                reached |= {other for other in tied if not graph.parameters[other].discrete}
    return [name for name in graph.parameters if name in reached and name not in index.names]


def usage_table(
    graph: ModelGraph, index: Index, configurations: Array, also_droppable: Collection[str] = ()
) -> dict[str, Array]:
    """For each continuous variable, mark the elements in use under each configuration."""
    droppable = graph.drawable | set(also_droppable)
    usages = [graph.usage(index.values(m[None]), droppable) for m in configurations]
    return {
        name: np.array([usage[name].ravel() for usage in usages])
        for name, p in graph.parameters.items()
        if not p.discrete
    }


def _switched(graph: ModelGraph, index: Index, usage: dict[str, Array]) -> set[str]:
    """Name the variables whose use or whose prior changes with the index."""
    return {
        name
        for name, used in usage.items()
        if (used != used[0]).any() or graph.parents(name) & set(index.names)
    }


def _switched_by_others(graph: ModelGraph, index: Index) -> set[str]:
    found: set[str] = set()
    for parameter in graph.parameters.values():
        if parameter.discrete and parameter.name not in index.names:
            try:
                other = Index(graph, [parameter])
            except ValueError:
                continue
            found |= _switched(graph, other, usage_table(graph, other, other.extreme_settings()))
    return found


def _tied(graph: ModelGraph, index: Index, switched: set[str]) -> set[str]:
    return set(connected(graph, index)) - (_switched_by_others(graph, index) - switched)


def tied_block(graph: ModelGraph, index: Index, configurations: Array) -> list[str]:
    """Take all that is connected to the index, less what only other indices switch."""
    names = set(connected(graph, index))
    if _switched_by_others(graph, index):
        names = _tied(
            graph, index, _switched(graph, index, usage_table(graph, index, configurations))
        )
    return [name for name in graph.parameters if name in names]


def _largest_shared(graph: ModelGraph, shared: set[str], switched: set[str]) -> set[str]:
    """Name the shared variables to leave to NUTS: the largest, each with its hyperparameters."""
    sizes = {name: graph.parameters[name].size for name in sorted(shared)}
    while sum(sizes.values()) > _MAX_SHARED:
        largest = max(sizes, key=sizes.__getitem__)
        for name in {largest, *(graph.parents(largest) - switched)}:
            sizes.pop(name, None)
    return shared - sizes.keys()


def choose_block(graph: ModelGraph, index: Index, configurations: Array) -> list[str]:
    """Take what `tied_block` does, less large shared blocks, which go to NUTS."""
    usage = usage_table(graph, index, configurations)
    switched = _switched(graph, index, usage)
    names = _tied(graph, index, switched)
    shared = {name for name in names if usage[name].all()}
    names -= _largest_shared(graph, shared, switched)
    return [name for name in graph.parameters if name in names]


def choose_local_block(graph: ModelGraph, index: Index) -> list[str] | None:
    """Take the variables with one part for each index element, if the pairs are independent."""
    if label_terms(graph, index, []) is None:
        return None
    names: list[str] = []
    for name in connected(graph, index):
        shaped = group_labels(index, graph.parameters[name]) is not None
        if shaped and label_terms(graph, index, [*names, name]) is not None:
            names.append(name)
        elif graph.parents(name) & set(index.names) and shaped:
            # As with a continuous spike: the elements are independent given this variable, but
            # they can hardly change unless it moves with them.
            return None
    return names

"""PyTensor graphs: rewriting them, running them on batches, and proving what depends on what.

Nothing here knows what a graph means as a model.
"""

from pymc_cc._graph.dependence import NO_LABEL, Dependence
from pymc_cc._graph.elemwise import scalar_name
from pymc_cc._graph.function import BatchFunction, evaluate_all, generator_rows
from pymc_cc._graph.ops import op_name
from pymc_cc._graph.rewriting import data_variables, flatten_graph, simplify, with_local_checks
from pymc_cc._graph.rows import as_row

__all__ = [
    "NO_LABEL",
    "BatchFunction",
    "Dependence",
    "as_row",
    "data_variables",
    "evaluate_all",
    "flatten_graph",
    "generator_rows",
    "op_name",
    "scalar_name",
    "simplify",
    "with_local_checks",
]

"""PyTensor graphs: rewriting them, running them on batches, and proving what depends on what.

Nothing here knows what a graph means as a model.
"""

from pymc_cc._graph.dependence import NO_LABEL, Dependence
from pymc_cc._graph.function import BatchFunction, evaluate_all
from pymc_cc._graph.local_checks import with_local_checks
from pymc_cc._graph.op_types import op_name, scalar_name
from pymc_cc._graph.rewriting import data_variables, flatten_graph
from pymc_cc._graph.rows import as_row, generator_rows
from pymc_cc._graph.simplifying import simplify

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

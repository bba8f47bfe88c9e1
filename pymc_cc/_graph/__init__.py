"""PyTensor graphs: rewriting them, running them on batches, and proving what depends on what.

Nothing here knows what a graph means as a model.
"""

from pymc_cc._graph.additive import addends, as_check
from pymc_cc._graph.branches import specialised
from pymc_cc._graph.compiling import restart_work_counts
from pymc_cc._graph.dependence import NO_LABEL, Dependence
from pymc_cc._graph.function import BatchFunction, evaluate_all
from pymc_cc._graph.gates import with_gates_written_out
from pymc_cc._graph.gradient import gradients
from pymc_cc._graph.invariance import may_change
from pymc_cc._graph.local_checks import with_local_checks
from pymc_cc._graph.op_types import PUT_OPS, SOFTMAX_OPS, TAKE_OPS, VIEW_OPS, is_op, is_scalar_op
from pymc_cc._graph.reference import ReferenceFunction, black_box, reference_values
from pymc_cc._graph.rewriting import (
    as_plain,
    data_variables,
    flatten_graph,
    has_dims,
    inline,
    inner_graph,
    rebuild,
    without_dims,
)
from pymc_cc._graph.rows import ROW_MAP, as_row, generator_rows, is_users_op
from pymc_cc._graph.shapes import changing_shapes
from pymc_cc._graph.simplifying import simplify
from pymc_cc._graph.stacking import LONG_LOOP, Stacker, grouped, roles
from pymc_cc._graph.trimming import trimmed
from pymc_cc._graph.unrolling import unrolled
from pymc_cc._graph.upstream import own_graph
from pymc_cc._graph.vector_function import VectorFunction

__all__ = [
    "LONG_LOOP",
    "NO_LABEL",
    "PUT_OPS",
    "ROW_MAP",
    "SOFTMAX_OPS",
    "TAKE_OPS",
    "VIEW_OPS",
    "BatchFunction",
    "Dependence",
    "ReferenceFunction",
    "Stacker",
    "VectorFunction",
    "addends",
    "as_check",
    "as_plain",
    "as_row",
    "black_box",
    "changing_shapes",
    "data_variables",
    "evaluate_all",
    "flatten_graph",
    "generator_rows",
    "gradients",
    "grouped",
    "has_dims",
    "inline",
    "inner_graph",
    "is_op",
    "is_scalar_op",
    "is_users_op",
    "may_change",
    "own_graph",
    "rebuild",
    "reference_values",
    "restart_work_counts",
    "roles",
    "simplify",
    "specialised",
    "trimmed",
    "unrolled",
    "with_gates_written_out",
    "with_local_checks",
    "without_dims",
]

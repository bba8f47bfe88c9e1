"""Give our graphs the numerical stability that PyTensor gives a compiled one."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.scalar.math import GammaLn, Sigmoid
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_cc._graph.op_types import is_op, is_scalar_op
from pymc_cc._graph.rewriting import inline, rebuild
from pymc_cc._graph.upstream import rewrite_names

_MAX_OPERANDS = 31  # PyTensor cannot fold more constants in one node without a compiler
_LARGEST_SHAPE = 1e13  # a log gamma function rounds by 0.03 here, and by 30,000 at 1e19
_EARLY_STAGES = ("canonicalize", "stabilize", "local_check_parameter_to_ninf_switch")

# PyTensor's "specialize" stage mostly serves its compilers, and would hide a model's structure from
# us. These of its rewrites avoid an overflow or a NaN, or spell a graph as one that does expects.
LATE_REWRITES = (
    "local_add_neg_to_sub",
    "local_div_exp_to_mul_exp",
    "local_exp_log",
    "local_exp_log_nan_switch",
    "local_log_sqrt",
    "local_mul_exp_to_exp_add",
    "local_mul_pow_to_pow_add",
    "local_mul_specialize",
    "local_polygamma_to_digamma",
    "local_polygamma_to_tri_gamma",
    "local_pow_specialize",
    "local_sqrt_sqr",
    "slogdet_specialization",
    "useless_Neg_of_Neg",
)


@cache
def _stages() -> list[Any]:
    """Return the rewriters to apply, in order."""
    specialize = rewrite_names("specialize")
    wanted = specialize & (rewrite_names("stabilize") | {*LATE_REWRITES})
    # Each release line lacks some of the names, and PyTensor 3 gives some a stage of their own.
    own_stages = rewrite_names("").intersection(LATE_REWRITES)
    return [
        optdb.query(RewriteDatabaseQuery(_EARLY_STAGES)),
        optdb["specialize"].query(RewriteDatabaseQuery(sorted(wanted))),
        optdb.query(RewriteDatabaseQuery(sorted(own_stages))),
        MergeOptimizer(),
    ]


def _is_number(x: Variable, number: float) -> bool:
    return isinstance(x, Constant) and bool(np.all(x.data == number))


def _is_negative_of(x: Variable, y: Variable) -> bool:
    return is_scalar_op(x.owner, ps.Neg) and x.owner.inputs[0] is y


def _merged_branches(first: Any, yes: Variable, no: Variable) -> Variable | None:
    """Turn ``switch(first, f(x), f(-x))`` into ``f(sign * x)``, as in a logistic likelihood."""
    if _is_negative_of(no, yes):
        return np.where(first, 1, -1).astype(yes.dtype) * yes
    if _is_negative_of(yes, no):
        return np.where(first, -1, 1).astype(no.dtype) * no
    if not (is_op(yes.owner, Elemwise) and is_op(no.owner, Elemwise)):
        return None
    if yes.owner.op != no.owner.op or len(yes.owner.inputs) != 1 or len(yes.owner.outputs) != 1:
        return None
    argument = _merged_branches(first, yes.owner.inputs[0], no.owner.inputs[0])
    return None if argument is None else yes.owner.op(argument)


def _cheaper(node: Apply) -> Sequence[Variable]:
    """Save the transcendental functions that a compiler would not mind, but NumPy pays for."""
    first = node.inputs[0] if node.inputs else None
    found = None
    if is_scalar_op(node, ps.Switch) and isinstance(first, Constant):
        found = _merged_branches(first.data, *node.inputs[1:])
    elif is_scalar_op(node, ps.LE) and _is_number(node.inputs[1], 1):
        probability = node.inputs[0].owner
        if is_scalar_op(probability, Sigmoid):
            found = pt.eq(probability.inputs[0], probability.inputs[0])  # only NaN fails this check
    if found is not None and found.type == node.outputs[0].type:
        return [found]
    return inline(node)


def _without_rounding_error(node: Apply) -> Sequence[Variable]:
    """Make a log gamma function NaN where its differences are rounding error.

    A Beta or Gamma density with a huge shape can be too high by thousands, and smoothly so. Local
    samplers never go there, but optimisers and the long tails of a pseudo-prior do.
    """
    if not is_scalar_op(node, GammaLn):
        return _cheaper(node)
    (x,) = node.inputs
    is_guarded = is_scalar_op(x.owner, ps.Switch) and any(map(_is_nan, x.owner.inputs))
    if is_guarded or not x.dtype.startswith("float"):
        return node.outputs
    return [pt.gammaln(pt.switch(x > _LARGEST_SHAPE, np.array(np.nan, x.dtype), x))]


def _is_nan(x: Variable) -> bool:
    if is_op(x.owner, DimShuffle):
        return _is_nan(x.owner.inputs[0])
    return isinstance(x, Constant) and bool(np.isnan(x.data).all())


def _in_pairs(node: Apply) -> Sequence[Variable]:
    if len(node.inputs) <= _MAX_OPERANDS or not is_scalar_op(node, ps.Add, ps.Mul):
        return node.outputs
    first, *rest = node.inputs
    return [reduce(node.op, rest, first.astype(node.outputs[0].dtype))]


def simplify(outputs: Sequence[Variable]) -> list[Variable]:
    """Apply PyTensor's simplifying and stabilising rewrites to a flattened graph."""
    if any(len(node.inputs) > _MAX_OPERANDS for node in toposort(outputs)):
        outputs = rebuild(outputs, {}, _in_pairs)
    graph = FunctionGraph(outputs=clone_replace(list(outputs)), clone=False)
    # Without a compiler, constant folding uses the ops' Python code and starts at once.
    with pytensor.config.change_flags(cxx=""):
        for stage in _stages():
            stage.rewrite(graph)
    return rebuild(graph.outputs, {}, _without_rounding_error)

"""Read the values that a discrete variable can take, from its distribution or its log density.

Bounds that depend on other variables are found by interval arithmetic: if x is in [a, b] and y is
in [c, d], then x + y is in [a + c, b + d], and so on through the graph.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Alloc, AllocEmpty, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import Subtensor

from pymc_cc._graph import (
    PUT_OPS,
    SOFTMAX_OPS,
    TAKE_OPS,
    VIEW_OPS,
    BatchFunction,
    as_check,
    changing_shapes,
    generator_rows,
    inner_graph,
    is_op,
    is_scalar_op,
    rebuild,
)
from pymc_cc._model.distributions.facts import before_truncation, family
from pymc_cc._model.reading.variables import ModelVariables, Parameter
from pymc_cc._numerics import Array

_LOWEST_VALUE = {"Poisson": 0, "NegBinomial": 0, "DiscreteWeibull": 0, "Geometric": 1}
_PLACE_OF_TRIALS = {
    "BetaBinomial": 0,
    "Binomial": 0,
    "DirichletMultinomial": 0,
    "HyperGeometric": 2,
    "Multinomial": 0,
}
_FINITE = ("Bernoulli", "Categorical")
_REARRANGING = (Alloc, DimShuffle, Reshape, *TAKE_OPS, *VIEW_OPS)
_COMPARISONS = {
    ps.GE: (True, False),
    ps.GT: (True, True),
    ps.LE: (False, False),
    ps.LT: (False, True),
}
"""Whether ``value op x`` bounds the value below, and whether it does so strictly."""


class Range(NamedTuple):
    """The least and the greatest value, element by element or for all elements alike."""

    lower: Any
    upper: Any


_ANYTHING = Range(-np.inf, np.inf)


def _hull(ranges: list[Range]) -> Range:
    return Range(min(np.min(r.lower) for r in ranges), max(np.max(r.upper) for r in ranges))


def has_fixed_total(rv: Variable) -> bool:
    """Tell whether a variable's last axis shares out a given number of trials."""
    return family(rv) in ("Multinomial", "DirichletMultinomial")


def total_of(rv: Variable) -> Variable:
    """Return the number of trials that such a variable shares out, less any cast or new axis."""
    total = rv.owner.op.dist_params(rv.owner)[0]
    while is_op(total.owner, DimShuffle, *VIEW_OPS) or is_scalar_op(total.owner, ps.Cast):
        total = total.owner.inputs[0]
    return total


def is_elementwise(rv: Variable) -> bool:
    """Tell whether each element is known to have a log density of its own."""
    return _stated_bounds(rv) is not None and not has_fixed_total(rv)


def _stated_bounds(rv: Variable) -> Range | None:
    """Return a distribution's bounds as numbers, or as expressions of other variables."""
    kind, node = family(rv), rv.owner
    if kind == "Truncated":
        lower, upper = [x for x in node.inputs if hasattr(x.type, "dtype")][-2:]
        base = _stated_bounds(before_truncation(rv)) or _ANYTHING
        return Range(pt.maximum(base.lower, lower), pt.minimum(base.upper, upper))
    if kind in _LOWEST_VALUE:
        return Range(_LOWEST_VALUE[kind], np.inf)
    if kind == "Bernoulli":
        return Range(0, 1)
    if kind == "Categorical":
        return Range(0, node.op.dist_params(node)[0].shape[-1] - 1)
    if kind == "DiscreteUniform":
        return Range(*node.op.dist_params(node))
    if kind in _PLACE_OF_TRIALS:
        trials = node.op.dist_params(node)[_PLACE_OF_TRIALS[kind]]
        return Range(0, trials[..., None] if has_fixed_total(rv) else trials)
    return None


def _components(rv: Variable) -> list[Variable]:
    """Return the distributions that a mixture chooses among, or none."""
    return list(rv.owner.inputs[2:]) if family(rv) in ("Mixture", "Hurdle") else []


def _is_random(x: Variable) -> bool:
    return any(isinstance(y.type, RandomGeneratorType) for y in graph_inputs([x]))


def _is_draw(x: Variable) -> bool:
    """Tell whether a variable comes straight from a distribution."""
    inputs = x.owner.inputs if x.owner and hasattr(x.type, "dtype") else ()
    return any(isinstance(y.type, RandomGeneratorType) for y in inputs)


def _changes_shape(x: Variable) -> bool:
    """Tell whether an expression's shape may depend on the draws in it."""
    draws = [y for y in ancestors([x]) if _is_draw(y)]
    counts = [y for y in draws if "int" in y.dtype]
    return x in changing_shapes(list(toposort([x], blockers=draws)), counts)


def has_moving_bounds(rv: Variable) -> bool:
    """Tell whether a variable's bounds depend on other variables."""
    if family(rv) == "Categorical":
        return _changes_shape(rv.owner.op.dist_params(rv.owner)[0])
    return any(isinstance(x, Variable) and _is_random(x) for x in _stated_bounds(rv) or ())


class Supports:
    """Bounds expressions of a model's variables, by arithmetic on intervals.

    The bounds may be wider than the support, never narrower.
    """

    def __init__(self, graph: ModelVariables):
        self.graph = graph

    def _evaluate(self, x: Variable) -> Array:
        graph = self.graph
        (x,) = graph.flatten(graph.in_values([x]))
        function = BatchFunction([p.value for p in graph.parameters.values()], [x])
        rng = generator_rows(np.random.default_rng(0), 1)
        return function(*graph.initial_values().values(), rng)[0][0].astype(float)

    def _longest(self, x: Variable) -> float:
        """Bound the length of the last axis, which may change as that of ``w[:m]`` does."""
        node = x.owner
        if x.type.shape[-1] is not None or not _changes_shape(x):
            return self._evaluate(x.shape[-1]).item()
        if is_op(node, Alloc):
            return np.max(self.of(node.inputs[-1]).upper)
        if is_op(node, Elemwise):
            return min(self._longest(y) for y in node.inputs if not y.type.broadcastable[-1])
        if is_op(node, DimShuffle) and node.op.new_order[-1] != node.inputs[0].ndim - 1:
            return np.inf
        if is_op(node, DimShuffle, Subtensor, CheckAndRaise, *SOFTMAX_OPS, *VIEW_OPS):
            return self._longest(node.inputs[0]) if node.inputs[0].ndim <= x.ndim else np.inf
        return np.inf

    def _of_distribution(self, rv: Variable) -> Range | None:
        if components := _components(rv):
            return _hull([self.of(x) for x in components])
        if (stated := _stated_bounds(rv)) is None:
            return None
        if family(rv) == "Categorical":
            return Range(0, self._longest(rv.owner.op.dist_params(rv.owner)[0]) - 1)
        return Range(self.of(stated.lower).lower, self.of(stated.upper).upper)

    def _of_elementwise(self, node: Apply) -> Range:
        parts = [self.of(x) for x in node.inputs]
        lowers, uppers = zip(*parts)
        rising = {pt.add: np.add, pt.maximum: np.maximum, pt.minimum: np.minimum}
        if (join := rising.get(node.op)) is not None:
            return Range(reduce(join, lowers), reduce(join, uppers))
        if is_scalar_op(node, ps.Clip):
            return Range(np.clip(*lowers), np.clip(*uppers))
        if is_scalar_op(node, ps.Sub):
            return Range(lowers[0] - uppers[1], uppers[0] - lowers[1])
        if is_scalar_op(node, ps.Mul) and all(np.min(x) >= 0 for x in lowers):
            with np.errstate(invalid="ignore"):
                upper = reduce(np.multiply, uppers)
            return Range(reduce(np.multiply, lowers), np.where(np.isnan(upper), 0, upper))
        if is_scalar_op(node, ps.Cast, ps.Ceil, ps.Floor, ps.Identity):
            return Range(np.floor(lowers[0]), np.ceil(uppers[0]))
        return _hull(parts[1:]) if is_scalar_op(node, ps.Switch, ps.Second) else _ANYTHING

    def _of_scan(self, node: Apply, output: int) -> Range:
        """Bound a chain whose every step is one draw among finitely many states."""
        op, (inputs, outputs) = node.op, inner_graph(node.op)
        places = op.get_oinp_iinp_iout_oout_mappings()
        step = outputs[places["inner_out_from_outer_out"][output][0]]
        while is_scalar_op(step.owner, ps.Cast):
            step = step.owner.inputs[0]
        if step.owner is None or family(step) not in _FINITE:
            return _ANYTHING
        # The first step's inputs serve to count the states.
        outer = [node.inputs[places["outer_inp_from_inner_inp"][i]] for i in range(len(inputs))]
        first = {
            x: y[0] if getattr(y, "ndim", 0) > getattr(x, "ndim", 0) else y
            for x, y in zip(inputs, outer)
        }
        drawn = self.of(rebuild([step], first)[0])
        history = node.inputs[places["outer_inp_from_outer_out"][output]]
        return _hull([drawn, self.of(history)]) if history.ndim else drawn

    def of(self, x: Any) -> Range:
        """Bound an expression over all the values of the random variables in it."""
        if not isinstance(x, Variable):
            return Range(x, x)
        if not _is_random(x):
            return Range(*[self._evaluate(x)] * 2)
        node = x.owner
        if family(x) == "PartialObserved":
            return _hull([self.of(node.inputs[0])])
        if (known := self._of_distribution(x)) is not None:
            return known
        if isinstance(node.op, OpFromGraph):
            inputs, outputs = inner_graph(node.op)
            given = dict(zip(inputs, node.inputs))
            return self.of(rebuild(outputs, given)[x.index])
        if is_op(node, Elemwise):
            return self._of_elementwise(node)
        if is_op(node, Scan):
            return self._of_scan(node, x.index)
        if is_op(node, Join, MakeVector):
            return _hull([self.of(y) for y in node.inputs if y.ndim or is_op(node, MakeVector)])
        if is_op(node, *PUT_OPS) and node.op.set_instead_of_inc:
            return _hull([self.of(y) for y in node.inputs[:2] if not is_op(y.owner, AllocEmpty)])
        return _hull([self.of(node.inputs[0])]) if is_op(node, *_REARRANGING) else _ANYTHING

    def _in_log_density(self, term: Variable, value: Variable) -> Range:
        """Read the fixed bounds outside which a log density says that it is minus infinity."""
        if (check := as_check(term)) is None:
            passes = is_scalar_op(term.owner, ps.Add) or is_op(term.owner, Sum, *VIEW_OPS)
            inputs = term.owner.inputs if passes else []
            found = [self._in_log_density(x, value) for x in inputs]
        else:
            found = [self._in_log_density(check[0], value)]
            found += [self._in_comparison(x, holds, value) for x, holds in check[1]]
        lowers, uppers = zip(_ANYTHING, *found)
        return Range(reduce(np.maximum, lowers), reduce(np.minimum, uppers))

    def _in_comparison(self, condition: Variable, holds: bool, value: Variable) -> Range:
        node = condition.owner
        if not is_scalar_op(node, *_COMPARISONS) or value not in node.inputs:
            return _ANYTHING
        on_the_left = node.inputs[0] is value
        if self.graph.names_in([limit := node.inputs[1 if on_the_left else 0]]):
            return _ANYTHING
        is_lower, strict = _COMPARISONS[type(node.op.scalar_op)]
        if not on_the_left:
            is_lower = not is_lower
        if not holds:
            is_lower, strict = not is_lower, not strict
        at = self._evaluate(limit)
        if is_lower:
            return Range(np.floor(at) + 1 if strict else at, np.inf)
        return Range(-np.inf, np.ceil(at) - 1 if strict else at)

    def of_index(self, parameter: Parameter, term: Variable) -> Range:
        """Bound each element of a discrete variable, whose log density is ``term``."""
        name, (lower, upper) = parameter.name, self.of(parameter.rv)
        if _stated_bounds(parameter.rv) is None:
            said = self._in_log_density(term, parameter.value)
            lower, upper = np.maximum(lower, said.lower), np.minimum(upper, said.upper)
        if np.min(lower) == -np.inf:
            raise ValueError(
                f"The support of the index '{name}' cannot be read: no lowest value was found. If "
                "its distribution is a custom one, state the bounds in its logp, as in "
                "pt.switch((value >= 0) & (value <= 9), logp, -np.inf)."
            )
        return Range(np.ceil(lower), np.floor(upper))

    def gaps(self, rv: Variable) -> list[Range]:
        """List the runs of values that lie between the components of a mixture."""
        pieces = sorted(_hull([self.of(x)]) for x in _components(rv))
        reached = np.maximum.accumulate([piece.upper for piece in pieces])
        between = (Range(end + 1, piece.lower - 1) for end, piece in zip(reached, pieces[1:]))
        return [gap for gap in between if gap.lower <= gap.upper]


def _inside_support(graph: ModelVariables, parameter: Parameter) -> Variable | None:
    """Return the value, or a possible one in its place, if fixed bounds do not say what is."""
    rv, value = parameter.rv, parameter.value
    if not parameter.discrete or (stated := _stated_bounds(rv)) is None:
        return None
    moves, has_total = has_moving_bounds(rv), has_fixed_total(rv)
    if not (moves or has_total):
        return None
    lower, upper = graph.flatten(graph.in_values([pt.as_tensor(x) for x in stated]))
    if has_total:
        initial = parameter.initial
        possible = upper * (np.arange(initial.shape[-1]) == 0) if moves else initial
        inside = pt.switch(pt.eq(value.sum(-1, keepdims=True), upper), value, possible)
    else:
        inside = pt.maximum(pt.minimum(value, pt.floor(upper)), pt.ceil(lower))
    return inside.astype(value.dtype)


def within_supports(graph: ModelVariables, terms: dict[str, Variable]) -> dict[str, Variable]:
    """Let no term but a variable's own prior see a value that its parents or its total rule out.

    That prior is zero there, so the density is unchanged.
    """
    # Children first, so that their bounds too are computed from possible values.
    for name, parameter in reversed(graph.parameters.items()):
        if (inside := _inside_support(graph, parameter)) is not None:
            others = [other for other in terms if other != name]
            found = rebuild([terms[x] for x in others], {parameter.value: inside})
            terms = terms | dict(zip(others, found))
    return terms

"""A snapshot of a PyMC model: its free variables, its log-density terms and its data."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.distributions.transforms import _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph import (
    BatchFunction,
    Dependence,
    as_row,
    data_variables,
    evaluate_all,
    flatten_graph,
    simplify,
    with_local_checks,
)
from pymc_cc._numerics import Array, Shared

_IMPROPER = ("FlatRV", "HalfFlatRV")
_NORMALISED_MODULES = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")
_NORMALISED_OPS = ("MixtureRV", "MvStudentTRV", "TruncatedRV", "ZeroSumNormalRV")

Values = dict[str, Array]
"""Batched values of free variables in unconstrained space, by the variable's name."""


@dataclass(frozen=True, eq=False)
class Parameter(Shared):
    """One free variable of a model."""

    name: str
    rv: Variable
    value: Variable
    transform: Any
    initial: Array
    drawable: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return self.initial.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def discrete(self) -> bool:
        return self.initial.dtype.kind != "f"

    @property
    def improper(self) -> bool:
        return is_improper(self.rv)

    @property
    def transform_name(self) -> str:
        return getattr(self.transform, "name", "")


def is_improper(rv: Variable) -> bool:
    """Tell whether a prior is one of PyMC's flat ones."""
    return type(rv.owner.op).__name__ in _IMPROPER


def is_drawable(rv: Variable, transform: Any) -> bool:
    """Tell whether a prior is known to be normalised, and to match its random draws."""
    op = type(rv.owner.op)
    known = op.__module__ in _NORMALISED_MODULES or op.__name__ in _NORMALISED_OPS
    if not known or is_improper(rv):
        return False
    if transform is None:
        return True
    # Another transform, such as `ordered`, cuts the support without normalising again.
    default = _default_transform(rv.owner.op, rv)
    bounds = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (transform, default)]
    return type(transform) is type(default) and bounds[0] == bounds[1]


class ModelGraph(Shared):
    """What the samplers need to know about a model, read once and without changing it."""

    def __init__(self, model: Any):
        self.model = model
        if labelled := [n for n, x in model.named_vars.items() if hasattr(x.type, "dims")]:
            raise ValueError(
                f"{labelled} come from pymc.dims, which is not supported. Use the distributions "
                "of pymc itself, with dims=."
            )
        start = model.initial_point(random_seed=0)
        self.parameters: dict[str, Parameter] = {}
        for rv in model.free_RVs:
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            initial, drawable = np.asarray(start[value.name]), is_drawable(rv, transform)
            self.parameters[rv.name] = Parameter(rv.name, rv, value, transform, initial, drawable)
        self._by_value = {p.value: p for p in self.parameters.values()}
        self._data: dict[Variable, Any] = {}
        self.terms = dict(zip(self._term_names(), self.flatten(model.logp(sum=False))))
        for name, term in self.terms.items():
            if any(isinstance(x.type, RandomGeneratorType) for x in graph_inputs([term])):
                raise ValueError(
                    f"The log density of '{name}' is random (a Simulator or a Minibatch?). "
                    "Model probabilities need a likelihood that can be evaluated exactly."
                )
        values = self.evaluate({})
        terms = [with_local_checks(term, values) for term in self.terms.values()]
        self.terms = dict(zip(self.terms, simplify(terms)))
        self.reads = {name: self.names_in([term]) for name, term in self.terms.items()}

    def _term_names(self) -> list[str]:
        model = self.model
        return [x.name for x in (*model.free_RVs, *model.observed_RVs, *model.potentials)]

    @property
    def has_grown(self) -> bool:
        """Whether the model has gained a variable or a potential since it was read."""
        return len(self._term_names()) != len(self.terms)

    def flatten(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Fix the data in a graph, and remember them so that a change is noticed."""
        self._data.update({x: x.container.storage[0] for x in data_variables(outputs)})
        return flatten_graph(outputs)

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Express graphs of the model's random variables in their unconstrained values."""
        return self.model.replace_rvs_by_values(list(outputs))

    @property
    def data_cells(self) -> list[tuple[list, Any]]:
        """Each data container's storage with the array it held: ``pm.set_data`` replaces it."""
        return [(x.container.storage, seen) for x, seen in self._data.items()]

    def resolve(self, variable: Any, argument: str) -> Parameter:
        """Find the free variable that the user means by a name, a variable or a value variable."""
        model = self.model
        if isinstance(variable, str):
            variable = model.named_vars.get(
                variable, model.named_vars.get(model.name_for(variable), variable)
            )
        for parameter in self.parameters.values():
            if variable is parameter.rv or variable is parameter.value:
                return parameter
        name = getattr(variable, "name", variable)
        if any(variable is rv for rv in model.observed_RVs):
            problem = "is observed, so there is nothing to sample"
        elif any(variable is x for x in model.named_vars.values()):
            problem = "is not a free random variable"
        elif isinstance(variable, Variable):
            problem = "belongs to another model, or to none"
        else:
            problem = "is not a variable of this model"
        raise ValueError(
            f"'{name}' in {argument} {problem}. Choose among the free variables "
            f"{list(self.parameters)}."
        )

    def names_in(self, outputs: Sequence[Variable]) -> set[str]:
        """Name the free variables that a graph reads."""
        return {self._by_value[x].name for x in graph_inputs(outputs) if x in self._by_value}

    def parents(self, name: str) -> set[str]:
        """Name the free variables that a free variable's prior is given."""
        rvs = self.model.free_RVs
        found = set(ancestors(self.parameters[name].rv.owner.inputs, blockers=rvs))
        return {rv.name for rv in rvs if rv in found}

    def initial_values(self) -> Values:
        """Return the model's initial point as a batch of one."""
        return {name: as_row(p.initial) for name, p in self.parameters.items()}

    def evaluate(self, values: Values) -> dict[Variable, Array]:
        """Return the value of every variable in the terms, at one point."""
        point = self.initial_values() | values
        return evaluate_all(
            list(self.terms.values()),
            {p.value: point[name][0] for name, p in self.parameters.items()},
        )

    def failing_terms(self, values: Values) -> list[str]:
        """Name the terms that have no finite density at a point."""
        found = self.evaluate(values)
        return [name for name, term in self.terms.items() if not np.isfinite(found[term]).all()]

    def rules_out(self, fixed: Values) -> bool:
        """Prove that the density is zero whenever the variables in ``fixed`` have those values."""
        dependence = self._trace(fixed)
        return any(dependence.minus_infinite(term).any() for term in self.terms.values())

    def _trace(self, fixed: Values) -> Dependence:
        free = [p for name, p in self.parameters.items() if name not in fixed]
        sources = {p.value: np.zeros((1, *p.shape), np.int8) for p in free}
        return Dependence(list(self.terms.values()), self.evaluate(fixed), sources, prune=True)

    def usage(self, fixed: Values, droppable: Collection[str]) -> dict[str, Array]:
        """Prove which elements matter when the variables in ``fixed`` have those values.

        An element of a ``droppable`` variable is unused if nothing depends on it but its own prior
        and the priors of other unused elements. Together they integrate to one.
        """
        dependence = self._trace(fixed)
        free = {name: p for name, p in self.parameters.items() if name not in fixed}
        used = {name: np.zeros(p.shape, bool) for name, p in free.items()}

        def keep(roots: Mapping[Variable, Array]) -> None:
            needed = dependence.needed_by(roots)
            for name, parameter in free.items():
                if parameter.value in needed:
                    used[name] = used[name] | needed[parameter.value][0]

        keep({term: np.array(True) for name, term in self.terms.items() if name not in droppable})
        for name in reversed([name for name in free if name in droppable]):
            term = self.terms[name]
            # One element of a multivariate term covers the trailing axes of the value.
            trailing = tuple(range(term.ndim, used[name].ndim))
            kept = np.asarray(used[name].any(trailing))
            used[name] = np.broadcast_to(np.expand_dims(kept, trailing), free[name].shape)
            if kept.any() and self.reads[name] - {name}:
                keep({term: kept[None]})
        return used


class PointFunction(Shared):
    """A batched function of a model's free variables and, optionally, of further inputs."""

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Sequence[Variable],
        extra: Sequence[Variable] = (),
        bound: Mapping[Variable, Array] | None = None,
    ):
        read, bound = graph.names_in(outputs), bound or {}
        parameters = [p for name, p in graph.parameters.items() if name in read]
        self.names = [p.name for p in parameters if p.value not in bound]
        inputs = [graph.parameters[name].value for name in self.names]
        gates = [p.value for p in parameters if p.discrete]
        self.function = BatchFunction([*inputs, *extra], outputs, gates, bound)

    def __call__(self, values: Values, *extra: Array) -> list[Array]:
        return self.function(*[values[name] for name in self.names], *extra)

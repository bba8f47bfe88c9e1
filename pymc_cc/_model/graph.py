"""A snapshot of a PyMC model: its free variables, its log-density terms and its data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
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
from pymc_cc._model.priors import is_drawable
from pymc_cc._model.variables import Parameter, Values
from pymc_cc._numerics import Array, Shared


class ModelGraph(Shared):
    """What the samplers need to know about a model, read once and without changing it.

    Attributes
    ----------
    terms : dict
        The log density of each variable and potential, element by element.
    reads : dict
        The free variables that each term reads.
    drawable : set of str
        The continuous variables whose prior may be drawn from, and so cancels from a weight.
    """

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
            initial = np.asarray(start[value.name])
            self.parameters[rv.name] = Parameter(rv.name, rv, value, transform, initial)
        self.drawable = {
            name
            for name, p in self.parameters.items()
            if not p.discrete and is_drawable(p.rv, p.transform)
        }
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

    @property
    def cost(self) -> int:
        """Work for one row, in operations on one element. Known after the first call."""
        return self.function.cost

    def __call__(self, values: Values, *extra: Array) -> list[Array]:
        return self.function(*[values[name] for name in self.names], *extra)

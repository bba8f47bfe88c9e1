"""A snapshot of a PyMC model: its free variables, its log-density terms and its data."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph import (
    Dependence,
    as_row,
    data_variables,
    evaluate_all,
    flatten_graph,
    simplify,
    with_local_checks,
)
from pymc_cc._model.distributions.priors import is_improper, is_imputed, is_normalised
from pymc_cc._model.distributions.supports import within_supports
from pymc_cc._model.reading.labelled import in_terms_of, plain_model
from pymc_cc._model.reading.scales import Scale
from pymc_cc._model.reading.variables import Parameter, Values
from pymc_cc._numerics import Array, Shared

_REMEMBERED_USAGES = 64  # set-up and the referee ask about the same few index values


class ModelGraph(Shared):
    """What the samplers need to know about a model, read once and without changing it.

    With ``only``, just the terms of those names are read.

    Attributes
    ----------
    source, model : pm.Model
        The model as it was given, and as it is read: one with labelled axes has a plain copy.
    terms : dict
        The log density of each variable and potential, element by element.
    pymc_terms : dict
        The same as PyMC writes them, for the referee.
    reads : dict
        The free variables that each term reads.
    improper : set of str
        The variables with a flat prior.
    normalised : set of str
        The variables whose prior is known to have mass one, whatever its parents are.
    always_used : set of str
        The variables for which a proof of being unused has failed the referee.
    """

    def __init__(self, model: Any, only: Collection[str] | None = None):
        self.source, self.model = model, plain_model(model)
        model = self.model
        start = model.initial_point(random_seed=0)
        self.parameters: dict[str, Parameter] = {}
        self._only = only
        for rv in self._kept(model.free_RVs):
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            initial = np.asarray(start[value.name])
            self.parameters[rv.name] = Parameter(rv.name, rv, value, transform, initial)
        self.scales = {name: Scale(self, p) for name, p in self.parameters.items()}
        rvs = set(model.basic_RVs)
        self.improper = {name for name, p in self.parameters.items() if is_improper(p.rv, rvs)}
        self.imputed = {name for name, p in self.parameters.items() if is_imputed(p.rv)}
        self.normalised = self.imputed | {
            name for name, p in self.parameters.items() if is_normalised(p.rv, p.transform, rvs)
        }
        self._by_value = {p.value: p for p in self.parameters.values()}
        self._data: dict[Variable, Any] = {}
        parts = self._parts(model)
        self.pymc_terms = dict(zip((x.name for x in parts), model.logp(parts, sum=False)))
        self.terms = dict(zip(self.pymc_terms, self.flatten(list(self.pymc_terms.values()))))
        self.always_used: set[str] = set()
        self._usages: dict[tuple, dict[str, Array]] = {}
        for name, term in self.terms.items():
            if any(isinstance(x.type, RandomGeneratorType) for x in graph_inputs([term])):
                raise ValueError(
                    f"The log density of '{name}' is random (a Simulator or a Minibatch?). "
                    "Model probabilities need a likelihood that can be evaluated exactly."
                )
        self.terms = within_supports(self, self.terms)
        values = self.evaluate({})
        terms = [with_local_checks(term, values) for term in self.terms.values()]
        self.terms = dict(zip(self.terms, simplify(terms)))
        self.reads = {name: self.names_in([term]) for name, term in self.terms.items()}

    def _kept(self, variables: Sequence[Variable]) -> list[Variable]:
        return [x for x in variables if self._only is None or x.name in self._only]

    def _parts(self, model: Any) -> list[Variable]:
        return self._kept([*model.free_RVs, *model.observed_RVs, *model.potentials])

    @property
    def cancellable(self) -> set[str]:
        """The variables whose prior may be drawn from, and so cancels from a weight."""
        return self.normalised - self.imputed

    @property
    def drawable(self) -> set[str]:
        """The continuous ones among those."""
        return {x for x in self.cancellable if not self.parameters[x].discrete}

    @property
    def has_grown(self) -> bool:
        """Whether the model has gained a variable or a potential since it was read."""
        return len(self._parts(self.source)) != len(self.terms)

    def flatten(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Fix the data in a graph, and remember them so that a change is noticed."""
        self._data.update({x: x.container.storage[0] for x in data_variables(outputs)})
        return flatten_graph(outputs)

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Express graphs of the model's random variables in their unconstrained values."""
        return self.model.replace_rvs_by_values(in_terms_of(self.model, outputs))

    @property
    def data_cells(self) -> list[tuple[list, Any]]:
        """Each data container's storage with the array it held: ``pm.set_data`` replaces it."""
        return [(x.container.storage, seen) for x, seen in self._data.items()]

    @property
    def data(self) -> dict[Variable, Any]:
        """The values that the data containers had when they were read."""
        return dict(self._data)

    def resolve(self, variable: Any, argument: str) -> Parameter:
        """Find the free variable that the user means by a name, a variable or a value variable."""
        model = self.source
        if isinstance(variable, str):
            variable = model.named_vars.get(
                variable, model.named_vars.get(model.name_for(variable), variable)
            )
        for parameter in self.parameters.values():
            if variable is model[parameter.name] or variable is self.source_value(parameter):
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

    def source_value(self, parameter: Parameter) -> Variable:
        """Return the value variable by which the user's own model knows a parameter."""
        return self.source.rvs_to_values[self.source[parameter.name]]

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

    def natural_shape(self, name: str) -> tuple[int, ...]:
        """Return a variable's shape on its own scale, which a transform may have changed."""
        return self.scales[name].natural(self.initial_values())[0].shape[1:]

    def draw_prior(
        self, names: Collection[str], given: Values, rng: np.random.Generator, n_rows: int
    ) -> Values:
        """Draw some variables, parents first. The rest are as given, or at the initial point."""
        values = self.initial_values() | given
        for name in self.parameters:
            if name in names:
                values[name] = self.scales[name].draw_prior(values, rng, n_rows)
        return values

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
        values = tuple((name, value.tobytes()) for name, value in fixed.items())
        key = values, frozenset(droppable), frozenset(self.always_used), tuple(self.terms.values())
        if key not in self._usages:
            if len(self._usages) >= _REMEMBERED_USAGES:
                self._usages.clear()
            self._usages[key] = self._prove_usage(fixed, set(droppable) - self.always_used)
        return self._usages[key]

    def _prove_usage(self, fixed: Values, droppable: set[str]) -> dict[str, Array]:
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
        return used | {x: np.ones(free[x].shape, bool) for x in self.always_used if x in free}

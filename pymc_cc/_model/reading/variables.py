"""A model's free variables, as the samplers see them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_cc._graph import as_row, data_variables, flatten_graph, reference_values
from pymc_cc._model.reading.labelled import in_terms_of, plain_model
from pymc_cc._numerics import Array, Shared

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
    centre: Array | float = 0.0
    """For an angle, the middle of the one turn that holds its mass."""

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
    def transform_name(self) -> str:
        return getattr(self.transform, "name", "")

    @property
    def is_angle(self) -> bool:
        """Whether the density repeats every turn in unconstrained space."""
        return self.transform is not None and links(self.transform)[-1].name == "circular"


def links(transform: Any) -> list[Any]:
    """Return the transforms of a chain, from the variable's own scale outwards."""
    if hasattr(transform, "transform_list"):
        return [link for part in transform.transform_list for link in links(part)]
    return [] if transform is None else [transform]


def wrapped(angle: Any, centre: Array | float) -> Any:
    """Add whole turns to an array of angles, or to its graph, to bring it nearest to a centre."""
    lowest = centre - np.pi
    return (angle - lowest) % (2 * np.pi) + lowest


def slices_of(parameters: Sequence[Parameter]) -> dict[str, slice]:
    """Say where each variable lies in the flat vector of them all."""
    ends = np.cumsum([p.size for p in parameters], dtype=int).tolist()
    return {p.name: slice(end - p.size, end) for p, end in zip(parameters, ends)}


class ModelVariables(Shared):
    """A model's free variables and its data, and graphs in terms of them.

    Attributes
    ----------
    source, model : pm.Model
        The model as it was given, and as it is read: one with labelled axes has a plain copy.
    parameters : dict
        The free variables, parents first. With ``only``, just those of these names.
    """

    def __init__(self, model: Any, only: Collection[str] | None = None):
        self.source, self.model, self._only = model, plain_model(model), only
        model = self.model
        start = model.initial_point(random_seed=0)
        self.parameters: dict[str, Parameter] = {}
        for rv in self._kept(model.free_RVs):
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            initial = np.asarray(start[value.name])
            self.parameters[rv.name] = Parameter(rv.name, rv, value, transform, initial)
        self._by_value = {p.value: p for p in self.parameters.values()}
        self._data: dict[Variable, Any] = {}

    def _kept(self, variables: Sequence[Variable]) -> list[Variable]:
        # PyMC 5's sample_posterior_predictive can list an observed variable a second time.
        return [x for x in dict.fromkeys(variables) if self._only is None or x.name in self._only]

    def flatten(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Fix the data in a graph, and remember them so that a change is noticed."""
        self._data.update({x: x.container.storage[0] for x in data_variables(outputs)})
        return flatten_graph(outputs)

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Express graphs of the model's random variables in their unconstrained values."""
        return self.model.replace_rvs_by_values(in_terms_of(self.model, outputs))

    @property
    def data_storage(self) -> list[tuple[list, Any]]:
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


class StartingValues:
    """Evaluates expressions of a model's variables at its initial point.

    Attributes
    ----------
    read : set of str
        The free variables that any of them has read.
    """

    def __init__(self, model: Any):
        self.model = model
        self._start: dict[str, Array] = {}
        self.read: set[str] = set()

    def graph_of(self, x: Variable) -> tuple[Variable, dict[Variable, Array]]:
        """Express ``x`` in unconstrained values, and return those that it reads at the start."""
        model = self.model
        (x,) = flatten_graph(model.replace_rvs_by_values([x]))
        inputs = [value for value in graph_inputs([x]) if value in model.value_vars]
        self.read.update(model.values_to_rvs[value].name for value in inputs)
        if inputs and not self._start:
            self._start = model.initial_point(random_seed=0)
        return x, {value: np.asarray(self._start[value.name]) for value in inputs}

    def __call__(self, x: Variable) -> Array:
        x, point = self.graph_of(x)
        return reference_values([x], point)[0]

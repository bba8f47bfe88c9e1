"""Read the free variables that a Python loop made, one for each subject, as one array.

The fitters tell hyperparameters from effects variable by variable, and each variable costs a little
on every call. The joint density is the same.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph import (
    LONG_LOOP,
    Stacker,
    evaluate_all,
    grouped,
    is_op,
    rebuild,
    roles,
    simplify,
)
from pymc_cc._model.distributions.facts import family, parts_of
from pymc_cc._model.reading.graph import ModelGraph, joint_name
from pymc_cc._model.reading.scales import Scale
from pymc_cc._model.reading.variables import Parameter, Values
from pymc_cc._numerics import Array


def _can_be_stacked(graph: ModelGraph, p: Parameter, rvs: Collection[Variable]) -> bool:
    """Tell whether a prior is one plain distribution, which takes arrays as its parameters."""
    if p.name not in graph.cancellable or p.is_angle or parts_of(p.rv, rvs) != [p.rv]:
        return False
    op = p.rv.owner.op
    if isinstance(op, RandomVariable):
        return p.transform is None or not op.ndim_supp or family(p.rv) == "Dirichlet"
    return family(p.rv) != "Custom" and op.ndim_supp == 0 and op.extended_signature is not None


def _loops(graph: ModelGraph, fixed: Collection[str]) -> list[list[Parameter]]:
    """Find the long runs of variables that have alike priors, and that the model uses alike."""
    if len(graph.parameters) < LONG_LOOP:
        return []
    model, rvs = graph.model, {p.rv for p in graph.parameters.values()}
    role = roles([*model.observed_RVs, *model.potentials], rvs)
    kinds: dict[str, Hashable] = {}
    for name, p in graph.parameters.items():
        if name in fixed or not _can_be_stacked(graph, p, rvs):
            kinds[name] = name
        else:
            parents = frozenset(kinds[x] for x in graph.parents(name))
            kinds[name] = hash(
                (type(p.rv.owner.op), type(p.transform), p.shape, parents, role[p.rv])
            )
    found = grouped(graph.parameters.values(), kinds.values())
    return [members for members in found if len(members) >= LONG_LOOP]


def _stacked_prior(members: Sequence[Parameter]) -> Variable:
    """Return one distribution whose rows are the members'. Its parents are still theirs."""
    first = members[0].rv
    op, shape = first.owner.op, members[0].shape
    batch = shape[: first.ndim - op.ndim_supp]
    parameters = []
    for column, ndim in zip(zip(*(op.dist_params(p.rv.owner) for p in members)), op.ndims_params):
        if all(x is column[0] for x in column):
            parameters.append(column[0])
        else:
            parameters.append(pt.stack([pt.atleast_Nd(x, n=len(batch) + ndim) for x in column]))
    size = (len(members), *batch)
    if isinstance(op, RandomVariable):
        return op.make_node(op.rng_param(first.owner), size, *parameters).outputs[first.index]
    return op.rv_op(*parameters, size=size)


class StackedGraph(ModelGraph):
    """A copy of a graph in which each long run of alike variables is one variable.

    Attributes
    ----------
    members : dict
        For each new variable, the names of those that are its rows.
    """

    def __init__(self, graph: ModelGraph, loops: Sequence[Sequence[Parameter]]):
        self.__dict__.update(graph.__getstate__())
        self._original, self._usages, self.always_used = graph, {}, set()
        self.members = {joint_name([p.name for p in x]): [p.name for p in x] for x in loops}
        self._new_name = {old: new for new, names in self.members.items() for old in names}
        self._old_parents = {name: graph.parents(name) for name in graph.parameters}
        self._rows: dict[Variable, Variable] = {}
        parameters = {x: p for x, p in graph.parameters.items() if x not in self._new_name}
        for name, members in zip(self.members, loops):
            initial, first = np.stack([p.initial for p in members]), members[0]
            value = pt.tensor(name, dtype=first.value.dtype, shape=initial.shape)
            rv = _stacked_prior(members)
            parameters[name] = Parameter(name, rv, value, first.transform, initial)
            self._rows |= {p.value: value[i] for i, p in enumerate(members)}
        self.parameters = self._parents_first(parameters)
        self._by_value = {p.value: p for p in parameters.values()}
        self.scales = {name: Scale(self, p) for name, p in self.parameters.items()}
        self.priors = {name: graph.priors[self._old_names(name)[0]] for name in self.parameters}
        self.normalised = {self._new_name.get(x, x) for x in graph.normalised}
        self.cancellable = {self._new_name.get(x, x) for x in graph.cancellable}
        self._stack_terms(graph)

    def _old_names(self, name: str) -> list[str]:
        return self.members.get(name, [name])

    def parents(self, name: str) -> set[str]:
        found = set().union(*(self._old_parents[x] for x in self._old_names(name)))
        return {self._new_name.get(x, x) for x in found}

    def _parents_first(self, parameters: dict[str, Parameter]) -> dict[str, Parameter]:
        depth: dict[str, int] = {}
        for name in self._original.parameters:
            depth[name] = 1 + max((depth[x] for x in self._old_parents[name]), default=0)
        order = sorted(parameters, key=lambda name: depth[self._old_names(name)[0]])
        return {name: parameters[name] for name in order}

    def _stack_terms(self, graph: ModelGraph) -> None:
        """Stack the priors of each run, and likewise any long run of alike Potentials."""
        potentials = [x.name for x in self.model.potentials if x.name in graph.terms]
        plain = self._in_rows(graph.unsimplified_terms, [*self._new_name, *potentials])
        stacker = self._stacker(list(plain.values()))
        potentials = [x for x in potentials if plain[x] not in stacker.changing]
        alike = grouped(potentials, (stacker.form_of(plain[x]) for x in potentials))
        runs = self.members | {joint_name(x): x for x in alike if len(x) >= LONG_LOOP}
        stacks = [stacker.stacked([plain[x] for x in run]) for run in runs.values()]

        in_runs = set().union(*runs.values())
        others = [name for name in graph.terms if name not in in_runs]
        kept = self._shortened(list(self._in_rows(graph.terms, others).values()))
        self.terms = dict(zip([*others, *runs], [*kept, *simplify(self._shortened(stacks))]))
        theirs = self._in_rows(graph.pymc_terms, list(graph.terms))
        self.pymc_terms = {name: theirs[name] for name in others}
        self.pymc_terms |= {name: pt.stack([theirs[x] for x in run]) for name, run in runs.items()}
        self._runs = runs
        self.reads = {name: self.names_in([term]) for name, term in self.terms.items()}

    def _in_rows(self, terms: Mapping[str, Variable], names: list[str]) -> dict[str, Variable]:
        return dict(zip(names, rebuild([terms[name] for name in names], self._rows)))

    def reference(self, point: Mapping[Variable, Array]) -> list[Array]:  # type: ignore[override]
        """Evaluate PyMC's own terms of the model's own variables, and stack the results."""
        original = self._original
        values = self.unstacked({name: point[p.value][None] for name, p in self.parameters.items()})
        found = original.reference({p.value: values[x][0] for x, p in original.parameters.items()})
        terms = dict(zip(original.pymc_terms, found))
        terms |= {name: np.stack([terms[x] for x in run]) for name, run in self._runs.items()}
        return [terms[name] for name in self.pymc_terms]

    def _stacker(self, outputs: Sequence[Variable]) -> Stacker:
        point = {p.value: p.initial for p in self.parameters.values()}
        return Stacker(outputs, evaluate_all(outputs, point))

    def _shortened(self, outputs: Sequence[Variable]) -> list[Variable]:
        """Replace each stack of a new variable's rows, or of their functions, by an array's."""
        generators = [x for x in graph_inputs(outputs) if isinstance(x.type, RandomGeneratorType)]
        is_random, stacks = set(generators), []
        is_new = {self.parameters[name].value for name in self.members}
        for node in toposort(outputs):
            if not is_random.isdisjoint(node.inputs):
                is_random.update(node.outputs)
            elif not is_new.isdisjoint(node.inputs):
                is_new.update(node.outputs)
                stacks += [node] if is_op(node, Join, MakeVector) else []
        stacker = self._stacker([node.outputs[0] for node in stacks])
        shorter = {node.outputs[0]: stacker.shortened(node) for node in stacks}
        return rebuild(outputs, {old: new for old, new in shorter.items() if new is not None})

    def in_values(self, outputs: Sequence[Variable]) -> list[Variable]:
        rows = {
            self.parameters[name].rv: [self._original.parameters[x].rv for x in run]
            for name, run in self.members.items()
        }
        outputs = [pt.stack(rows[x]) if x in rows else x for x in outputs]
        return rebuild(super().in_values(outputs), self._rows)

    def flatten(self, outputs: Sequence[Variable]) -> list[Variable]:
        return self._shortened(super().flatten(outputs))

    def columns(self, names: Sequence[str], slices: Mapping[str, slice]) -> list[int]:
        """Say where some variables' elements lie in a flat vector of the model's own variables."""
        places = [slices[old] for name in names for old in self._old_names(name)]
        return [i for place in places for i in range(place.start, place.stop)]

    def unstacked(self, values: Values) -> Values:
        """Return rows of values under the model's own names, in its order."""
        rows = {x: values[y][:, i] for y, run in self.members.items() for i, x in enumerate(run)}
        return {
            name: (rows if name in rows else values)[name] for name in self._original.parameters
        }


def with_loops_stacked(graph: ModelGraph, fixed: Collection[str]) -> ModelGraph:
    """Return the graph itself, unless it has variables or Potentials that a long loop made."""
    loops = _loops(graph, fixed)
    return (
        StackedGraph(graph, loops) if loops or len(graph.model.potentials) >= LONG_LOOP else graph
    )

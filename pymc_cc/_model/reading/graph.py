"""A snapshot of a PyMC model: its free variables, its log-density terms and its data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph import (
    LONG_LOOP,
    Dependence,
    ReferenceFunction,
    Stacker,
    evaluate_all,
    grouped,
    is_op,
    rebuild,
    simplify,
    with_local_checks,
)
from pymc_cc._model.distributions.facts import family
from pymc_cc._model.distributions.priors import missing_constant, read_prior
from pymc_cc._model.distributions.supports import within_supports
from pymc_cc._model.reading.functions import PointFunction
from pymc_cc._model.reading.scales import Scale
from pymc_cc._model.reading.variables import ModelVariables, Values, wrapped
from pymc_cc._numerics import Array

_REMEMBERED_USAGES = 64  # set-up and the logp check ask about the same few index values


def joint_name(names: Sequence[str]) -> str:
    """Name a run of variables that are read as one."""
    return f"{names[0]}, ..., {names[-1]}"


class ModelGraph(ModelVariables):
    """What the samplers need to know about a model. The logp check may revise it.

    With ``only``, just the terms of those names are read.

    Attributes
    ----------
    terms : dict
        The log density of each variable and potential, element by element. Observed variables that
        a long loop made alike share one term, with a row for each.
    unsimplified_terms : dict
        The same before constants were folded, so that those which a loop made are still alike.
    pymc_terms : dict
        The same as PyMC writes them, with any missing constant added, for the logp check.
    reads : dict
        The free variables that each term reads.
    priors : dict
        What the table of facts says of each free variable's distribution.
    improper, imputed : set of str
        The variables with a flat prior, and those that hold missing data.
    normalised : set of str
        The variables whose prior is known to have mass one, whatever its parents are, and the
        imputed ones, whose density belongs to the likelihood.
    cancellable : set of str
        The variables whose prior may also be drawn from, and so cancels from a weight.
    always_used : set of str
        The variables for which a proof of being unused has failed the logp check.
    """

    def __init__(self, model: Any, only: Collection[str] | None = None):
        super().__init__(model, only)
        model = self.model
        self.scales = {name: Scale(self, p) for name, p in self.parameters.items()}
        self.priors = priors = {name: read_prior(model, p) for name, p in self.parameters.items()}
        self.improper = {name for name, x in priors.items() if x.is_improper}
        self.imputed = {name for name, x in priors.items() if x.is_imputed}
        self.normalised = self.imputed | {name for name, x in priors.items() if x.has_mass_one}
        self.cancellable = {name for name, x in priors.items() if x.can_be_drawn and not x.is_cut}
        self.pymc_terms = self._read_terms()
        self.terms = dict(zip(self.pymc_terms, self.flatten(list(self.pymc_terms.values()))))
        self.always_used: set[str] = set()
        self.n_recentrings = 0
        self._usages: dict[tuple, dict[str, Array]] = {}
        for name, term in self.terms.items():
            if any(isinstance(x.type, RandomGeneratorType) for x in graph_inputs([term])):
                raise ValueError(
                    f"The log density of '{name}' is random (a Simulator or a Minibatch?). "
                    "Model probabilities need a likelihood that can be evaluated exactly."
                )
        self.terms = within_supports(self, self.terms)
        values = self.evaluate({})
        self.terms = {name: with_local_checks(x, values) for name, x in self.terms.items()}
        self._n_parts = len(self.terms)
        self._stack_observed()
        self.unsimplified_terms = self.terms
        self.terms = dict(zip(self.terms, simplify(list(self.terms.values()))))
        self.reads = {name: self.names_in([term]) for name, term in self.terms.items()}

    def _stack_observed(self) -> None:
        """Give each run of observed variables whose terms are alike one term."""
        names = [rv.name for rv in self._kept(self.model.observed_RVs)]
        if len(names) < LONG_LOOP:
            return
        stacker = Stacker([self.terms[name] for name in names], self.evaluate({}))
        names = [name for name in names if self.terms[name] not in stacker.changing]
        for run in grouped(names, [stacker.form_of(self.terms[name]) for name in names]):
            if len(run) > 1:
                name = joint_name(run)
                self.terms[name] = stacker.stacked([self.terms.pop(x) for x in run])
                self.pymc_terms[name] = pt.stack([self.pymc_terms.pop(x) for x in run])

    def _parts(self, model: Any) -> list[Variable]:
        return self._kept([*model.free_RVs, *model.observed_RVs, *model.potentials])

    def _read_terms(self) -> dict[str, Variable]:
        model, parts = self.model, self._parts(self.model)
        terms = dict(zip((x.name for x in parts), model.logp(parts, sum=False)))
        constants = {name: prior.log_constant for name, prior in self.priors.items()}
        for rv in self._kept(model.observed_RVs):
            if (missing := missing_constant(model, rv)).can_be_added:
                constants[rv.name] = missing.log
            if family(rv) == "PartialObserved" and rv.owner.op.ndim_supp == 0:
                # PyMC computes the logp of all elements and then selects the observed ones, whose
                # term thus seems to depend on the missing values. A constant removes that link.
                missing_values = self.parameters[rv.owner.outputs[1].name]
                stand_in = {missing_values.value: pt.constant(missing_values.initial)}
                (terms[rv.name],) = rebuild([terms[rv.name]], stand_in)
        return {
            name: term + np.array(constants[name], term.dtype) if constants.get(name) else term
            for name, term in terms.items()
        }

    @cached_property
    def reference(self) -> ReferenceFunction:
        """Evaluates `pymc_terms` with PyTensor's own code, for the logp check."""
        return ReferenceFunction(list(self.pymc_terms.values()))

    def __getstate__(self) -> dict[str, Any]:
        # That function holds closures, which cannot be pickled.
        return {key: value for key, value in self.__dict__.items() if key != "reference"}

    def recentre(self, name: str, centre: Array) -> None:
        """Move the centre of an angle's range. Whatever was built on the old one is stale."""
        old = self.parameters[name]
        initial = wrapped(old.initial, centre).astype(old.initial.dtype)
        self.parameters[name] = new = replace(old, centre=centre, initial=initial)
        self.scales[name] = Scale(self, new)

    @property
    def drawable(self) -> set[str]:
        """The continuous ones among the `cancellable` variables."""
        return {x for x in self.cancellable if not self.parameters[x].discrete}

    @property
    def has_grown(self) -> bool:
        """Whether the model has gained a variable or a potential since it was read."""
        return len(self._parts(self.source)) != self._n_parts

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

    def validity(self, name: str) -> PointFunction:
        """Return whether the parameters of a prior pass PyMC's checks, as a function."""
        nodes = toposort(self.flatten([self.pymc_terms[name]]))
        checks = [node for node in nodes if is_op(node, CheckParameterValue)]
        conditions = [pt.as_tensor(x).all() for node in checks for x in node.inputs[1:]]
        return PointFunction(self, [pt.all(pt.stack([np.True_, *conditions]))])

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

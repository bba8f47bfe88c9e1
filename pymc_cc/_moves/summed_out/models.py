"""A few models beside latent states: sum the states out under each model, and weigh the models."""

import math
from functools import cached_property

import numpy as np

from pymc_cc._fitting import Fit, fit_pseudo_prior
from pymc_cc._model import (
    Conditional,
    Forest,
    Index,
    Marginal,
    Parameter,
    Target,
    choose_local_block,
    find_forest,
)
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Unsuitable
from pymc_cc._moves.request import Source
from pymc_cc._moves.small_index.kind import FEW_VALUES
from pymc_cc._moves.summed_out.kind import SummedOut
from pymc_cc._moves.summed_out.models_move import ModelsMove
from pymc_cc._numerics import SECOND, Array, Budget

_FIT_WORK, _WORK = 8 * SECOND, 25 * SECOND  # for one fit, and for all before the next kind is tried
_MAX_PARAMETERS = 100  # with more, a fit seldom succeeds, and the attempt is wasted
_MAX_TABLE = 2000  # values times elements that are summed in full


class ModelsWithLatentStates(SummedOut):
    """Scalars with few values, and other discrete variables that can be summed out given those."""

    def _starts_a_chain(self, parameter: Parameter) -> bool:
        """Tell whether a scalar is tied to just one element, as a chain's first state is."""
        if self._forest is None:
            return False
        parent, element = self._forest.parent, self.index.slices[parameter.name].start
        return np.count_nonzero(parent == element) + (parent[element] >= 0) == 1

    @cached_property
    def _models(self) -> Index:
        """The scalars whose joint configurations are weighed: those with the fewest values."""
        index, chosen, n_settings = self.index, [], 1
        counts = {p.name: index.counts[index.slices[p.name].start] for p in index.parameters}
        for p in sorted(index.parameters, key=lambda p: counts[p.name]):
            is_few = not p.shape and n_settings * int(counts[p.name]) <= FEW_VALUES
            if is_few and not (index.size > 2 and self._starts_a_chain(p)):
                chosen.append(p.name)
                n_settings *= int(counts[p.name])
        return Index(self.graph, [p for p in index.parameters if p.name in chosen])

    @cached_property
    def _states(self) -> Index:
        others = [p for p in self.index.parameters if p.name not in self._models.names]
        return Index(self.graph, others)

    @cached_property
    def _forest_of_states(self) -> Forest | None:
        return find_forest(self.graph, self._states)

    def applies(self) -> bool:
        if self.request.strategy not in (None, self.strategy) or len(self.index.names) < 2:
            return False
        if self.request.source is not Source.FITTED or self.index.sharing_a_total:
            return False
        states = self._states
        if not (self._models.size and states.size and self._forest_of_states):
            return False
        if states.size == 1:
            return True
        # Many scalars are a regression's indicators, and elements with parameters jump with those.
        return len(states.names) < states.size and not choose_local_block(self.graph, states)

    def check(self) -> None:
        return

    def _marginal(self, whole: Target, setting: Array) -> Marginal:
        """Sum the states out under one model, and drop the variables that it does not use."""
        graph, states, forest = self.graph, self._states, self._forest_of_states
        assert forest is not None
        fixed, names = self._models.values(setting[None]), whole.space.names
        independent = [name for name in names if graph.parents(name).isdisjoint(states.names)]
        droppable = graph.drawable.intersection(independent)
        usage = graph.usage(fixed, droppable)
        unused = {name for name in droppable if not usage[name].any()}
        used = [name for name in names if name not in unused]
        # A variable that is partly used is fitted whole, which takes the parents of all of it.
        while needed := unused & set().union(*map(graph.parents, used)):
            unused, used = unused - needed, [*used, *needed]
        fixed |= {name: x for name, x in graph.initial_values().items() if name in unused}
        target = Target(graph, states, used, fixed, whole.terms.keys() - unused)
        return self.summed(target, forest, _MAX_TABLE)

    def _good_fit(self, marginal: Marginal, label: str) -> Fit:
        self.request.progress.activity = f"Fitting the pseudo-prior for {label}, states summed out"
        fit = fit_pseudo_prior(
            marginal, self.request.rng, report=self.request.progress, work=_FIT_WORK
        )
        if fit.flaw:
            raise Unsuitable(f"The pseudo-prior for {label} is poor.")
        return fit

    def build(self, target: Target) -> Move:
        if target.context or target.space.dim > _MAX_PARAMETERS:
            raise Unsuitable("The models' parameters cannot all jump with it.")
        models, settings = self._models, self._models.settings()
        with Budget(_WORK) as budget:
            marginals = [self._marginal(target, setting) for setting in settings]
            fits = [self._good_fit(x, models.describe(m)) for x, m in zip(marginals, settings)]
        if budget.ran_out or all(fit.quality.log_mean == -math.inf for fit in fits):
            raise Unsuitable("The models cannot be fitted with their states summed out.")

        any_states = self._states.values(self._states.initial[None])
        given_states = Target(self.graph, models, target.space.names, any_states)
        masks = [target.space.mask_of(marginal.space.names) for marginal in marginals]
        posteriors = [
            Conditional(given_states, m, used, ~used, target.space.initial)
            for m, used in zip(settings, masks)
        ]
        return ModelsMove(target, posteriors, marginals, fits, self.request.candidates)

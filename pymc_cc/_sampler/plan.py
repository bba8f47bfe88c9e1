"""From a model and the user's options to a move and a refresh."""

from typing import Any

import numpy as np

from pymc_cc._fitting import Specification, UserPseudoPrior, read_specification
from pymc_cc._model import (
    Conditional,
    Density,
    GroupDensity,
    Index,
    ModelGraph,
    Space,
    check_data_defined,
    check_index_matters,
    check_priors_proper,
    choose_block,
    choose_local_block,
    impossible_error,
    label_terms,
)
from pymc_cc._moves import (
    AllValuesMove,
    FittedValuesMove,
    GroupRefresh,
    IndependenceRefresh,
    IndependentMove,
    LargeIndexMove,
    Move,
    NutsRefresh,
    PriorProposer,
    Proposer,
    RandomWalkRefresh,
    Refresh,
    Strata,
    SweepMove,
    UserRefresh,
    build_table,
)
from pymc_cc._numerics import Array, FitProgress, Shared
from pymc_cc._sampler.options import Options
from pymc_cc._sampler.sourcing import check_one_mode, fits_for, user_pseudo_prior
from pymc_cc._sampler.strategy import choose_strategy

_MAX_JUMPING = 1000


class Plan(Shared):
    """Everything that is settled before sampling, and that all chains start from."""

    def __init__(self, model: Any, options: Options, needs_index: bool = True):
        self.options, self.graph = options, ModelGraph(model)
        given = list(
            {p.name: p for p in (self.graph.resolve(v, "vars") for v in options.vars)}.values()
        )
        self.index = index = Index(self.graph, [p for p in given if p.discrete])
        if needs_index and not index.size:
            raise ValueError(
                f"vars holds no discrete variable, only {[p.name for p in given]}. Pass the index "
                "that chooses the model, such as a pm.Bernoulli or pm.Categorical."
            )
        self._given = [p.name for p in given if not p.discrete]
        self._rng = np.random.default_rng(options.seed)
        self.strategy = choose_strategy(self.graph, index, self._given, options)
        self.settings = index.settings() if self.strategy == "all" else index.extreme_settings()
        check_index_matters(self.graph, index)
        check_priors_proper(self.graph, index, self.settings)
        self._specification = self._read_user_priors() if options.source == "user" else {}
        self.space = Space(self.graph, index, self._choose_variables())
        self.density = Density(self.space)
        check_data_defined(self.density, self.settings)
        if "prior" in (options.source, options.refresh):
            self._check_drawable()
        with FitProgress(options.progressbar) as progress:
            self.move = self._build_move(progress)
        self.refresh = self._build_refresh() if options.refreshes and self.space.dim else None

    def _read_user_priors(self) -> Specification:
        index = self.index
        if self.strategy == "all":
            values = [index.key(m) for m in self.settings]
        else:
            values = list(range(index.lower.min(), index.upper.max() + 1))
        return read_specification(self.options.pseudo_priors, self.graph, index, values)

    def _choose_variables(self) -> list[str]:
        options, graph = self.options, self.graph
        named = {
            name for entry in self._specification.values() for name in entry if name is not None
        }
        if strangers := [
            n
            for n in named
            if graph.parameters[n].discrete or (self._given and n not in self._given)
        ]:
            raise ValueError(
                f"pseudo_priors names {strangers}, which is not among the continuous variables in "
                "vars. Add it to vars, or remove its pseudo-prior."
            )
        if self._given or named:
            return self._given or list(named)
        if options.source == "saved":
            return [
                graph.resolve(name, "pseudo_priors").name
                for name in options.pseudo_priors.variables
            ]
        if self.strategy == "independent":
            names = choose_local_block(graph, self.index) or []
        elif options.holds and self.strategy == "dependent":
            names = []
        else:
            names = choose_block(graph, self.index, self.settings, self.strategy == "dependent")
        return [n for n in names if options.source != "prior" or graph.parameters[n].drawable]

    def _check_drawable(self) -> None:
        if names := self.space.names_of(~self.space.drawable):
            raise ValueError(
                f"The prior of {names} cannot serve as a proposal: it is improper, custom or cut "
                "by a transform. Use fitted pseudo-priors, or leave the variable out of vars."
            )

    def _user_prior(self, value: Any, m: Array) -> tuple[Conditional, UserPseudoPrior]:
        where, entry = f"{self.index.label} = {value}", self._specification[value]
        return user_pseudo_prior(self.density, m, entry, where, self.strategy != "all")

    def _targets(self) -> list[Conditional]:
        space, masks = self.space, [self.space.used(m) for m in self.settings]
        self._check_size(max(masks, key=np.sum))
        return [
            Conditional(self.density, m, used, ~used, space.initial).specialise()
            for m, used in zip(self.settings, masks)
        ]

    def _check_size(self, jumping: Array) -> None:
        if jumping.sum() > _MAX_JUMPING and self.options.source == "fitted":
            raise ValueError(
                f"{self.space.names_of(jumping)} would jump with '{self.index.label}': "
                f"{jumping.sum()} parameters, and the limit is {_MAX_JUMPING}. Name fewer "
                "variables in vars, or integrate the large ones out."
            )

    def _all_values_move(self, progress: FitProgress) -> Move:
        options, space = self.options, self.space
        if options.holds:
            return AllValuesMove(self._targets(), PriorProposer(self.density, space.mask_of([])), 1)
        if options.source == "user":
            pairs = list(map(self._user_prior, self._specification, self.settings))
            targets = [target.specialise() for target, _ in pairs]
            proposer = Strata(targets, [pseudo_prior for _, pseudo_prior in pairs])
            return AllValuesMove(targets, proposer, options.candidates or 1)
        targets = self._targets()
        if options.source == "prior":
            return AllValuesMove(
                targets, PriorProposer(self.density, space.drawable), options.candidates or 1
            )
        fits = fits_for(targets, options.pseudo_priors, self._rng, progress)
        return FittedValuesMove(targets, fits, options.candidates)

    def _independent_move(self) -> Move:
        options, index = self.options, self.index
        terms = label_terms(self.graph, index, self.space.names)
        if terms is None:
            raise ValueError(
                f"The variables {self.space.names} tie the elements of '{index.label}' together. "
                "Give pseudo-priors only for variables with one part for each element."
            )
        source: Any = "held" if options.holds else options.source
        if source == "user":
            source = [
                self._user_prior(v, np.clip(v, index.lower, index.upper))[1]
                for v in self._specification
            ]
        return IndependentMove(
            self.density, GroupDensity(self.space, terms), source, options.candidates, self._rng
        )

    def _build_move(self, progress: FitProgress) -> Move:
        options, space = self.options, self.space
        neighbourhood = options.neighbourhood
        if self.strategy == "all":
            return self._all_values_move(progress)
        if self.strategy == "independent":
            return self._independent_move()
        if options.holds or options.source == "prior" or (not space.dim and self.index.size > 1):
            return SweepMove(
                self.density, not options.holds, options.candidates or 1, neighbourhood
            )
        self._check_size(max(map(space.used, self.settings), key=np.sum))
        if self.strategy == "dependent":
            # Imported here because it loads Numba, which no other strategy needs.
            from pymc_cc._moves.dependent.move import DependentMove

            return DependentMove(
                self.density, options.candidates, neighbourhood, self._rng, progress
            )
        table, proposal = build_table(self.density, self._rng, progress)
        if proposal is None and not space.context:
            raise impossible_error(self.graph, self.index)
        if proposal is not None:
            check_one_mode(table, proposal, self._rng)
        return LargeIndexMove(table, proposal, options.candidates, neighbourhood)

    def _default_refresh(self) -> str:
        if self.options.holds or self.options.source == "prior":
            return "random_walk"
        if isinstance(self.move, FittedValuesMove) and not self.space.context:
            return "nuts" if any(fit.flaw for fit in self.move.fits) else "pseudo_prior"
        return "random_walk" if self.strategy == "dependent" else "pseudo_prior"

    def _proposer_for_gibbs(self) -> Proposer:
        if not isinstance(self.move, AllValuesMove):
            raise ValueError(
                "IndexGibbsStep fits pseudo-priors only for a small index. Choose another refresh."
            )
        targets = self.move.targets
        return Strata(targets, list(fits_for(targets, None, self._rng, FitProgress(False))))

    def _build_refresh(self) -> Refresh:
        kind = self.options.refresh or self._default_refresh()
        if not isinstance(kind, str):
            return UserRefresh(self.density, kind)
        if self.options.holds and kind == "pseudo_prior":
            return IndependenceRefresh(self._proposer_for_gibbs())
        if self.strategy == "independent" and kind != "nuts":
            return GroupRefresh(kind)
        if kind in ("random_walk", "nuts"):
            # Settled now, so that a value first met after tuning does not adapt anything.
            self.move.geometry(self.settings[0] if self.strategy == "all" else self.index.initial)
            return NutsRefresh(self.density) if kind == "nuts" else RandomWalkRefresh(self.density)
        if kind == "prior" and self.options.source != "prior":
            return IndependenceRefresh(PriorProposer(self.density, self.space.drawable))
        return IndependenceRefresh()

"""From a model and the user's options to a move and a refresh."""

import warnings
from typing import Any

import numpy as np

from pymc_cc._all_values import AllValuesMove, FittedValuesMove
from pymc_cc._base import PseudoPriorWarning, Shared
from pymc_cc._density import Conditional, Density
from pymc_cc._fit import Fit
from pymc_cc._fitting import fit_pseudo_prior, remeasure
from pymc_cc._groups import GroupDensity, label_terms
from pymc_cc._independent import MAX_COMPONENTS, GroupRefresh, IndependentMove
from pymc_cc._index import Index
from pymc_cc._kernel import Move
from pymc_cc._large_index import LargeIndexMove
from pymc_cc._model_checks import (
    check_data_defined,
    check_index_matters,
    check_priors_proper,
    impossible_error,
)
from pymc_cc._model_graph import ModelGraph
from pymc_cc._nuts import NutsRefresh
from pymc_cc._options import Options
from pymc_cc._ownership import choose_block, choose_local_block
from pymc_cc._progress import FitProgress
from pymc_cc._proposers import PriorProposer, Strata
from pymc_cc._refresh import IndependenceRefresh, RandomWalkRefresh, Refresh, UserRefresh
from pymc_cc._sites import SweepMove
from pymc_cc._space import Space
from pymc_cc._user_priors import Specification, UserPseudoPrior, read_specification
from pymc_cc._value_table import build_table

_FEW_VALUES, _FEW_SETTINGS = 24, 16
_MAX_ALL_VALUES, _MAX_DEPENDENT, _MAX_JUMPING = 1024, 1000, 1000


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
        self.strategy = self._choose_strategy()
        self.settings = index.settings() if self.strategy == "all" else index.extreme_settings()
        check_index_matters(self.graph, index)
        check_priors_proper(self.graph, index, self.settings)
        self._specification = self._read_user_priors() if options.source == "user" else {}
        self.space = Space(self.graph, index, self._choose_variables())
        self.density = Density(self.space)
        check_data_defined(self.density, self.settings)
        if "prior" in (
            options.pseudo_priors if options.source == "prior" else None,
            options.refresh,
        ):
            self._check_drawable()
        with FitProgress(options.progressbar) as progress:
            self.move = self._build_move(progress)
        self.refresh = self._build_refresh() if options.refreshes and self.space.dim else None

    def _choose_strategy(self) -> str:
        options, index = self.options, self.index
        few = index.n_settings <= (_FEW_VALUES if index.size == 1 else _FEW_SETTINGS)
        if options.strategy is not None:
            strategy = options.strategy
        elif options.neighbourhood is not None:
            strategy = "neighbourhood"
        elif index.size <= 1:
            strategy = "all" if few or options.source in ("user", "saved") else "neighbourhood"
        elif options.source == "saved" or (few and not self._priors_by_element()):
            strategy = "all"
        else:
            strategy = "dependent" if self._local_variables() is None else "independent"
        if strategy in ("neighbourhood", "dependent"):
            strategy = "neighbourhood" if index.size == 1 else "dependent"
        self._check_strategy(strategy)
        return strategy

    def _priors_by_element(self) -> bool:
        """Whether the user's pseudo-priors are keyed by one element's values, not by joint ones."""
        given = self.options.pseudo_priors
        if self.options.source != "user":
            return False
        if isinstance(given, list | tuple):
            return len(given) != self.index.n_settings
        return not any(isinstance(key, tuple) for key in given)

    def _local_variables(self) -> list[str] | None:
        if not self._given:
            return choose_local_block(self.graph, self.index)
        return None if label_terms(self.graph, self.index, self._given) is None else self._given

    def _check_strategy(self, strategy: str) -> None:
        index, label = self.index, self.index.label
        if strategy == "all" and index.n_settings > _MAX_ALL_VALUES:
            raise ValueError(
                f"'{label}' has more than {_MAX_ALL_VALUES} values, too many to weigh on every draw. "
                "Leave strategy at None, and pseudo_priors at None or 'prior'."
            )
        if strategy == "independent" and self._local_variables() is None:
            raise ValueError(
                f"The elements of '{label}' and their variables {self._given} cannot be shown to be "
                "independent given the rest of the model. Leave strategy at None."
            )
        if strategy == "dependent" and index.size > _MAX_DEPENDENT:
            raise ValueError(
                f"'{label}' has {index.size} elements that depend on each other, and the limit is "
                f"{_MAX_DEPENDENT}. If they are independent given some shared variables, leave "
                "those variables out of vars."
            )
        by_value = strategy == "all" or (
            strategy == "independent" and index.counts.max() <= MAX_COMPONENTS
        )
        if (self.options.source == "user" and not by_value) or (
            self.options.source == "saved" and strategy != "all"
        ):
            raise ValueError(
                f"pseudo_priors by index value are not supported for '{label}' with the strategy "
                f"{strategy!r}. Use pseudo_priors=None or 'prior'."
            )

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
            names = self._local_variables() or []
        elif options.holds and self.strategy == "dependent":
            names = []
        else:
            names = choose_block(graph, self.index, self.settings, self.strategy != "dependent")
        return [n for n in names if options.source != "prior" or graph.parameters[n].drawable]

    def _check_drawable(self) -> None:
        if names := self.space.names_of(~self.space.drawable):
            raise ValueError(
                f"The prior of {names} cannot serve as a proposal: it is improper, custom or cut by a "
                "transform. Use fitted pseudo-priors, or leave the variable out of vars."
            )

    def _user_prior(self, value: Any, m: np.ndarray) -> tuple[Conditional, UserPseudoPrior]:
        space, entry = self.space, dict(self._specification[value])
        where = f"{self.index.label} = {value}"
        if None in entry:
            names = space.names if len(space.names) == 1 else space.names_of(space.used(m))
            if len(names) != 1:
                raise ValueError(
                    f"The pseudo-prior for {where} is one distribution, but the step moves {names}. "
                    "Give a dict from variable to distribution."
                )
            entry = {names[0]: entry[None]}
        pseudo_prior = UserPseudoPrior(space, m, entry, where)  # type: ignore[arg-type]
        needed = space.used(m, list(map(str, entry))) | (self.strategy != "all")
        if missing := space.names_of(needed & ~pseudo_prior.free):
            raise ValueError(
                f"pseudo_priors for {where} is missing {missing}. Under each value, give a "
                "distribution close to the posterior for every variable that this value uses."
            )
        target = Conditional(self.density, m, pseudo_prior.free, ~pseudo_prior.free, space.initial)
        pseudo_prior.check_support(target)
        return target, pseudo_prior

    def _targets(self) -> list[Conditional]:
        space, masks = self.space, [self.space.used(m) for m in self.settings]
        self._check_size(max(masks, key=np.sum))
        return [
            Conditional(self.density, m, used, ~used, space.initial).specialise()
            for m, used in zip(self.settings, masks)
        ]

    def _check_size(self, jumping: np.ndarray) -> None:
        if jumping.sum() > _MAX_JUMPING and self.options.source == "fitted":
            raise ValueError(
                f"{self.space.names_of(jumping)} would jump with '{self.index.label}': {jumping.sum()} "
                f"parameters, and the limit is {_MAX_JUMPING}. Name fewer variables in vars, or "
                "integrate the large ones out."
            )

    def _fits(self, targets: list[Conditional], progress: FitProgress) -> list[Fit]:
        fits, measured = [], []
        for i, target in enumerate(targets):
            progress.activity = f"Fitting the pseudo-prior for {self.index.describe(target.m[0])} ({i + 1} of {len(targets)})"
            if self.options.source == "saved":
                fits.append(self.options.pseudo_priors._fit_for(target))
                measured.append(remeasure(fits[-1], target, self._rng))
            else:
                fits.append(fit_pseudo_prior(target, self._rng, report=progress))
                measured.append(fits[-1])
        if self.space.context:
            # The other variables are still at their starting values; tuning fits again.
            return fits
        if not any(fit.quality.share for fit in measured):
            raise impossible_error(self.graph, self.index)
        for target, fit in zip(targets, measured):
            if fit.flaw:
                warnings.warn(
                    f"The pseudo-prior for {self.index.describe(target.m[0])} is poor: {fit.flaw}. Try "
                    "a non-centred or ordered parametrisation, less vague priors, more candidates, or "
                    "CarlinChibStep with refresh='nuts'; and check the result with diagnose().",
                    PseudoPriorWarning,
                    stacklevel=2,
                )
        return fits

    def _all_values_move(self, progress: FitProgress) -> Move:
        options, space = self.options, self.space
        if options.holds:
            return AllValuesMove(self._targets(), PriorProposer(self.density, space.mask_of([])), 1)
        if options.source == "user":
            targets, priors = zip(*map(self._user_prior, self._specification, self.settings))
            specialised = [target.specialise() for target in targets]
            return AllValuesMove(
                specialised, Strata(specialised, list(priors)), options.candidates or 1
            )
        targets = self._targets()
        if options.source == "prior":
            return AllValuesMove(
                targets, PriorProposer(self.density, space.drawable), options.candidates or 1
            )
        return FittedValuesMove(targets, self._fits(targets, progress), options.candidates)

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
        neighbourhood = (
            neighbourhood
            if neighbourhood is None or callable(neighbourhood)
            else int(neighbourhood)
        )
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
            from pymc_cc._dependent import DependentMove

            return DependentMove(
                self.density, options.candidates, neighbourhood, self._rng, progress
            )
        table, proposal = build_table(self.density, self._rng, progress)
        if proposal is None and not space.context:
            raise impossible_error(self.graph, self.index)
        return LargeIndexMove(table, proposal, options.candidates, neighbourhood)

    def _default_refresh(self) -> str:
        if self.options.holds or self.options.source == "prior":
            return "random_walk"
        if isinstance(self.move, FittedValuesMove) and not self.space.context:
            return "nuts" if any(fit.flaw for fit in self.move.fits) else "pseudo_prior"
        return "random_walk" if self.strategy == "dependent" else "pseudo_prior"

    def _build_refresh(self) -> Refresh:
        kind = self.options.refresh or self._default_refresh()
        if not isinstance(kind, str):
            return UserRefresh(self.density, kind)
        if self.options.holds and kind == "pseudo_prior":
            raise ValueError("IndexGibbsStep has no pseudo-priors. Choose another refresh.")
        if self.strategy == "independent" and kind != "nuts":
            return GroupRefresh(kind)
        if kind in ("random_walk", "nuts"):
            # Settled now, so that a value first met after tuning does not adapt anything.
            self.move.geometry(self.settings[0] if self.strategy == "all" else self.index.initial)
            return NutsRefresh(self.density) if kind == "nuts" else RandomWalkRefresh(self.density)
        if kind == "prior" and self.options.source != "prior":
            return IndependenceRefresh(PriorProposer(self.density, self.space.drawable))
        return IndependenceRefresh()

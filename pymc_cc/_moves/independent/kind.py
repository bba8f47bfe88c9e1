"""When the elements of an index are moved all at once."""

from functools import cached_property

import numpy as np

from pymc_cc._display import logger
from pymc_cc._fitting import user_pseudo_prior
from pymc_cc._model import GroupedTarget, Target, choose_local_block, label_terms
from pymc_cc._moves.independent.move import MAX_COMPONENTS, GroupRefresh, IndependentMove
from pymc_cc._moves.independent.sources import FittedSource, HeldSource, PriorSource, UserSource
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.refresh import Refresh
from pymc_cc._moves.request import Source


class IndependentElements(Kind):
    """Elements that, each with its own parameters, are independent given the other variables."""

    strategy = "independent"

    @property
    def _has_few_values(self) -> bool:
        return self.index.counts.max() <= MAX_COMPONENTS

    @property
    def sources(self) -> frozenset[Source]:  # type: ignore[override]
        always = frozenset({Source.FITTED, Source.PRIOR, Source.HELD})
        return always | {Source.USER} if self._has_few_values else always

    @cached_property
    def _local_variables(self) -> list[str] | None:
        """The variables with a part for each element; None if the elements are tied."""
        if not (given := self.request.given):
            return choose_local_block(self.graph, self.index)
        return None if label_terms(self.graph, self.index, given) is None else given

    def suits(self) -> bool:
        return self.index.size > 1 and self._local_variables is not None

    def check(self) -> None:
        if self._local_variables is None:
            raise ValueError(
                f"The elements of '{self.index.label}' and their variables {self.request.given} "
                "cannot be shown to be independent given the rest of the model. Leave strategy at "
                "None."
            )
        super().check()

    def default_variables(self) -> list[str]:
        names = self._local_variables or []
        if self._has_few_values or self.request.source is Source.HELD:
            return names
        # With nothing fitted, candidates come from the prior; NUTS does better with the others.
        return [name for name in names if name in self.graph.drawable]

    def _source(self, groups: GroupedTarget) -> HeldSource:
        source, index, target = self.request.source, self.index, groups.target
        if source is Source.USER:
            pseudo_priors = []
            for value, entry in self.specification.items():
                m = np.clip(value, index.lower, index.upper)
                pseudo_priors.append(user_pseudo_prior(target, m, value, entry, needs_all=True)[1])
            return UserSource(groups, pseudo_priors)
        if source is Source.PRIOR:
            return PriorSource(groups)
        if source is Source.HELD or not target.space.dim:
            return HeldSource(groups)
        if self._has_few_values:
            return FittedSource(groups, int(index.counts.max()))
        return PriorSource(groups)

    def build(self, target: Target) -> Move:
        request, names = self.request, target.space.names
        if (terms := label_terms(self.graph, self.index, names)) is None:
            raise ValueError(
                f"The variables {names} tie the elements of '{self.index.label}' together. "
                "Give pseudo-priors only for variables with one part for each element."
            )
        groups = GroupedTarget.of_all(target, terms)
        if not groups.adds_up(np.random.default_rng(0)):
            logger.info("The elements of '%s' are not independent after all.", self.index.label)
            raise Unsuitable("Its elements' terms do not add up to the model's own density.")
        # A second candidate lets an element's parameters move while its value stays.
        usual = 2 if request.source is Source.FITTED and names else 1
        source = self._source(groups)
        return IndependentMove(source, request.candidates or usual, request.rng)

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        held = self.request.source is Source.HELD
        if name == "nuts" or (name == "pseudo_prior" and held):
            return super().build_refresh(name, target, move)
        return GroupRefresh(name)

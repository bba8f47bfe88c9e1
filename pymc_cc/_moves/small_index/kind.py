"""When every value of an index is weighed on every draw, and with which pseudo-priors."""

from functools import cached_property
from typing import Any

from pymc_cc._fitting import MAX_COST, Fit, TooCostly, user_pseudo_prior
from pymc_cc._model import Conditional, Target, choose_block, tied_block
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.proposers import ByValueProposer, PriorProposer
from pymc_cc._moves.refresh import IndependenceRefresh, Refresh
from pymc_cc._moves.request import Source
from pymc_cc._moves.small_index.fits import fits_for, warn_of_poor_fits
from pymc_cc._moves.small_index.move import AllValuesMove, FittedValuesMove
from pymc_cc._numerics import Array

# Each value costs a fit of its own; beyond these numbers, subsets of the values are faster.
FEW_VALUES, _FEW_SETTINGS, _FEW_JOINT_SCALARS = 24, 16, 32
MAX_VALUES = 1024  # every value is a sampler statistic
_WORTH_TAKING = 2e8  # work for a candidate, in operations on one element; NUTS is cheaper beyond


class SmallIndex(Kind):
    """A scalar with few values, or a few elements taken together."""

    strategy = "all"
    sources = frozenset(Source)

    def suits(self) -> bool:
        index, source = self.index, self.request.source
        if source is Source.SAVED:
            return True
        if index.size == 1:
            return index.n_settings <= FEW_VALUES or source is Source.USER
        # Users ask for the Bayes factor of a variable of its own, which takes weights.
        are_scalars = len(index.names) == index.size
        most = _FEW_JOINT_SCALARS if are_scalars else _FEW_SETTINGS
        return index.n_settings <= most and not self._priors_are_by_element()

    def _priors_are_by_element(self) -> bool:
        """Tell whether the user's pseudo-priors are for one element's values, not joint ones."""
        given = self.request.user_priors
        if self.request.source is not Source.USER:
            return False
        if isinstance(given, list | tuple):
            return len(given) != self.index.n_settings
        return not any(isinstance(key, tuple) for key in given)

    def check(self) -> None:
        if self.index.n_settings > MAX_VALUES:
            raise ValueError(
                f"'{self.index.label}' has more than {MAX_VALUES} values, too many to weigh on "
                "every draw. Leave strategy at None, and pseudo_priors at None or 'prior'."
            )

    @cached_property
    def settings(self) -> Array:
        return self.index.settings()

    def typical_setting(self) -> Array:
        return self.settings[0]

    def user_keys(self) -> list[Any]:
        return [self.index.key(m) for m in self.settings]

    def default_variables(self) -> list[str]:
        if self._may_choose():
            return tied_block(self.graph, self.index, self.settings)
        return self._variables_beside_nuts

    def _posteriors(self, target: Target) -> list[Conditional]:
        """Return the posterior under each value, over the coordinates that the value uses."""
        masks = list(map(target.used, self.settings))
        if (saved := self.request.saved) is not None:
            masks = list(map(saved.covered, self.user_keys(), masks))
        return [
            Conditional(target, m, used, ~used, target.space.initial).specialise()
            for m, used in zip(self.settings, masks)
        ]

    def _with_user_priors(self, target: Target) -> Move:
        posteriors, pseudo_priors = [], []
        for m, (key, entry) in zip(self.settings, self.specification.items()):
            posterior, pseudo_prior = user_pseudo_prior(target, m, key, entry, needs_all=False)
            posteriors.append(posterior)
            pseudo_priors.append(pseudo_prior)
        posteriors = [posterior.specialise() for posterior in posteriors]
        proposer = ByValueProposer(posteriors, pseudo_priors)
        return AllValuesMove(posteriors, proposer, self.request.candidates or 1)

    def build(self, target: Target) -> Move:
        request = self.request
        if request.source is Source.USER:
            return self._with_user_priors(target)
        posteriors = self._posteriors(target)
        if request.source is Source.HELD:
            return AllValuesMove(posteriors, PriorProposer(target, target.space.mask_of([])), 1)
        if request.source is Source.PRIOR:
            proposer = PriorProposer(target, target.drawable)
            return AllValuesMove(posteriors, proposer, request.candidates or 1)
        fits = self._fits(posteriors)
        warn_of_poor_fits(posteriors, fits)
        return FittedValuesMove(posteriors, fits, request.candidates)

    def _fits(self, posteriors: list[Conditional]) -> list[Fit]:
        """Fit, or hand over to `SmallIndexBesideNuts` if that would do better."""
        request, names = self.request, posteriors[0].space.names
        can_leave = self._may_choose() and names != self._variables_beside_nuts
        if can_leave and posteriors[0].target.context:
            raise Unsuitable("A fit to the shared variables would not follow the other steps.")
        try:
            limit = _WORTH_TAKING if can_leave else MAX_COST
            fits = fits_for(posteriors, request.saved, request.rng, request.progress, limit)
        except TooCostly as error:
            if can_leave:
                raise Unsuitable(str(error)) from None
            raise ValueError(
                f"{names} would jump with '{self.index.label}', which is beyond our limits. "
                f"{error} Name fewer variables in vars, or integrate the large ones out."
            ) from None
        if can_leave and any(fit.flaw for fit in fits):
            raise Unsuitable("The shared variables cannot be fitted well.")
        return fits

    def _may_choose(self) -> bool:
        return self.request.source is Source.FITTED and not self.request.given

    @cached_property
    def _variables_beside_nuts(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings)

    def default_refresh(self, move: Move) -> str:
        return "nuts" if move.poor_fit else super().default_refresh(move)

    def build_refresh(self, name: str, target: Target, move: Move) -> Refresh:
        if name == "pseudo_prior" and self.request.source is Source.HELD:
            posteriors = self._posteriors(target)
            fits = fits_for(posteriors, None, self.request.rng, self.request.progress, MAX_COST)
            return IndependenceRefresh(ByValueProposer(posteriors, fits))
        return super().build_refresh(name, target, move)


class SmallIndexBesideNuts(SmallIndex):
    """The same when a large shared block is too costly or too odd to fit, and is left to NUTS."""

    def default_variables(self) -> list[str]:
        return self._variables_beside_nuts

"""When an index moves within subsets of its values."""

import numpy as np

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting import find_modes, hessian_cost
from pymc_cc._model import Conditional, Target, choose_block, impossible_error
from pymc_cc._moves.index_search import PLAUSIBLE, find_index_modes
from pymc_cc._moves.kernel import Move, State
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.request import Source
from pymc_cc._moves.small_index.kind import MAX_VALUES
from pymc_cc._moves.subsets.anchors import build_table
from pymc_cc._moves.subsets.listing import list_settings
from pymc_cc._moves.subsets.move import SubsetMove
from pymc_cc._moves.subsets.proposals import HistogramProposal
from pymc_cc._numerics import Array

_MAX_HESSIAN_COST = 5e7  # operations; even a coarse table takes a hundred Hessians
_MAX_LISTED_ELEMENTS = 8  # with more, no list holds much of the posterior
_MAX_LISTED_PARAMETERS = 20  # a Hessian for each configuration costs their square


class LargeIndex(Kind):
    """One scalar with many values, or infinitely many."""

    strategy = "neighbourhood"

    def suits(self) -> bool:
        return self.index.size == 1

    def applies(self) -> bool:
        return self.request.source not in (Source.HELD, Source.PRIOR) and super().applies()

    def default_variables(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings)

    def build(self, target: Target) -> Move:
        request, index = self.request, self.index
        self.check_size(target)
        used = target.used(index.initial)
        typical = Conditional(target, index.initial, used, ~used, target.space.initial)
        if hessian_cost(typical) > _MAX_HESSIAN_COST:
            raise Unsuitable("Fits at many of its values would cost too much.")
        request.progress.activity = f"Fitting pseudo-priors at many values of {index.label}"
        table, proposal = build_table(target, request.rng, request.progress)
        if proposal is None and not target.context:
            raise impossible_error(self.graph, index)
        move = SubsetMove(target, table, proposal, request.candidates, request.neighbourhood)
        if proposal is not None:
            move.poor_fit = self._warn_of_several_modes(target, proposal)
        return move

    def _warn_of_several_modes(self, target: Target, proposal: HistogramProposal) -> bool:
        """Look for a second mode under a likely value, since the table fits only one."""
        rng = self.request.rng
        values = proposal.sample(rng, 200)
        values = values[self.index.allows(values)[:, 0]]
        m = values[np.argmax(proposal.log_density(values))]
        if not (used := target.used(m)).any():
            return False
        posterior = Conditional(target, m, used, ~used, target.space.initial)
        modes, _ = find_modes(posterior, rng, thorough=False)
        if len(modes) < 2 or modes.log_mass[1] <= modes.log_mass[0] - PLAUSIBLE:
            return False
        remedy = "Pass strategy='all', which fits every mode of every value."
        if self.index.n_settings > MAX_VALUES:
            remedy = (
                "Pass pseudo_priors='prior' and many candidates, such as candidates=100, since "
                "draws from the prior reach every mode."
            )
        warn(
            f"The posterior of {target.space.names_of(used)} given {self.index.describe(m)} has "
            f"several modes, and the chain may miss some. {remedy}",
            PseudoPriorWarning,
        )
        return True


class TiedSupports(Kind):
    """A few elements that bound each other or share a total. Their likely values are listed."""

    strategy = "listed"

    def suits(self) -> bool:
        index = self.index
        fitted = self.request.source is Source.FITTED
        return fitted and index.has_tied_supports and 1 < index.size <= _MAX_LISTED_ELEMENTS

    def default_variables(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings)

    def _seeds(self, target: Target) -> tuple[Array, Array]:
        """Return rows of ``m`` and ``z`` at the modes: a list may never grow across a valley."""
        request, start = self.request, State(self.index.initial, target.space.initial)
        if found := find_index_modes(target, start, request.rng, request.progress):
            return found[0], found[1].location
        if request.strategy is None:
            raise Unsuitable("No mode was found within the work allowed.")
        return start.m[None], start.z[None]

    def build(self, target: Target) -> Move:
        request = self.request
        if target.context or target.space.dim > _MAX_LISTED_PARAMETERS:
            raise Unsuitable("Too many other variables are tied to it.")
        request.progress.activity = f"Listing the likely values of {self.index.label}"
        m, z = self._seeds(target)
        if (found := list_settings(target, m, z, request.rng, request.progress)) is None:
            raise Unsuitable("Its likely values are too many to list.")
        return SubsetMove(target, *found, request.candidates, None)

"""When a scalar index moves within subsets of its values."""

from pymc_cc._display import PseudoPriorWarning, warn
from pymc_cc._fitting import find_modes
from pymc_cc._model import Conditional, Target, choose_block, impossible_error
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind
from pymc_cc._moves.large_index.anchors import build_table
from pymc_cc._moves.large_index.move import LargeIndexMove
from pymc_cc._moves.large_index.table import IndexProposal

_RIVAL_MODE = 5.0  # log mass below the best mode's; a lighter one holds under 1%


class LargeIndex(Kind):
    """One scalar with many values, or infinitely many."""

    strategy = "neighbourhood"

    def suits(self) -> bool:
        return self.index.size == 1

    def default_variables(self) -> list[str]:
        return choose_block(self.graph, self.index, self.settings, dependent=False)

    def build(self, target: Target) -> Move:
        request = self.request
        self.check_size(target)
        table, proposal = build_table(target, request.rng, request.progress)
        if proposal is None and not target.context:
            raise impossible_error(self.graph, self.index)
        move = LargeIndexMove(table, proposal, request.candidates, request.neighbourhood)
        if proposal is not None:
            move.poor_fit = self._warn_of_several_modes(target, proposal)
        return move

    def _warn_of_several_modes(self, target: Target, proposal: IndexProposal) -> bool:
        """Look for a second mode under a likely value, since the table fits only one."""
        rng = self.request.rng
        values = proposal.sample(rng, 200)
        values = values[self.index.allows(values[:, None])[:, 0]]
        m = values[[proposal.log_density(values).argmax()]]
        if not (used := target.used(m)).any():
            return False
        posterior = Conditional(target, m, used, ~used, target.space.initial)
        modes, _ = find_modes(posterior, rng, thorough=False)
        if len(modes) < 2 or modes.log_mass[1] <= modes.log_mass[0] - _RIVAL_MODE:
            return False
        warn(
            f"The posterior of {target.space.names_of(used)} given {self.index.describe(m)} has "
            "several modes, and the chain may miss some. Pass strategy='all'.",
            PseudoPriorWarning,
        )
        return True

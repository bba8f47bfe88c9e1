"""When an index that counts components moves by local jumps."""

import numpy as np

from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Target, choose_block, connected
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.local_jumps.components import Components, counting_axes, find_components
from pymc_cc._moves.local_jumps.move import LocalJumpMove
from pymc_cc._moves.local_jumps.symmetries import find_symmetries
from pymc_cc._moves.request import Source

_MAX_RELABELLED = 4  # exchangeable components; five have 120 modes, and a fit must cover them all
_N_TRIED = 6  # components in the trial fit; enough to show what is not Gaussian, and quick
_USABLE_SHARE = 0.1  # of a quick fit's draws; a thorough one then does well enough


class LocalJumps(Kind):
    """A scalar that says how many components are in use, where no fit of them all is good."""

    strategy = "local_jumps"

    def _long_variables(self) -> list[str]:
        graph, names = self.graph, connected(self.graph, self.index)
        return [name for name in names if counting_axes(self.index, graph.parameters[name])]

    def suits(self) -> bool:
        fitted, index = self.request.source is Source.FITTED, self.index
        return fitted and index.size == 1 and index.counts[0] > 2 and bool(self._long_variables())

    def check(self) -> None:
        if self.index.size != 1:
            raise ValueError(
                f"Local jumps need a single number of components, but '{self.index.label}' has "
                f"{self.index.size} elements. Leave strategy at None."
            )
        super().check()

    def default_variables(self) -> list[str]:
        usual = choose_block(self.graph, self.index, self.settings, dependent=False)
        return [*{*usual, *self._long_variables()}]

    def _one_fit_will_do(self, target: Target, components: Components) -> bool:
        """Try a quick fit of some components, given the rest: a thorough fit handles funnels."""
        index, count = self.index, min(components.capacity, _N_TRIED)
        m = np.clip(count - components.offset, index.lower, index.upper)
        if not index.allows(m).all():
            return True
        spare = components.spare[components.count(int(m[0]))]
        posterior = Conditional(
            target, m, components.spare[0] & ~spare, spare, target.space.initial
        )
        fit = fit_pseudo_prior(posterior, self.request.rng, thorough=False)
        return fit.quality.share >= _USABLE_SHARE

    def build(self, target: Target) -> Move:
        request = self.request
        if (components := find_components(target, request.rng)) is None:
            raise Unsuitable("No variable has one more element in use with each of its values.")
        symmetries = find_symmetries(target, components, request.rng)
        many_modes = symmetries.exchangeable and components.capacity > _MAX_RELABELLED
        if not (request.strategy or many_modes) and self._one_fit_will_do(target, components):
            raise Unsuitable("A fit for each value will do better.")
        return LocalJumpMove(target, components, symmetries, request.candidates, request.rng)

    def default_refresh(self, move: Move) -> str:
        return "random_walk"

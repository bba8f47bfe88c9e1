"""When an index that counts components moves by local jumps."""

from functools import cached_property

import numpy as np

from pymc_cc._fitting import fit_pseudo_prior
from pymc_cc._model import Conditional, Index, Parameter, Target, choose_block, connected
from pymc_cc._moves.kernel import Move
from pymc_cc._moves.kind import Kind, Unsuitable
from pymc_cc._moves.local_jumps.allocations import Allocations
from pymc_cc._moves.local_jumps.components import Components, counting_axes, find_components
from pymc_cc._moves.local_jumps.counted import CountedTarget
from pymc_cc._moves.local_jumps.symmetries import find_symmetries
from pymc_cc._moves.request import Source

_MAX_FITTED = 4  # components that can stand in for each other; five have up to 120 modes
_MAX_OTHERS = 3  # discrete elements outside the components, which only take random walks
_N_TRIED = 6  # components in the trial fit; enough to show what is not Gaussian, and quick
_USABLE_ESS = 0.1  # of a quick fit's draws; a thorough one then does well enough


class LocalJumps(Kind):
    """A scalar that says how many components are in use, where no fit of them all is good."""

    strategy = "local_jumps"

    @cached_property
    def _count(self) -> Index | None:
        """The scalar with most values. The rest may be allocations, or parts of components."""
        scalars = [p for p in self.index.parameters if p.size == 1]
        if not scalars or self.index.sharing_a_total:
            return None
        return Index(self.graph, [max(scalars, key=self._n_values)])

    def _n_values(self, scalar: Parameter) -> int:
        return self.index.counts[self.index.slices[scalar.name]].item()

    def _long_variables(self) -> list[str]:
        graph, names, count = self.graph, connected(self.graph, self.index), self._count
        return [name for name in names if count and counting_axes(count, graph.parameters[name])]

    def suits(self) -> bool:
        if self.request.source is not Source.FITTED or self._count is None:
            return False
        return self._count.counts[0] > 2 and bool(self._long_variables())

    def check(self) -> None:
        if self._count is None:
            raise ValueError(
                f"Local jumps need a number of components, and no multinomial, in "
                f"'{self.index.label}'. Leave strategy at None."
            )
        super().check()

    def default_variables(self) -> list[str]:
        usual = choose_block(self.graph, self.index, self.settings)
        return [*{*usual, *self._long_variables()}]

    def _one_fit_will_do(self, target: Target, components: Components) -> bool:
        """Try a quick fit of some components, given the rest: a thorough fit handles funnels."""
        index, count = target.index, min(components.capacity, _N_TRIED)
        m = np.clip(count - components.offset, index.lower, index.upper)
        if not index.allows(m).all():
            return True
        free, unused = components.moving_with(m[0]), components.unused(m[0])
        posterior = Conditional(target, m, free, unused, target.space.initial)
        fit = fit_pseudo_prior(posterior, self.request.rng, thorough=False)
        return fit.quality.share >= _USABLE_ESS

    def _counted(self, target: Target) -> CountedTarget:
        assert self._count is not None
        vectors = sorted((p for p in self.index.parameters if p.size > 1), key=lambda p: -p.size)
        allocations = next(filter(None, (Allocations.of(target, p) for p in vectors)), None)
        return CountedTarget(target, self._count.parameters[0], allocations)

    def build(self, target: Target) -> Move:
        request, counted = self.request, self._counted(target)
        if (components := find_components(counted, request.rng)) is None:
            raise Unsuitable("No variable has one more element in use with each of its values.")
        if np.count_nonzero(counted.is_integer & (components.rank == 0)) > _MAX_OTHERS:
            raise Unsuitable(
                "It has many elements that are neither allocations nor in a component."
            )
        symmetries = find_symmetries(counted, components, request.rng)
        many_modes = symmetries.can_stand_in and components.capacity > _MAX_FITTED
        only_scalars = self.index.size == len(self.index.parameters)
        may_be_fitted = only_scalars and not (request.strategy or many_modes)
        if may_be_fitted and self._one_fit_will_do(counted, components):
            raise Unsuitable("A fit for each value will do better.")
        # Imported here because it loads Numba.
        from pymc_cc._moves.local_jumps.move import LocalJumpMove

        request.progress.activity = f"Compiling the moves of {self.index.label}"
        return LocalJumpMove(counted, components, symmetries, request.candidates, request.rng)

    def default_refresh(self, move: Move) -> str:
        return "random_walk"

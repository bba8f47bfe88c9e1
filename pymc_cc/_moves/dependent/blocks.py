"""Group spike-and-slab indicators by how their predictors correlate, and find their modes."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from pymc_cc._moves.dependent.leaps import Leaps, heaviest_distinct
from pymc_cc._moves.dependent.surrogate import Surrogate
from pymc_cc._moves.kernel import State
from pymc_cc._numerics import Array, Generator

Block = tuple[Array, Array]
"""The coordinates that jump together, and the surrogate's moves on their indicators."""

_MIN_SWAP_CORRELATION = 0.4
_LARGEST_START = 100  # indicators
_SEARCH_WORK = 3e9  # operations on one element


class Blocks:
    """The indicators of one surrogate, with the correlations between their predictors."""

    def __init__(self, surrogate: Surrogate):
        self.surrogate, self.structure = surrogate, (structure := surrogate.structure)
        self.indicators = np.flatnonzero(structure.indicators)
        self._touches = structure.links.touches[self.indicators]
        self._shared = structure.free & ~structure.gated
        self._similarity = self._partial_correlations()

    def _partial_correlations(self) -> Array:
        """Return the absolute correlation between predictors, given the shared coordinates."""
        precision, shared, own = self.surrogate.precision, self._shared, self._touches.argmax(1)
        cross = precision[np.ix_(own, shared)]
        explained = cross @ np.linalg.pinv(precision[np.ix_(shared, shared)]) @ cross.T
        partial = precision[np.ix_(own, own)] - explained
        unit = np.sqrt(np.abs(np.diag(partial))) + 1e-150
        return np.minimum(np.abs(partial) / np.outer(unit, unit), 1) * (1 - np.eye(len(own)))

    def _block(self, members: Array) -> Block:
        """Let each member flip, and swap with its two closest partners."""
        close = self._similarity[np.ix_(members, members)]
        pairs = {(i, i) for i in range(len(members))}
        for i, partners in enumerate(np.argsort(-close, 1)[:, :2]):
            swaps = partners[close[i, partners] > _MIN_SWAP_CORRELATION]
            pairs.update((min(i, j), max(i, j)) for j in swaps)
        level_moves = np.full((3 * self.structure.noise.any(), 2), -1)
        moves = np.vstack([self.indicators[members][np.array(sorted(pairs))], level_moves])
        return np.flatnonzero(self._touches[members].any(0) | self._shared), moves

    def partitions(self, n_blocks: int) -> list[list[Block]]:
        """Cut the indicators into blocks, in two ways, keeping correlated ones together."""
        similarity, order = self._similarity, np.arange(len(self.indicators))
        if n_blocks > 1:
            order = leaves_list(linkage(1 - similarity[np.triu_indices(len(order), 1)], "average"))
        cuts = [
            np.array_split(np.roll(order, shift), n_blocks) for shift in range(min(len(order), 8))
        ]
        cuts.sort(key=lambda cut: -sum((similarity[np.ix_(x, x)] ** 4).sum() for x in cut))
        return [list(map(self._block, cut)) for cut in (cuts[0], cuts[len(cuts) > 1])]

    def find_leaps(self, state: State, rng: Generator) -> Leaps | None:
        """Prune large models in random orders, which ends at each set of rival predictors."""
        links, size = self.structure.links, min(len(self.indicators), _LARGEST_START)
        moves = self._block(np.arange(len(self.indicators)))[1]
        work = len(moves) * size**3 / 6 + 20 * self.structure.target.cost
        starts = [state.m]
        for i in range(int(np.clip(_SEARCH_WORK / work, 4, 48))):
            m = np.where(self.structure.indicators, links.off, state.m)
            chosen = rng.choice(self.indicators, size if i % 3 else size // 2, replace=False)
            m[chosen] = links.on[chosen]
            starts.append(m)
        ends = [self.surrogate.climb(State(m, state.z), moves, rng) for m in starts]
        m, z, log_mass = map(np.array, zip(*ends))
        kept = heaviest_distinct(m, log_mass)
        index = self.structure.target.index
        return Leaps(index, m[kept], z[kept], log_mass[kept]) if len(kept) else None

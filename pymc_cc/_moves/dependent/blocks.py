"""Group spike-and-slab indicators by how their predictors correlate, and find their modes."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage

from pymc_cc._moves.dependent.mode_jumps import ModeJumps, heaviest_distinct
from pymc_cc._moves.dependent.surrogate import Surrogate
from pymc_cc._moves.dependent.surrogate_sweeps import Block
from pymc_cc._moves.kernel import State
from pymc_cc._numerics import Array, Generator

_MIN_SWAP_CORRELATION = 0.4  # below this, a partner can as well come in by itself
_N_LEVEL_MOVES = 3  # in a sweep; a random walk of one scale takes about that many to forget
_N_CUTS = 8  # shifts of the order that are tried, for the two that part the fewest partners
_LARGEST_START = 100  # indicators; pruning costs their fourth power
_SEARCH_WORK = 3e9  # operations on one element, about two seconds
_FEWEST_STARTS, _MOST_STARTS = 4, 48  # enough to find most of the 24 modes that are kept


class Blocks:
    """The indicators of one surrogate, with the correlations between their predictors."""

    def __init__(self, surrogate: Surrogate):
        self.surrogate, self.structure = surrogate, (structure := surrogate.structure)
        self.indicators = np.flatnonzero(structure.indicators)
        self._touches = structure.switches.touches[self.indicators]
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
        return Block(
            coordinates=np.flatnonzero(self._touches[members].any(0) | self._shared),
            pairs=self.indicators[members][np.array(sorted(pairs))],
            n_level_moves=_N_LEVEL_MOVES if self.structure.noise.any() else 0,
        )

    def partitions(self, n_blocks: int) -> list[list[Block]]:
        """Cut the indicators into blocks, in up to two ways, keeping correlated ones together."""
        similarity, order = self._similarity, np.arange(len(self.indicators))
        if n_blocks > 1:
            order = leaves_list(linkage(1 - similarity[np.triu_indices(len(order), 1)], "average"))
        cuts = [
            np.array_split(np.roll(order, shift), n_blocks)
            for shift in range(min(len(order), _N_CUTS))
        ]
        cuts.sort(key=lambda cut: -sum((similarity[np.ix_(x, x)] ** 4).sum() for x in cut))
        return [list(map(self._block, cut)) for cut in cuts[:2]]

    def find_modes(self, state: State, rng: Generator) -> ModeJumps | None:
        """Prune large models in random orders, which ends at each set of rival predictors."""
        switches, size = self.structure.switches, min(len(self.indicators), _LARGEST_START)
        block = self._block(np.arange(len(self.indicators)))
        work = len(block.pairs) * size**3 / 6 + 20 * self.structure.target.cost
        starts = [state.m]
        for i in range(int(np.clip(_SEARCH_WORK / work, _FEWEST_STARTS, _MOST_STARTS))):
            m = np.where(self.structure.indicators, switches.off, state.m)
            chosen = rng.choice(self.indicators, size if i % 3 else size // 2, replace=False)
            m[chosen] = switches.on[chosen]
            starts.append(m)
        ends = [self.surrogate.climb(State(m, state.z), block, rng) for m in starts]
        m, z, log_mass = map(np.array, zip(*ends))
        kept = heaviest_distinct(m, log_mass)
        index = self.structure.target.index
        return ModeJumps(index, m[kept], z[kept], log_mass[kept]) if len(kept) else None

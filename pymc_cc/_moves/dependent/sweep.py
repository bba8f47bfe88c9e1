"""A sweep of Metropolised Gibbs updates (Liu, 1996) over the elements of the index.

With normalised weights ``p``, a candidate ``j`` other than the current ``i`` is proposed with
probability ``p_j / (1 - p_i)`` and accepted with probability ``min(1, (1 - p_i) / (1 - p_j))``.
The candidates of many elements are weighed in one evaluation of the model.
"""

import numpy as np

from pymc_cc._model import GroupedTarget, Target
from pymc_cc._moves.dependent.pseudo_priors import OwnedPseudoPriors
from pymc_cc._moves.kernel import State, gibbs_move, pick
from pymc_cc._moves.neighbourhoods import window, windows
from pymc_cc._moves.request import Source
from pymc_cc._numerics import Array, Generator

_BOLDNESS = 0.95  # below one, or indicators with even odds would flip in lockstep
_CALL_COST = 7e4  # of one batch, however small, in operations on one element
_LENGTHS = np.arange(1, 257)  # of a batch, in elements
_LONGEST_BLOCK = 8  # elements whose joint configurations are weighed
_STRIDE = 0.7  # of a window, in mean jumps; it then spans about six deviations
_RATE = 0.1  # at which tuning forgets how far the elements have moved


@np.errstate(invalid="ignore")
def _leave_first_row(log_weights: Array, rng: Generator) -> Array:
    """Choose a row for each column, by Liu's Metropolised Gibbs move from the first row."""
    weights = np.exp(log_weights - log_weights.max(0))
    running = weights[1:].cumsum(0)
    others, (for_row, for_acceptance) = running[-1], rng.random((2, weights.shape[1]))
    rows = 1 + (running[:-1] <= others * for_row).sum(0)
    way_back = others + weights[0] - weights[rows, np.arange(len(rows))]
    return rows * (for_acceptance * np.maximum(way_back, others) < _BOLDNESS * others)


class Sweep:
    """Each element is offered its window, with new values of the coordinates that it owns.

    Those are held, or drawn from their prior or their fits, as ``source`` says. With
    ``moves_shared``, the coordinates that have no owner jump too, even if the element stays.
    """

    def __init__(
        self,
        target: Target,
        pseudo_priors: OwnedPseudoPriors,
        colours: list[GroupedTarget],
        n_candidates: int,
        width: int | None,
        moves_shared: bool,
    ):
        self.target, self.pseudo_priors, self.colours = target, pseudo_priors, colours
        self.n_candidates, self.width, index = n_candidates, width, target.index
        self._owner, self._moves_shared = pseudo_priors.owners.element, moves_shared
        self._shared = (self._owner < 0) & moves_shared
        self._in_a_total = np.concatenate([np.zeros(0, int), *index.sharing_a_total])
        self._unbound = np.setdiff1d(np.arange(index.size), self._in_a_total)
        self._jumps = np.zeros(index.size)
        self._mean_jumps = np.sqrt(1 + index.initial - index.lower)  # as for a Poisson count

    def _candidates(
        self, state: State, m: Array, drawn: Array, own_rows: Array, source: Source, rng: Generator
    ) -> tuple[Array, Array]:
        if source is Source.HELD:
            z = np.broadcast_to(state.z, (len(m), len(state.z)))
            return z, self.target.log_density(m, state.z[None])
        z = np.tile(state.z, (len(m), 1))
        if source is Source.PRIOR:
            return self.pseudo_priors.from_prior(m, z, drawn, own_rows, rng)
        return self.pseudo_priors.from_fits(m, z, drawn, own_rows, self.n_candidates, rng)

    def _n_replicas(self, source: Source) -> int:
        return 1 if source is Source.HELD else self.n_candidates

    def among(
        self, state: State, members: Array, source: Source, rng: Generator, log_probabilities: Array
    ) -> None:
        """Apply the kernel to any subset. What jumps is owned by the elements that vary in it."""
        n = self._n_replicas(source)
        m, varies = members.repeat(n, 0), (members != members[0]).any(0)
        drawn = np.tile((varies[self._owner] & (self._owner >= 0)) | self._shared, (len(m), 1))
        own = (m == state.m).all(1).argmax()
        z, log_weights = self._candidates(state, m, drawn, own[None], source, rng)
        if (chosen := pick(log_weights + log_probabilities.repeat(n), rng)) != own:
            state.move_to(m[chosen], state.z if source is Source.HELD else z[chosen])

    def _until_a_change(
        self,
        state: State,
        elements: Array,
        values: Array,
        is_member: Array,
        source: Source,
        rng: Generator,
    ) -> int:
        """Weigh some elements' candidates in one batch, and return how many elements are done.

        Once one has moved, the weights of those after it are out of date.
        """
        n = self._n_replicas(source)
        values, is_member = values[:, elements].repeat(n, 0), is_member[:, elements].repeat(n, 0)
        columns, slots = is_member.T.nonzero()
        m = np.tile(state.m, (len(slots), 1))
        m[np.arange(len(m)), elements[columns]] = values[slots, columns]
        drawn = (self._owner == elements[columns, None]) | self._shared
        z, found = self._candidates(state, m, drawn, (slots == 0).nonzero()[0], source, rng)
        log_weights = np.full(values.shape, -np.inf)
        log_weights[slots, columns] = found
        # The first rows hold the present value. Not moving among them keeps later weights valid.
        moves = (chosen := _leave_first_row(log_weights, rng)) >= (1 if self._moves_shared else n)
        if not moves[first := int(moves.argmax())]:
            return len(elements)
        row = ((columns == first) & (slots == chosen[first])).argmax()
        state.move_to(m[row], state.z if source is Source.HELD else z[row])
        return first + 1

    def _jointly(
        self, state: State, elements: Array, values: Array, is_member: Array, rng: Generator
    ) -> None:
        """Draw a few elements among all their joint configurations."""
        rows = np.indices([len(values)] * len(elements)).reshape(len(elements), -1).T
        rows = rows[is_member[rows, elements].all(1)]
        members = np.tile(state.m, (len(rows), 1))
        members[:, elements] = values[rows, elements]
        gibbs_move(state, members, self.target, rng)

    def _in_turn(
        self, state: State, values: Array, is_member: Array, source: Source, rng: Generator
    ) -> None:
        """Update the elements singly or in small blocks, whichever is expected to cost less."""
        target, left = self.target, rng.permutation(self._unbound)
        cost = target.cost + target.index.size + 4 * target.space.dim
        change_rate = 1.0 if self._moves_shared else self._mean_jumps.clip(1e-3, 1).mean()
        n_done = (1 - (1 - change_rate) ** _LENGTHS) / change_rate
        n_rows = _LENGTHS * len(values) * self._n_replicas(source)
        singly = (_CALL_COST + n_rows * cost) / n_done
        sizes = _LENGTHS[:_LONGEST_BLOCK]
        in_blocks = (_CALL_COST + float(len(values)) ** sizes * cost) / sizes
        if source is Source.HELD and in_blocks.argmin() > 0 and in_blocks.min() < singly.min():
            size = sizes[in_blocks.argmin()]
            for start in range(0, len(left), size):
                self._jointly(state, left[start : start + size], values, is_member, rng)
            return
        while len(left):
            batch = left[: _LENGTHS[singly.argmin()]]
            left = left[self._until_a_change(state, batch, values, is_member, source, rng) :]

    def _by_colour(self, state: State, values: Array, is_member: Array, rng: Generator) -> None:
        new = state.m.copy()
        for colour in self.colours:
            m, elements = np.tile(new, (len(values), 1)), colour.elements
            m[:, elements] = values[:, elements]
            log_weights = colour.log_density(m, state.z[None])
            rows = _leave_first_row(np.where(is_member[:, elements], log_weights, -np.inf), rng)
            new[elements] = values[rows, elements]
        state.move_to(new, state.z)

    def run(self, state: State, source: Source, rng: Generator) -> None:
        """Make one sweep."""
        index, before = self.target.index, state.m
        values, is_member = windows(index, before, rng, self.width, _STRIDE * self._mean_jumps)
        if source is Source.HELD and self.colours:
            self._by_colour(state, values, is_member, rng)
        else:
            self._in_turn(state, values, is_member, source, rng)
        for element in rng.permutation(self._in_a_total):
            members = window(index, state.m, element, rng, self.width)
            self.among(state, members, source, rng, np.zeros(len(members)))
        self._jumps = np.abs(state.m - before)

    def learn(self) -> None:
        """Take the last sweep into account: a window should span a few usual jumps."""
        self._mean_jumps += _RATE * (self._jumps - self._mean_jumps)

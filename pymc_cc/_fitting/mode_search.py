"""Look for every mode of a conditional posterior: a missed one leaves no trace in the weights."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations

import numpy as np

from pymc_cc._fitting.derivatives import hessian_cost
from pymc_cc._fitting.laplace import GiveUp, Modes, learns_curvature, maximise
from pymc_cc._fitting.symmetry.domains import Domain
from pymc_cc._fitting.symmetry.relabelling import Lift, Symmetry
from pymc_cc._fitting.symmetry.search import SymmetrySearch
from pymc_cc._model import Conditional
from pymc_cc._numerics import SECOND, Array, Budget, Generator, WeightQuality, log_sum_exp, rounds

MAX_MODES = 256  # beside their images; each makes every draw dearer
TOO_MANY_MODES = f"the posterior has more than {MAX_MODES} modes, and some are left out"
NEGLIGIBLE = 14.0  # log mass below the best mode's
_WORK_PER_ROUND = 1.5e7  # operations on one element: some hundredths of a second
_N_SIFTINGS = 30  # rounds of prior draws: finds a sliver of a millionth
_MAX_ROUNDS, _SOME_MASS = 12, 0.002  # a mixture has endless lighter modes, on single points
_PATIENT_WORK = 3 * SECOND  # after this, one round that finds nothing ends the search
_FEWEST_WITH_LABELS = 12  # starts in a round; most runs for a mixture end on a poor partition
_MOST_WITH_LABELS = 32  # since any one labelling of a mode will do
_BLACK_BOX_STARTS, _BLACK_BOX_SCREENED = 6, 25  # in a round; prior draws for each start
_N_IMAGES, _EVEN_IMAGES = 500, 0.1  # to judge a rough symmetry; the share at which it serves


def draw_starts(posterior: Conditional, rng: Generator, n_starts: int) -> Array:
    """Return the initial point, points near it, plain prior draws and the best of many more."""
    target, initial = posterior.target, posterior.base[posterior.free]
    n_screened = int(np.clip(_WORK_PER_ROUND / posterior.cost, n_starts, 60 * n_starts))
    if posterior.is_black_box:
        n_screened = _BLACK_BOX_SCREENED * n_starts
    z = np.tile(posterior.base, (n_screened, 1))
    z[:, posterior.free] += rng.normal(size=(n_screened, posterior.dim))
    near = z[: max(n_starts // 4, 1), posterior.free]
    target.draw_prior(posterior.m, z, posterior.free & target.drawable, rng)
    prior = z[:, posterior.free]
    logps = posterior.log_density(prior)
    best = prior[np.argsort(-logps)[: max(n_starts // 2, 1)]]
    return np.concatenate([initial[None], near, best, prior[np.isfinite(logps)]])[:n_starts]


def rare_starts(posterior: Conditional, rng: Generator) -> Array:
    """Sift the prior for points with any density, when only a sliver of it has some."""
    target, starts = posterior.target, posterior.base[None, posterior.free]
    if target.graph.rules_out(target.index.values(posterior.m)):
        return starts
    n = int(np.clip(_WORK_PER_ROUND / (posterior.cost + target.space.dim), 1, 100_000))
    for _ in range(_N_SIFTINGS):
        z = np.tile(posterior.base, (n, 1))
        target.draw_prior(posterior.m, z, posterior.free & target.drawable, rng)
        if (possible := np.isfinite(posterior.log_density(z[:, posterior.free]))).any():
            return z[possible][:8, posterior.free]
    return starts


def distances(modes: Modes, points: Array) -> Array:
    """Squared distance of each point from the nearest mode, in that mode's own metric."""
    offsets = points.T[None] - modes.location[:, :, None]
    with np.errstate(over="ignore"):
        return (np.linalg.solve(modes.factor, offsets) ** 2).sum(1).min(0, initial=np.inf)


def mirrored(posterior: Conditional, x: Array) -> Iterator[Array]:
    """Change the sign of everything, and of one or two variables or coordinates at a time."""
    space = posterior.space
    groups = [space.mask_of([name])[posterior.free] for name in space.names_of(posterior.free)]
    if posterior.dim <= 8:
        groups += list(np.eye(posterior.dim, dtype=bool))
    masks = [
        np.ones(posterior.dim, bool),
        *groups,
        *(a | b for a, b in combinations(groups[:12], 2)),
    ]
    for mask in np.unique(masks, axis=0):
        yield np.where(mask, -x, x)


class ModeSearch:
    """Collects modes, one for each set that a symmetry makes alike.

    Attributes
    ----------
    modes, ends : Modes
        The distinct modes, the heaviest first; and where all optimisations ended, converged or not.
    give_up, scale
        As in `maximise`.
    symmetry : Symmetry
        The one that fits take out. Unless the search ``folds``, every image is a mode of its own.
    """

    def __init__(self, posterior: Conditional, rng: Generator, folds: bool = False):
        self.posterior, self.rng, self._folds, dim = posterior, rng, folds, posterior.dim
        nothing = np.zeros((0, dim)), np.zeros((0, dim, dim)), np.zeros(0), np.zeros(0, bool)
        self.modes = self.ends = Modes(*nothing)
        self.symmetry = self._of_likelihood = Symmetry(Lift.for_(posterior))
        self.give_up: GiveUp | None = None
        self.scale: Array | float = 1.0

    @cached_property
    def symmetries(self) -> SymmetrySearch:
        return SymmetrySearch(self.posterior, self.rng)

    def learn_symmetry(self, x: Array) -> None:
        """Look for the exact symmetries that move a high point."""
        if self._folds and self.symmetries.learn(x):
            self.symmetry = max(self.symmetry, self.symmetries.symmetry, key=lambda x: x.size)

    def keep_to(self, symmetry: Symmetry) -> None:
        """Give up whatever has been learnt since an earlier symmetry."""
        if symmetry is not self.symmetry:
            self.symmetry = self.symmetries.symmetry = symmetry

    @cached_property
    def _likelihood_search(self) -> SymmetrySearch:
        return SymmetrySearch(self.posterior.without_priors(), self.rng)

    def _learn_rough_symmetry(self, x: Array) -> None:
        """Take the likelihood's symmetry out too, if the priors hardly tell its images apart."""
        if self.posterior.dim < 2:
            return
        search = self._likelihood_search
        if search.learn(x) and search.symmetry.size > self.symmetry.size:
            self._of_likelihood = search.symmetry
            images = search.symmetry.random_images(np.tile(x, (_N_IMAGES, 1)), self.rng)
            logps = self.posterior.log_density(np.vstack([x, images]))
            if self._folds and WeightQuality.of(logps).share > _EVEN_IMAGES:
                self.symmetry = search.symmetry

    @property
    def has_labels(self) -> bool:
        """Whether the likelihood has any, even if the priors tell them apart."""
        return self.symmetry.has_labels or self._of_likelihood.has_labels

    def _distances(self, modes: Modes, points: Array) -> Array:
        """As `distances`, from the nearest image of each point."""
        if not (self.symmetry.relabellings and len(points)):
            return distances(modes, points)
        each = (
            distances(modes[[i]], Domain.at(self.symmetry, centre).fold(points)[0])
            for i, centre in enumerate(modes.location)
        )
        return np.min([np.full(len(points), np.inf), *each], 0)

    def _distinct(self, modes: Modes) -> Modes:
        """Keep one copy of each true mode that holds some mass, the heaviest first."""
        modes = modes[modes.converged]
        left = np.argsort(-modes.log_mass)
        left = left[modes.log_mass[left] > modes.log_mass.max(initial=-np.inf) - NEGLIGIBLE]
        kept: list[int] = []
        while len(left) and len(kept) < MAX_MODES:
            kept.append(left[0])
            left = left[1:][self._distances(modes[kept[-1:]], modes.location[left[1:]]) > 0.5]
        return modes[np.array(kept, int)]

    def _worth_a_hessian(self, near_top: Modes) -> Array:
        """Mark the runs that are neither far too low nor about to end where another does."""
        order = np.argsort(-near_top.logp)
        self.learn_symmetry(near_top.location[order[0]])
        top = max(near_top.logp.max(), self.modes.logp.max(initial=-np.inf))
        worth, known = np.zeros(len(order), bool), self.modes
        for row in order[near_top.logp[order] > top - NEGLIGIBLE - self.posterior.dim / 2]:
            alike = known[np.abs(known.logp - near_top.logp[row]) < 0.2]
            if self._distances(alike, near_top.location[[row]])[0] > 1:
                worth[row], known = True, known + near_top[[row]]
        return worth

    def _optimise(self, starts: Array) -> Modes:
        """Return the modes that are new."""
        before, screen = self.modes, self._worth_a_hessian
        ends = maximise(
            self.posterior, starts, screen=screen, give_up=self.give_up, scale=self.scale
        )
        if not len(ends):
            return ends
        self.ends += ends
        if ends.logp.max() > before.logp.max(initial=-np.inf) + 0.1:
            self.learn_symmetry(highest := ends.location[ends.logp.argmax()])
            self._learn_rough_symmetry(highest)
        self.modes = self._distinct(before + ends)
        return self.modes[self._distances(before, self.modes.location) > 0.5]

    def optimise_from(self, starts: Array) -> None:
        """Add the modes that some starts lead to, and those near their rough images."""
        new = self._optimise(starts)
        while len(new) and len(self.modes) < MAX_MODES:
            images = list(mirrored(self.posterior, new.location))
            if self._of_likelihood.size > self.symmetry.size:
                images += self._of_likelihood.neighbours(new.location)
            points, floor = np.concatenate(images), np.tile(new.logp, len(images)) - NEGLIGIBLE
            points = points[self.posterior.log_density(points) > floor]
            points = points[self._distances(self.modes, points) > 4 * self.posterior.dim]
            new = self._optimise(points[: 2 * MAX_MODES]) if len(points) else new[[]]

    def _n_starts(self, work: float, most: int) -> int:
        if self.posterior.is_black_box:
            return _BLACK_BOX_STARTS
        work *= 2 if learns_curvature(self.posterior) else 1
        fewest = _FEWEST_WITH_LABELS if self.has_labels else 3
        return int(np.clip(work / hessian_cost(self.posterior), fewest, max(most, fewest)))

    def begin(self, thorough: bool) -> None:
        """Optimise from a few starts."""
        n_starts = self._n_starts(_WORK_PER_ROUND, 32 if thorough else 8)
        self.optimise_from(draw_starts(self.posterior, self.rng, n_starts))
        if thorough and not np.isfinite(self.ends.logp).any():
            self.optimise_from(rare_starts(self.posterior, self.rng))

    @property
    def is_rugged(self) -> bool:
        """Several local maxima, however light, are a sign of more."""
        ended = self.ends.converged | learns_curvature(self.posterior)
        logps = self.ends.logp[ended & np.isfinite(self.ends.logp)]
        is_uneven = len(logps) > 0 and np.ptp(logps) > 0.5
        return bool(len(self.modes) > 1 or is_uneven or self.has_labels)

    def _further_starts(self) -> Array:
        n_starts = self._n_starts(
            4 * _WORK_PER_ROUND, _MOST_WITH_LABELS if self.has_labels else 400
        )
        starts = draw_starts(self.posterior, self.rng, n_starts)[1:]
        # Light modes lie in the prior's tails, so some starts are pushed outwards.
        outwards = 1.5 * self.rng.random((len(starts[::2]), 1))
        starts[::2] += outwards * (starts[::2] - np.median(starts, 0))
        if self.has_labels:
            # A poor partition has one component on two clusters, and another to spare.
            best = self.ends.location[[self.ends.logp.argmax()] * len(starts)]
            labels = self.symmetry if self.symmetry.has_labels else self._of_likelihood
            starts = np.vstack([starts[1::2], labels.with_a_label_split(best, self.rng)])
        return starts

    def go_on(self) -> bool:
        """Optimise from more starts while they find more mass. Return whether that ended."""
        n_quiet, patience = 0, 2 if self.has_labels else 1
        with Budget() as search:
            for _ in rounds(_MAX_ROUNDS):
                before = self.log_mass
                self.optimise_from(self._further_starts())
                n_quiet = 0 if self.log_mass > before + _SOME_MASS else n_quiet + 1
                is_enough = n_quiet == patience or (n_quiet and search.spent > _PATIENT_WORK)
                if is_enough or len(self.modes) >= MAX_MODES:
                    return True
        return n_quiet > 0

    @property
    def log_mass(self) -> float:
        """Laplace's estimate for all the modes, up to a constant."""
        return float(log_sum_exp(np.append(self.modes.log_mass, -np.inf)))


def find_modes(posterior: Conditional, rng: Generator, thorough: bool) -> tuple[Modes, Modes]:
    """Return the distinct modes with all their images, and where all the optimisations ended."""
    search = ModeSearch(posterior, rng)
    search.begin(thorough)
    if thorough and search.is_rugged:
        search.go_on()
    return search.modes, search.ends

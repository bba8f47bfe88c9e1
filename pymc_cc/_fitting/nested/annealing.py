"""Annealed importance sampling (Neal 2001) from the standard normal of a frame to the posterior.

A forward run gives a candidate and its weight. The current state gets its weight from the same
moves in reverse, which keeps the chain exact (Karagiannis and Andrieu 2013).
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_cc._fitting.nested.frame import Frame
from pymc_cc._numerics import Array, Generator, Shared, leapfrog, robust_spread

_QUARTER_TURN = math.pi / 2  # takes a standard normal draw to an independent one
_MAX_LEAPFROGS = 12  # beyond this, more temperatures do more than longer trajectories
# Cautious steps, some of them much smaller: bolder ones never enter the narrow end of a ridge.
_ACCEPTANCE, _JITTER = 0.85, -1.2
_STRIDE = 0.5  # the spread of the log weight that one temperature adds, while exploring
_MAX_STAGES = 150  # a posterior that needs more is beyond the work allowed


class _Walkers:
    """Draws in a frame, which Hamiltonian moves carry along at a given inverse temperature."""

    def __init__(self, frame: Frame, noise: Array):
        self.frame, self.noise = frame, noise
        self.log_ratio, self.score = frame.log_ratio(noise), np.nan_to_num(frame.score(noise))

    def resample(self, increment: float, rng: Generator) -> None:
        """Draw each row's walkers again, by their weights for a step in temperature."""
        n_rows, n_draws = self.log_ratio.shape
        keys = increment * self.log_ratio[:, None] + rng.gumbel(size=(n_rows, n_draws, n_draws))
        chosen = np.arange(n_rows)[:, None], keys.argmax(-1)
        self.noise, self.score = self.noise[chosen], self.score[chosen]
        self.log_ratio = self.log_ratio[chosen]

    def move(self, heat: float, step: float, rng: Generator) -> float:
        """Make one move, and return the mean chance of accepting it.

        The normal part of the density is integrated exactly, as a rotation, so only the departure
        from it limits the step.
        """
        noise, score = self.noise, self.score
        momentum = rng.standard_normal(noise.shape)
        before = (noise**2 + momentum**2).sum(-1) / 2 - heat * self.log_ratio
        angle = step * np.exp(rng.uniform(_JITTER, 0.2, (*noise.shape[:2], 1)))
        cosine, sine = np.cos(angle), np.sin(angle)

        def rotate(noise: Array, momentum: Array) -> tuple[Array, Array]:
            return cosine * noise + sine * momentum, cosine * momentum - sine * noise

        noise, momentum, score = leapfrog(
            noise, momentum, self.frame.score, rotate, heat * angle, _n_leapfrogs(step), score
        )
        log_ratio = self.frame.log_ratio(noise)
        after = (noise**2 + momentum**2).sum(-1) / 2 - heat * log_ratio
        chance = np.nan_to_num(np.exp(np.minimum(before - after, 0)))
        moved = rng.random(chance.shape) < chance
        self.noise = np.where(moved[..., None], noise, self.noise)
        self.score = np.where(moved[..., None], score, self.score)
        self.log_ratio = np.where(moved, log_ratio, self.log_ratio)
        return float(chance.mean())


def _n_leapfrogs(step: float) -> int:
    return min(math.ceil(_QUARTER_TURN / step - 0.1), _MAX_LEAPFROGS)


@dataclass(frozen=True, eq=False)
class Schedule(Shared):
    """Inverse temperatures from 0 to 1, each with the step size of its move."""

    heats: Array
    steps: Array

    @property
    def n_gradients(self) -> int:
        """The length of one run."""
        return 1 + sum(_n_leapfrogs(step) + 1 for step in self.steps[1:-1])

    def resized(self, n_stages: int) -> "Schedule":
        """Return a schedule of the same shape with this many stages."""
        old, new = np.linspace(0, 1, len(self.heats)), np.linspace(0, 1, n_stages + 1)
        return Schedule(np.interp(new, old, self.heats), np.interp(new, old, self.steps))

    @np.errstate(all="ignore")
    def run(
        self, frame: Frame, noise: Array, rng: Generator, reverse: bool = False
    ) -> tuple[Array, Array]:
        """Return where the runs from ``noise`` end, and their log weights."""
        walkers, increments = _Walkers(frame, noise), np.diff(self.heats)
        stages = np.arange(1, len(increments))
        log_weights = increments[-1 if reverse else 0] * walkers.log_ratio
        for stage in stages[::-1] if reverse else stages:
            walkers.move(self.heats[stage], self.steps[stage], rng)
            log_weights += increments[stage - 1 if reverse else stage] * walkers.log_ratio
        return walkers.noise, log_weights

    @np.errstate(all="ignore")
    def settle(self, frame: Frame, noise: Array, rng: Generator) -> Array:
        """Move under the posterior itself for as long as a run takes, to forget the start."""
        walkers = _Walkers(frame, noise)
        for _ in self.heats:
            walkers.move(1.0, self.steps[-1], rng)
        return walkers.noise


@np.errstate(all="ignore")
def explore(frame: Frame, n_draws: int, rng: Generator) -> Schedule:
    """Anneal once, placing each temperature so that all add alike to the weights' variance."""
    shape = (len(frame.hubs), n_draws, frame.effects.layout.size)
    walkers = _Walkers(frame, rng.standard_normal(shape))
    heats, steps, step = [0.0], [_QUARTER_TURN], _QUARTER_TURN
    while heats[-1] < 1:
        spread = robust_spread(walkers.log_ratio)
        # The least pace reaches the posterior in the stages allowed, from however far.
        least = (0.12 * heats[-1] + 1e-8) * (len(heats) > _MAX_STAGES / 2)
        heats.append(min(1.0, heats[-1] + max(_STRIDE / spread, least, 1e-8)))
        # Stragglers will have no weight in a real run, and must not set the pace.
        walkers.resample(heats[-1] - heats[-2], rng)
        for _ in range(2):
            accepted = walkers.move(heats[-1], step, rng)
            step = min(_QUARTER_TURN, step * math.exp(2 * (accepted - _ACCEPTANCE)))
        steps.append(step)
    return Schedule(np.array(heats), np.array(steps))

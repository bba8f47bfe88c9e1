"""Update the continuous variables given the index.

Hamiltonian Monte Carlo does most of the work. A multiple-proposal random walk (Tjelmeland, 2004)
helps where gradients do not: it draws a centre around ``z`` and candidates around the centre, and
picks among those and ``z`` in proportion to the density.
"""

import numpy as np

from pymc_cc._fitting import axis_differences, hessian_cost, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.dependent.pseudo_priors import OwnedPseudoPriors
from pymc_cc._moves.dependent.trajectories import Trajectories
from pymc_cc._moves.kernel import Geometry, State, pick
from pymc_cc._moves.refresh import accept
from pymc_cc._numerics import Array, Generator

_MAX_DENSE, _MAX_HESSIAN_COST = 100, 2e7  # shared coordinates, and operations, for a Laplace fit
_N_TRIES = 8  # a batch of this size costs little more than one candidate
_WALK_PROBABILITY = 0.15  # of a move without gradients, for edges and far tails


def multiple_try_move(state: State, target: Target, shape: Geometry, rng: Generator) -> None:
    """Move ``z`` under the same index, among candidates around a random centre near it.

    Any candidate was as likely as the current one to produce the others, so densities are weights.
    """
    if not (dim := int(shape.free.sum())):
        return
    # The shape is rough, so the step's size varies from a seventh to twice what suits it.
    size = np.exp(rng.uniform(-2, 0.7)) / np.sqrt(dim)
    steps = size * shape.unwhiten(rng.standard_normal((_N_TRIES, dim)))
    z = np.tile(state.z, (_N_TRIES, 1))
    z[:, shape.free] += steps - steps[0]
    if chosen := pick(target.log_density(state.m[None], z), rng):
        state.move_to(state.m, z[chosen])


class ParameterMove:
    """Hamiltonian moves of the coordinates in use, and prior draws of the rest.

    Attributes
    ----------
    spread : ndarray
        Each shared coordinate's deviation, under the index value of the last fit.
    """

    def __init__(self, target: Target, pseudo_priors: OwnedPseudoPriors):
        self.target, self.pseudo_priors, self.owners = target, pseudo_priors, pseudo_priors.owners
        self._shared = ~pseudo_priors.has_fit
        self.spread = np.ones(target.space.dim)
        self._factor: Array | None = None  # dense, if it covers all the coordinates
        self.trajectories = Trajectories()

    def _given(self, state: State, free: Array) -> Conditional:
        return Conditional(self.target, state.m, free, np.zeros_like(free), state.z)

    def fit(self, state: State) -> Array:
        """Measure the spread of the shared coordinates. Return ``z`` at their mode, if found."""
        shared, posterior = self._shared, self._given(state, self._shared)
        if not posterior.dim:
            return state.z
        if posterior.dim <= _MAX_DENSE and hessian_cost(posterior) <= _MAX_HESSIAN_COST:
            mode = maximise(posterior, state.z[None, shared], 30)
            if mode.converged[0]:
                self.spread[shared] = np.linalg.norm(mode.factor[0], axis=1)
                self._factor = mode.factor[0] if shared.all() else None
                return posterior.embed(mode.location)[0]
        self._factor = None
        for _ in range(3):
            _, bends = axis_differences(posterior, state.z[None, shared], self.spread[None, shared])
            self.spread[shared] /= np.sqrt(np.nan_to_num(abs(bends[0]), nan=100).clip(0.1, 1e6))
        return state.z

    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one configuration."""
        if self._factor is not None:
            return Geometry(None, self._shared, self._factor)
        owned, scale = np.flatnonzero(~self._shared), self.spread.copy()
        scale[owned] = self.pseudo_priors.scale[self.owners.levels(m[None], 0, owned), owned]
        free = self.owners.active(m) | self._shared
        return Geometry(None, free, scale[free])

    def _follow_gradient(self, state: State, shape: Geometry, rng: Generator) -> None:
        posterior = self._given(state, shape.free)
        end, log_ratio, _ = self.trajectories.propose(posterior, state.z[shape.free], shape, rng)
        if accept(log_ratio, rng):
            state.move_to(state.m, posterior.embed(end[None])[0])

    def _redraw_unused(self, state: State, rng: Generator) -> None:
        """Offer prior draws of what is guessed to be unused."""
        if (unused := ~self.owners.active(state.m)).any():
            z, drawn = np.tile(state.z, (2, 1)), np.tile(unused, (2, 1))
            z, logps = self.pseudo_priors.from_prior(state.m[None], z, drawn, np.array([0]), rng)
            if accept(float(logps[1]) - float(logps[0]), rng):
                state.move_to(state.m, z[1])

    def run(self, state: State, rng: Generator) -> None:
        """Move all of ``z``."""
        shape = self.geometry(state.m)
        if shape.free.any():
            self._follow_gradient(state, shape, rng)
        if not self.trajectories.went_far or rng.random() < _WALK_PROBABILITY:
            multiple_try_move(state, self.target, shape, rng)
        self._redraw_unused(state, rng)

    def learn(self) -> None:
        """Take one tuning draw into account."""
        self.trajectories.learn()

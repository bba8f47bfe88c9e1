"""Move the continuous variables under a fixed index, with no fit of their whole posterior."""

import math

import numpy as np

from pymc_cc._fitting import axis_differences, gradient, hessian_cost, maximise
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.dependent.pseudo_priors import OwnedPseudoPriors
from pymc_cc._moves.kernel import Geometry, State, pick
from pymc_cc._moves.refresh import StepSizes, accept
from pymc_cc._numerics import Array, Generator, leapfrog

_REFITS = (1, 4, 12, 30, 80, 200, 400)  # tuning iterations
_MAX_DENSE, _MAX_HESSIAN_COST = 100, 2e7  # shared coordinates, and operations, for a Laplace fit
_N_TRIES = 8  # a batch of this size costs little more than one candidate
_WALK_CHANCE = 0.15  # of a move without gradients, for edges and far tails
_ACCEPTANCE = 0.8
_MAX_LEAPFROGS = 16
_LONGEST = 5.0  # trajectory, in conditional deviations, where correlations are not known


def multiple_try_move(state: State, target: Target, shape: Geometry, rng: Generator) -> None:
    """Move ``z`` under the same index, among candidates around a random centre near it.

    Any candidate was as likely as the current one to produce the others, so densities are weights.
    """
    if not (dim := int(shape.free.sum())):
        return
    # The shape is rough, so the step's size varies from a seventh to twice what suits it.
    size = np.exp(rng.uniform(-2, 0.7)) / np.sqrt(dim)
    steps = size * shape.colour(rng.standard_normal((_N_TRIES, dim)))
    z = np.tile(state.z, (_N_TRIES, 1))
    z[:, shape.free] += steps - steps[0]
    if chosen := pick(target.log_density(state.m[None], z), rng):
        state.move_to(state.m, z[chosen])


class ParameterMove:
    """Hamiltonian moves of the coordinates in use, and prior draws of the rest."""

    def __init__(self, target: Target, pseudo_priors: OwnedPseudoPriors):
        self.target, self.pseudo_priors, self.owners = target, pseudo_priors, pseudo_priors.owners
        self._shared = ~pseudo_priors.has_fit
        self._scale = np.ones(target.space.dim)
        self._factor: Array | None = None  # dense, if it covers all the coordinates
        self._step_sizes, self._acceptance = StepSizes(_ACCEPTANCE), _ACCEPTANCE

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
                self._scale[shared] = np.linalg.norm(mode.factor[0], axis=1)
                self._factor = mode.factor[0] if shared.all() else None
                return posterior.embed(mode.location)[0]
        self._factor = None
        for _ in range(3):
            _, bends = axis_differences(posterior, state.z[None, shared], self._scale[None, shared])
            self._scale[shared] /= np.sqrt(np.nan_to_num(abs(bends[0]), nan=100).clip(0.1, 1e6))
        return state.z

    def geometry(self, m: Array) -> Geometry:
        """Describe the posterior under one setting."""
        if self._factor is not None:
            return Geometry(None, self._shared, self._factor)
        owned, scale = np.flatnonzero(~self._shared), self._scale.copy()
        scale[owned] = self.pseudo_priors.scale[self.owners.levels(m[None], 0, owned), owned]
        free = self.owners.active(m) | self._shared
        return Geometry(None, free, scale[free])

    @np.errstate(all="ignore")
    def _follow_gradient(self, state: State, shape: Geometry, rng: Generator) -> bool:
        """Make one trajectory, and tell whether its steps were long enough to get anywhere."""
        posterior = self._given(state, shape.free)
        scale = shape.factor if self._factor is None else self._scale
        # The best step falls as the fourth root of the dimension. It varies, as the shape is rough.
        step = self._step_sizes.get(None, 4 * math.isqrt(posterior.dim))
        step *= math.exp(rng.uniform(-0.7, 0.3))
        length = math.pi / 2 if self._factor is not None else _LONGEST ** rng.random()
        n_steps = min(math.ceil(length / step), _MAX_LEAPFROGS)

        def force(x: Array) -> Array:
            slope = gradient(posterior, x[None], scale)[0]
            return slope * scale if self._factor is None else slope @ shape.factor

        def drift(x: Array, momentum: Array) -> tuple[Array, Array]:
            return x + step * shape.colour(momentum), momentum

        old, start = state.z[shape.free], rng.standard_normal(posterior.dim)
        new, end, _ = leapfrog(old, start, force, drift, step, n_steps)
        before, after = posterior.log_density(np.stack([old, new]))
        log_ratio = after - before + (start @ start - end @ end) / 2
        self._acceptance = math.exp(min(log_ratio, 0)) if log_ratio > -math.inf else 0.0
        if accept(log_ratio, rng):
            state.move_to(state.m, posterior.embed(new[None])[0])
        return n_steps * step >= 1

    def _redraw_unused(self, state: State, rng: Generator) -> None:
        """Offer prior draws of what is guessed to be unused."""
        if (unused := ~self.owners.active(state.m)).any():
            z, drawn = np.tile(state.z, (2, 1)), np.tile(unused, (2, 1))
            z, heights = self.pseudo_priors.from_prior(state.m[None], z, drawn, np.array([0]), rng)
            if accept(float(heights[1]) - float(heights[0]), rng):
                state.move_to(state.m, z[1])

    def run(self, state: State, rng: Generator) -> None:
        """Move all of ``z``."""
        shape = self.geometry(state.m)
        went_far = shape.free.any() and self._follow_gradient(state, shape, rng)
        if not went_far or rng.random() < _WALK_CHANCE:
            multiple_try_move(state, self.target, shape, rng)
        self._redraw_unused(state, rng)

    def learn(self, state: State, iteration: int) -> None:
        """Take one tuning draw into account."""
        self._step_sizes.learn(None, self._acceptance)
        self._acceptance = _ACCEPTANCE
        if iteration in _REFITS:
            self.fit(state)

"""The No-U-Turn sampler (Hoffman and Gelman), in Betancourt's multinomial form.

PyMC's own takes only a model's density, and ours may have an index fixed or summed out.
"""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_cc._display import UnreliableEstimateWarning, warn
from pymc_cc._fitting import gradient
from pymc_cc._model import Conditional, Target
from pymc_cc._moves.kernel import Geometry, Move, State
from pymc_cc._moves.refresh import Refresh, StepSizes, accept
from pymc_cc._numerics import Array, Generator, leapfrog

_ACCEPTANCE, _MAX_DEPTH, _DIVERGENT_ERROR = 0.8, 10, 1000.0  # as in PyMC
_MAX_TUNING_DEPTH = 7  # until the shape is learned, longer trajectories only waste time
_FEW_DIVERGENT, _MAX_DIVERGENT = 4, 0.005  # trajectories, and their share, that pass unremarked

Density = Callable[[Array], tuple[float, Array]]
"""Returns the log density at one point, and its gradient."""


class _Point(NamedTuple):
    x: Array
    momentum: Array
    force: Array
    log_density: float


class _Stretch(NamedTuple):
    """Consecutive points of a trajectory, one of which is chosen in proportion to its weight."""

    first: _Point
    last: _Point
    chosen: _Point
    log_weight: float
    momentum_sum: Array


def _turns_back(early: _Stretch, late: _Stretch) -> bool:
    """Look for a U-turn over two adjoining stretches, and across their seam."""
    spans = [
        (early.first, late.last, early.momentum_sum + late.momentum_sum),
        (early.first, late.first, early.momentum_sum + late.first.momentum),
        (early.last, late.last, early.last.momentum + late.momentum_sum),
    ]
    return any(a.momentum @ total <= 0 or b.momentum @ total <= 0 for a, b, total in spans)


def _log_joint(point: _Point) -> float:
    return point.log_density - float(point.momentum @ point.momentum) / 2


class Trajectory:
    """One transition.

    Attributes
    ----------
    start, end
        Each has ``x``, its ``log_density``, and the ``force`` there: the gradient times the factor.
    acceptances : list of float
        The chance with which each point would have been accepted.
    diverged : bool
    """

    def __init__(self, density: Density, x: Array, shape: Geometry, rng: Generator):
        self._density, self._shape, self._rng = density, shape, rng
        force = np.nan_to_num(self._force(x), posinf=0, neginf=0)
        self.start = self.end = _Point(x, rng.standard_normal(len(x)), force, self._log_density)
        self._start_weight = _log_joint(self.start)
        self.acceptances: list[float] = []
        self.diverged = False

    def _force(self, x: Array) -> Array:
        self._log_density, slope = self._density(x)
        return self._shape.whiten(slope)

    def _one_step(self, point: _Point, step: float) -> _Stretch | None:
        def drift(x: Array, momentum: Array) -> tuple[Array, Array]:
            return x + step * self._shape.unwhiten(momentum), momentum

        moved = leapfrog(point.x, point.momentum, self._force, drift, step, 1, point.force)
        point = _Point(*moved, self._log_density)
        log_weight = _log_joint(point) - self._start_weight
        if not -_DIVERGENT_ERROR < log_weight < math.inf:
            self.acceptances.append(0.0)
            self.diverged = log_weight != -math.inf  # the edge of the support is no divergence
            return None
        self.acceptances.append(math.exp(min(log_weight, 0.0)))
        return _Stretch(point, point, point, log_weight, point.momentum)

    def _stretch_from(self, point: _Point, step: float, depth: int) -> _Stretch | None:
        """Take 2 ** depth steps. There is no stretch if any part of it turns back or diverges."""
        if depth == 0:
            return self._one_step(point, step)
        if (early := self._stretch_from(point, step, depth - 1)) is None:
            return None
        late = self._stretch_from(early.last, step, depth - 1)
        if late is None or _turns_back(early, late):
            return None
        log_weight = float(np.logaddexp(early.log_weight, late.log_weight))
        chosen = late.chosen if accept(late.log_weight - log_weight, self._rng) else early.chosen
        momentum_sum = early.momentum_sum + late.momentum_sum
        return _Stretch(early.first, late.last, chosen, log_weight, momentum_sum)

    def grow(self, step: float, max_depth: int) -> None:
        """Double the trajectory, forwards or backwards at random, until it turns back."""
        whole = _Stretch(self.start, self.start, self.start, 0.0, self.start.momentum)
        for depth in range(max_depth):
            if self._rng.random() < 0.5:
                whole, step = whole._replace(first=whole.last, last=whole.first), -step
            if (new := self._stretch_from(whole.last, step, depth)) is None:
                return
            if accept(new.log_weight - whole.log_weight, self._rng):
                self.end = new.chosen
            if _turns_back(whole, new):
                return
            log_weight = float(np.logaddexp(whole.log_weight, new.log_weight))
            momentum_sum = whole.momentum_sum + new.momentum_sum
            whole = _Stretch(whole.first, new.last, self.end, log_weight, momentum_sum)


class Nuts:
    """NUTS with a step size for each key of a `Geometry`."""

    def __init__(self) -> None:
        self._sizes, self._max_depth = StepSizes(_ACCEPTANCE), _MAX_DEPTH

    def follow(self, options: Mapping[str, Any]) -> None:
        """Take over what ``pm.sample`` was told of NUTS."""
        self._sizes.acceptance = options.get("target_accept", _ACCEPTANCE)
        self._max_depth = options.get("max_treedepth", _MAX_DEPTH)

    @np.errstate(all="ignore")
    def __call__(
        self, density: Density, x: Array, shape: Geometry, rng: Generator, tune: bool
    ) -> Trajectory:
        """Make one transition from ``x``."""
        key: Hashable = (shape.key, len(x))
        trajectory = Trajectory(density, x, shape, rng)
        max_depth = min(self._max_depth, _MAX_TUNING_DEPTH) if tune else self._max_depth
        trajectory.grow(self._sizes.factor(key) / len(x) ** 0.25, max_depth)
        if tune:
            self._sizes.learn(key, sum(trajectory.acceptances) / len(trajectory.acceptances))
        return trajectory


def density_of(posterior: Conditional, shape: Geometry) -> Density:
    """Evaluate a posterior at one point. Its shape sets the steps of any finite differences."""
    unit = shape.deviations

    def density(x: Array) -> tuple[float, Array]:
        return posterior.log_density(x[None]).item(), gradient(posterior, x[None], unit)[0]

    return density


class NutsRefresh(Refresh):
    """NUTS on the coordinates that the current index value uses."""

    def __init__(self, target: Target):
        self.target, self.nuts = target, Nuts()
        self._n_draws = self._n_divergent = 0
        self._has_warned = False

    def follow(self, nuts_options: Mapping[str, Any]) -> None:
        self.nuts.follow(nuts_options)

    def _count(self, diverged: bool) -> None:
        """Warn once of frequent divergences, since no statistic records them."""
        self._n_draws, self._n_divergent = self._n_draws + 1, self._n_divergent + diverged
        if (
            self._n_divergent > max(_FEW_DIVERGENT, _MAX_DIVERGENT * self._n_draws)
            and not self._has_warned
        ):
            self._has_warned = True
            warn(
                f"With refresh='nuts', {self._n_divergent} of a chain's first {self._n_draws} "
                "trajectories after tuning diverged, so part of the posterior may be missed. Pass "
                "target_accept=0.95 to pm.sample, or try a non-centred parametrisation.",
                UnreliableEstimateWarning,
            )

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        shape = move.geometry(state.m)
        if len(shape.factor):
            nothing = np.zeros_like(shape.free)
            posterior = Conditional(self.target, state.m, shape.free, nothing, state.z)
            path = self.nuts(density_of(posterior, shape), state.z[shape.free], shape, rng, tune)
            if not tune:
                self._count(path.diverged)
            if path.end is not path.start:
                state.move_to(state.m, posterior.embed(path.end.x[None])[0])
        move.redraw_unused(state, rng)

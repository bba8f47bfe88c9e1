"""Refresh with PyMC's own NUTS, tuned separately for each index value."""

import copy
from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag
from pytensor.compile.mode import Mode

from pymc_cc._fitting import axis_differences
from pymc_cc._model import Conditional, Target, replace_nuts_density
from pymc_cc._moves.kernel import Geometry, Move, State
from pymc_cc._moves.refresh import Refresh
from pymc_cc._numerics import Array, Generator, Shared


class _Engine(Shared):
    """One NUTS for each dimension, run on whichever whitened density it is handed."""

    def __init__(self) -> None:
        self._steps: dict[int, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"_steps": {}}

    def step_for(self, dim: int) -> Any:
        """Return a NUTS whose own model is a placeholder, so nothing is compiled."""
        if dim not in self._steps:
            with pm.Model(model=None):
                x = pm.Flat("x", shape=dim, dtype="float64")
                pm.Potential("placeholder", pt.sum(x))
                potential = QuadPotentialDiag(np.ones(dim), dtype="float64")
                step = pm.NUTS(
                    potential=potential,
                    dtype="float64",
                    step_scale=1.0,
                    compile_kwargs={"mode": Mode("py", None)},
                )
            self._steps[dim] = step, copy.deepcopy(step.step_adapt)
        return self._steps[dim]


def _whitened(posterior: Conditional, shape: Geometry, origin: Array) -> Any:
    """Return the log density and gradient in coordinates where the posterior is roughly round."""
    steps = 1e-4 * (
        np.abs(shape.factor) if shape.factor.ndim == 1 else np.abs(np.diag(shape.factor))
    )

    def evaluate(position: Array, _: Any) -> tuple[float, Array]:
        x = origin + shape.colour(position[None])
        slope = posterior.exact_gradient(x)[0] if posterior.has_gradient else None
        if slope is None or np.isnan(slope).any():
            slope = axis_differences(posterior, x, steps[None])[0][0] / steps
        slope = np.nan_to_num(slope, posinf=0, neginf=0)
        return posterior.log_density(x)[
            0
        ], slope * shape.factor if shape.factor.ndim == 1 else slope @ shape.factor

    return evaluate


class NutsRefresh(Refresh):
    """NUTS on the coordinates that the current index value uses."""

    def __init__(self, target: Target):
        self.target, self._engine = target, _Engine()
        self._step_sizes: dict[Hashable, Any] = {}

    def __call__(self, state: State, move: Move, rng: Generator, tune: bool) -> None:
        shape = move.geometry(state.m)
        if dim := len(shape.factor):
            step, untuned = self._engine.step_for(dim)
            key = (shape.key, dim)
            step.step_adapt = self._step_sizes.get(key) or copy.deepcopy(untuned)
            if tune:
                self._step_sizes[key] = step.step_adapt
            posterior = Conditional(
                self.target, state.m, shape.free, np.zeros_like(shape.free), state.z
            )
            origin = state.z[shape.free]
            replace_nuts_density(step, _whitened(posterior, shape, origin))
            step.rng = step.potential.rng = rng
            step.tune, step.iter_count = tune, 0
            with np.errstate(all="ignore"):
                end = step.astep(RaveledVars(np.zeros(dim), ()))[0].data
            if end.any():
                state.move_to(state.m, posterior.embed(origin + shape.colour(end[None]))[0])
        move.redraw_unused(state, rng)

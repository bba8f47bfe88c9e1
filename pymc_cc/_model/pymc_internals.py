"""Every use of a name that PyMC keeps private, so that a rename upstream fails here and loudly."""

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import signature
from typing import Any

import numpy as np
from pymc.distributions.transforms import _default_transform
from pymc.sampling import mcmc
from pymc.step_methods import NUTS, STEP_METHODS
from pymc.step_methods.compound import BlockedStep, CompoundStep
from pymc.step_methods.hmc.base_hmc import BaseHMC
from pytensor.graph.basic import Variable

from pymc_cc._display import warn


def _require(owner: Any, name: str) -> None:
    """Setting or overriding a name that PyMC no longer reads would do nothing, in silence."""
    if not hasattr(owner, name):
        raise AttributeError(
            f"This release of PyMC has no '{name}', which pymc-cc relies on. Upgrade pymc-cc, "
            "or install an earlier PyMC."
        )


def default_transform(rv: Variable) -> Any:
    """Return the transform that PyMC gives a variable unless told otherwise."""
    return _default_transform(rv.owner.op, rv)


class OwnStep(BlockedStep):
    """A step that adds columns to the progress bar of ``pm.sample``, and may stand in for NUTS."""

    nuts_options: Mapping[str, Any] = {}
    """What the latest call of ``pm.sample`` with this step asked of NUTS."""

    def _progress_columns(self, n_chains: int) -> tuple[list, dict[str, list]]:
        """Return the columns, and each field's starting value by chain."""
        raise NotImplementedError

    def _progress_reader(self) -> Callable[[dict], dict]:
        """Return the function that turns a draw's statistics into the fields' values."""
        raise NotImplementedError

    def _progressbar_config(self, n_chains: int = 1) -> tuple[list, dict[str, list]]:
        return self._progress_columns(n_chains)

    def _make_progressbar_update_functions(self) -> tuple[Callable, ...]:
        return (self._progress_reader(),)


def _flattened(steps: Iterable[Any]) -> list[Any]:
    found = []
    for step in steps:
        found += _flattened(step.methods) if isinstance(step, CompoundStep) else [step]
    return found


def _warn_of_options_that_miss(step: Any, options: Mapping[str, Any]) -> None:
    """PyMC gives the options in ``pm.sample`` only to the steps that it builds itself."""
    meant = dict(options.get(getattr(step, "name", "")) or {})
    if isinstance(step, BaseHMC) and "target_accept" in (options.get("nuts") or {}):
        meant["target_accept"] = options["nuts"]["target_accept"]
    missed = [
        f"{key}={value!r}"
        for key, value in meant.items()
        if not (isinstance(value, int | float) and np.all(getattr(step, key, None) == value))
    ]
    if missed:
        kind, arguments = type(step).__name__, ", ".join(missed)
        warn(
            f"pm.sample does not pass {arguments} to the {kind} that you built for "
            f"{[x.name for x in step.vars]}. Write {kind}(..., {arguments}).",
            UserWarning,
        )


def _warn_of_unknown_options(nuts_options: Mapping[str, Any]) -> None:
    known = {*signature(NUTS.__init__).parameters, *signature(BaseHMC.__init__).parameters}
    if unknown := sorted(set(nuts_options) - known):
        warn(f"nuts= holds {unknown}, which NUTS does not take. Check the spelling.", UserWarning)


def _accepting_unused_options(instantiate_steppers: Callable) -> Callable:
    """Let a call that holds our step have options for steps of PyMC's that have nothing to move.

    PyMC refuses ``target_accept=`` and ``nuts=`` if no variable is left for NUTS, and a step never
    sees those arguments. Which variables ours take is our choice, so it must not break the call.
    """

    @wraps(instantiate_steppers)
    def instantiate(model: Any, steps: Any, selected_steps: Any, **arguments: Any) -> Any:
        given = _flattened(steps)
        if any(isinstance(step, OwnStep) for step in given):
            options = arguments.get("step_kwargs") or {}
            for step in given:
                if isinstance(step, OwnStep):
                    step.nuts_options = dict(options.get("nuts") or {})
                else:
                    _warn_of_options_that_miss(step, options)
            unused = {x.name for x in STEP_METHODS} - {x.name for x in selected_steps}
            if "nuts" in unused:
                _warn_of_unknown_options(options.get("nuts") or {})
            arguments["step_kwargs"] = {key: x for key, x in options.items() if key not in unused}
        return instantiate_steppers(model, steps, selected_steps, **arguments)

    return instantiate


# pm.sample looks this up on each call, however it was imported.
mcmc.instantiate_steppers = _accepting_unused_options(mcmc.instantiate_steppers)
_require(BlockedStep, "_progressbar_config")
_require(BlockedStep, "_make_progressbar_update_functions")

"""Every use of a name that PyMC keeps private, so that a rename upstream fails here and loudly."""

from collections.abc import Callable
from typing import Any

from pymc.distributions.transforms import _default_transform
from pymc.step_methods.compound import BlockedStep
from pytensor.graph.basic import Variable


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


def replace_nuts_density(nuts: Any, density_and_gradient: Callable) -> None:
    """Make one of PyMC's NUTS steps sample another density."""
    _require(nuts.integrator, "_logp_dlogp_func")
    nuts.integrator._logp_dlogp_func = density_and_gradient


class StepWithProgress(BlockedStep):
    """A step that adds columns to the progress bar of ``pm.sample``."""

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


_require(BlockedStep, "_progressbar_config")
_require(BlockedStep, "_make_progressbar_update_functions")

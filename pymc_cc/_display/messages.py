"""The package's log and its warnings."""

import inspect
import logging
import warnings

logger = logging.getLogger("pymc.cc")

_NOT_THE_USERS = ("pymc_cc", "pymc", "numpy", "functools")  # the last two wrap our functions


class PseudoPriorWarning(UserWarning):
    """A pseudo-prior matches its posterior badly, so the chain may mix slowly.

    Examples
    --------
    To stop a script when this is raised:

    >>> import warnings
    >>> warnings.simplefilter("error", cc.PseudoPriorWarning)
    """


class UnreliableEstimateWarning(UserWarning):
    """The draws cannot support the estimate or its error bar.

    Examples
    --------
    To stop a script when this is raised:

    >>> import warnings
    >>> warnings.simplefilter("error", cc.UnreliableEstimateWarning)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in this package or PyMC the call is."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

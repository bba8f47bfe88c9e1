"""What is known of a prior from its distribution alone."""

from typing import Any

from pytensor.graph.basic import Variable

from pymc_cc._model.pymc_internals import default_transform

_IMPROPER = ("FlatRV", "HalfFlatRV")
_NORMALISED_MODULES = ("pytensor.tensor.random.basic", "pymc.distributions.continuous")
_NORMALISED_OPS = ("MixtureRV", "MvStudentTRV", "TruncatedRV", "ZeroSumNormalRV")


def is_improper(rv: Variable) -> bool:
    """Tell whether a prior is one of PyMC's flat ones."""
    return type(rv.owner.op).__name__ in _IMPROPER


def is_drawable(rv: Variable, transform: Any) -> bool:
    """Tell whether a prior is known to be normalised, and to match its random draws."""
    op = type(rv.owner.op)
    known = op.__module__ in _NORMALISED_MODULES or op.__name__ in _NORMALISED_OPS
    if not known or is_improper(rv):
        return False
    if transform is None:
        return True
    # Another transform, such as `ordered`, cuts the support without normalising again.
    default = default_transform(rv)
    bounds = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (transform, default)]
    return type(transform) is type(default) and bounds[0] == bounds[1]

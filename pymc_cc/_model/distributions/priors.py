"""What is known of a prior from its distribution alone."""

from collections.abc import Collection
from typing import Any

from pymc.distributions import multivariate, timeseries
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV, SymbolicRandomVariable
from pymc.distributions.mixture import MixtureRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_cc._model.pymc_internals import default_transform

_NORMALISED_MODULES = (
    "pytensor.tensor.random.basic",
    "pymc.distributions.continuous",
    "pymc.distributions.discrete",
)
# Not CAR, ICAR or the LKJ family, whose densities leave out a constant or cut the support.
_NORMALISED_OPS = (
    MixtureRV,
    TruncatedRV,
    multivariate.DirichletMultinomialRV,
    multivariate.KroneckerNormalRV,
    multivariate.MatrixNormalRV,
    multivariate.MvStudentTRV,
    multivariate.ZeroSumNormalRV,
    timeseries.AutoRegressiveRV,
    timeseries.EulerMaruyamaRV,
    timeseries.GARCH11RV,
    timeseries.RandomWalkRV,
)


def _distributions(rv: Variable, model_rvs: Collection[Variable]) -> list[Any]:
    """Return the op of a variable and those of its parts, such as a mixture's components."""
    parts = list(ancestors(rv.owner.inputs, blockers=model_rvs))
    if isinstance(rv.owner.op, CustomSymbolicDistRV):
        parts += ancestors(rv.owner.op.inner_outputs)
    ops = [x.owner.op for x in parts if x.owner is not None and x not in model_rvs]
    random = [op for op in ops if isinstance(op, RandomVariable | SymbolicRandomVariable)]
    return [rv.owner.op, *random]


def is_imputed(rv: Variable) -> bool:
    """Tell whether a variable holds missing values whose density is in the likelihood's term."""
    return isinstance(rv.owner.op, PartialObservedRV)


def is_improper(rv: Variable, model_rvs: Collection[Variable]) -> bool:
    """Tell whether a prior is one of PyMC's flat ones, or starts from one."""
    return any(isinstance(op, FlatRV | HalfFlatRV) for op in _distributions(rv, model_rvs))


def _has_mass_one(op: Any) -> bool:
    if isinstance(op, CustomSymbolicDistRV):
        # True if PyMC derives the density from the draws, and the user has not written it.
        return op.inline_logprob
    return type(op).__module__ in _NORMALISED_MODULES or isinstance(op, _NORMALISED_OPS)


def cuts_support(rv: Variable, transform: Any) -> bool:
    """A transform other than the default, such as ``ordered``, cuts without normalising again."""
    if transform is None:
        return False
    default = default_transform(rv)
    bounds = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (transform, default)]
    return type(transform) is not type(default) or bounds[0] != bounds[1]


def is_normalised(rv: Variable, transform: Any, model_rvs: Collection[Variable]) -> bool:
    """Tell whether a prior is known to have mass one, and to match its random draws."""
    known = all(map(_has_mass_one, _distributions(rv, model_rvs)))
    return known and not is_improper(rv, model_rvs) and not cuts_support(rv, transform)

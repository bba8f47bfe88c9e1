"""The one table of facts about distributions, for free, observed and imputed variables alike.

The logp check compares our density with PyMC's, so it cannot see where PyMC's own differs from the
distribution's. Those cases are listed here. Nothing is assumed of a distribution that is missing.
"""

from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType

from pymc_cc._graph import is_scalar_op, own_graph, rebuild
from pymc_cc._model.distributions import constants


class Facts(NamedTuple):
    """What one op does to a distribution, if the distributions that it is made of are plain.

    Attributes
    ----------
    has_mass_one : bool
        Whether PyMC's density integrates to one, once any missing constant is added.
    can_be_drawn : bool
        Whether PyMC's draws have that density, and are cheap.
    has_atoms : bool
        Whether single values have a probability, even if the variable is a real number.
    is_constrained : bool
        Whether some elements are fixed or bounded by the others.
    """

    has_mass_one: bool = True
    can_be_drawn: bool = True
    is_flat: bool = False
    has_atoms: bool = False
    is_constrained: bool = False
    missing_constant: Callable[[Variable, constants.Evaluator], float] | None = None


_UNKNOWN = Facts(has_mass_one=False, can_be_drawn=False)
_LKJ = Facts(can_be_drawn=False, is_constrained=True)
_PLAIN = """
    AsymmetricLaplace AutoRegressive Bernoulli Beta BetaBinomial BetaClipped Binomial Categorical
    Cauchy DirichletMultinomial DiscreteUniform DiscreteWeibull EulerMaruyama ExGaussian
    Exponential GARCH11 Gamma Geometric Gumbel HalfCauchy HalfNormal HalfStudentT HyperGeometric
    Interpolated InvGamma KroneckerNormal Kumaraswamy Laplace LogNormal Logistic LogitNormal
    MatrixNormal Mixture Moyal Multinomial MvNormal MvStudentT NegBinomial Normal Pareto
    PartialObserved Poisson PolyaGamma RandomWalk Rice SkewNormal SkewStudentT StudentT Triangular
    Truncated TruncatedNormal Uniform VonMises Wald Weibull WeibullBeta
"""
FACTS = dict.fromkeys(_PLAIN.split(), Facts()) | {
    "Flat": _UNKNOWN._replace(is_flat=True),
    "HalfFlat": _UNKNOWN._replace(is_flat=True),
    "Censored": Facts(has_atoms=True),
    "DiracDelta": Facts(has_atoms=True),
    "Hurdle": Facts(has_atoms=True),
    "Dirichlet": Facts(is_constrained=True),
    "StickBreakingWeights": Facts(is_constrained=True),
    "Wishart": Facts(is_constrained=True),
    "ZeroSumNormal": Facts(is_constrained=True),
    # PyMC's draws of a CAR have the square of its covariance.
    "CAR": Facts(can_be_drawn=False, missing_constant=constants.car_constant),
    "ICAR": Facts(can_be_drawn=False, missing_constant=constants.icar_constant),
    "LKJCorr": _LKJ._replace(missing_constant=constants.lkj_correlation_constant),
    "LKJCholeskyCov": _LKJ._replace(missing_constant=constants.lkj_covariance_constant),
    # What total_size wraps a likelihood in, to raise it to a power.
    "MinibatchRandomVariable": Facts(),
    "Simulator": _UNKNOWN,
    "Custom": _UNKNOWN,
}
"""By the name of the op's class, less "RV"."""

_FLATTENING = (
    ps.Ceil,
    ps.Clip,
    ps.Floor,
    ps.Maximum,
    ps.Minimum,
    ps.RoundHalfAwayFromZero,
    ps.RoundHalfToEven,
)


def family(rv: Variable) -> str:
    """Return a distribution's key in the table. One from another package has none."""
    op = rv.owner.op
    if isinstance(op, CustomDistRV | CustomSymbolicDistRV):
        return "Custom"
    if type(op).__module__.split(".")[0] not in ("pymc", "pytensor"):
        return ""
    return type(op).__name__.removeprefix("_").removesuffix("RV")


def is_distribution(x: Variable) -> bool:
    """Tell whether a variable is the draw that a distribution makes."""
    is_random = x.owner and isinstance(x.owner.op, RandomVariable | SymbolicRandomVariable)
    return bool(is_random) and hasattr(x.type, "dtype")


def recipe(rv: Variable) -> Variable:
    """Return the expression by which a ``CustomDist(dist=...)`` makes its draws."""
    inputs, outputs = own_graph(rv.owner.op)
    return rebuild(outputs, dict(zip(inputs, rv.owner.inputs)))[rv.index]


def _flattens_draws(expression: Variable, inputs: Collection[Variable]) -> bool:
    """Tell whether an expression clips or rounds its draws, which piles them up on some values."""
    draws = [x for x in ancestors([expression], inputs) if is_distribution(x) and x not in inputs]
    return any(
        is_scalar_op(x.owner, *_FLATTENING) and not set(draws).isdisjoint(ancestors([x], draws))
        for x in ancestors([expression], [*draws, *inputs])
    )


def facts_of(rv: Variable) -> Facts:
    """Look up a distribution's own op."""
    op = rv.owner.op
    # Then PyMC derives the density from the draws, and the user has not written it.
    if isinstance(op, CustomSymbolicDistRV) and op.inline_logprob:
        return Facts(has_atoms=_flattens_draws(recipe(rv), rv.owner.inputs))
    if family(rv) == "Censored" and all(map(_is_infinite, rv.owner.inputs[1:])):
        return Facts()
    return FACTS.get(family(rv), _UNKNOWN)


def _is_infinite(bound: Variable) -> bool:
    return isinstance(bound, Constant) and bool(np.isinf(bound.data).all())


def before_truncation(rv: Variable) -> Variable:
    """Return the distribution that a ``pm.Truncated`` cuts."""
    base = rv.owner.op.base_rv_op
    rng = next(x for x in rv.owner.inputs if isinstance(x.type, RandomGeneratorType))
    given = [x for x in rv.owner.inputs if not isinstance(x.type, RandomGeneratorType)][:-2]
    if not isinstance(base, OpFromGraph):
        return base.make_node(rng, *given).default_output()
    types = [x.type for x in base.inner_inputs]
    inputs = [rng if isinstance(x, RandomGeneratorType) else given.pop(0) for x in types]
    return base.make_node(*inputs).default_output()


def unwrapped(rv: Variable) -> Variable:
    """Return the distribution as it was written, before missing values or ``total_size``."""
    is_wrapped = family(rv) in ("PartialObserved", "MinibatchRandomVariable")
    return rv.owner.inputs[0] if is_wrapped else rv


def parts_of(rv: Variable, model_rvs: Collection[Variable]) -> list[Variable]:
    """Return a distribution and those that it is made of, such as a mixture's components."""
    if family(rv) == "Truncated":
        return [rv, *parts_of(before_truncation(rv), model_rvs)]
    inside = [recipe(rv)] if isinstance(rv.owner.op, CustomSymbolicDistRV) else rv.owner.inputs
    draws = [x for x in ancestors(inside, model_rvs) if is_distribution(x)]
    nearest = [x for x in ancestors(inside, [*model_rvs, *draws]) if x in draws]
    return [rv, *(y for x in nearest if x not in model_rvs for y in parts_of(x, model_rvs))]


def has_atoms(rv: Variable, model_rvs: Collection[Variable]) -> bool:
    """Tell whether a real variable has mass on single values, which no integral would find."""
    parts = parts_of(rv, model_rvs)
    return rv.dtype.startswith("float") and any(facts_of(x).has_atoms for x in parts)

"""What the table of facts says of one variable, with its parts and its transform."""

import math
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from pymc.distributions import transforms
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.random.op import RandomVariable

from pymc_cc._model.distributions.facts import facts_of, family, has_atoms, parts_of, unwrapped
from pymc_cc._model.pymc_internals import default_transform
from pymc_cc._model.reading.variables import Parameter, StartingValues, links

_ONE_TO_ONE = (
    IntervalTransform,
    LogOddsTransform,
    LogTransform,
    transforms.CircularTransform,
    transforms.LogExpM1,
    transforms.Ordered,
)
"""These keep the number of coordinates, so a prior draw is either in their range or not."""


class MissingConstant(NamedTuple):
    """What PyMC's log density lacks, at the initial point, and the variables that this reads.

    It is NaN if there is no formula, and minus infinity if the mass is infinite.
    """

    log: float = 0.0
    parents: Collection[str] = ()

    @property
    def can_be_added(self) -> bool:
        """Whether the sum is a density and has the posterior that PyMC samples."""
        return math.isfinite(self.log) and not self.parents


class Prior(NamedTuple):
    """What is known of a free variable's distribution, as long as its parameters are valid.

    Attributes
    ----------
    is_known : bool
        Whether the table lists the distribution and all its parts.
    has_mass_one : bool
        Whether its term integrates to one, once `log_constant` is added to each element.
    is_cut : bool
        Whether a transform may keep only part of the support.
    can_be_drawn : bool
        Whether PyMC's draws have its density, once those that are cut off are rejected.
    """

    is_known: bool
    has_mass_one: bool
    log_constant: float
    is_cut: bool
    can_be_drawn: bool
    is_improper: bool
    is_imputed: bool


def missing_constant(model: Any, rv: Variable) -> MissingConstant:
    """Work out the constant of a free or observed variable."""
    whole, *parts = parts_of(unwrapped(rv), model.basic_RVs)
    if any(facts_of(part).missing_constant for part in parts):
        return MissingConstant(math.nan)
    if (formula := facts_of(whole).missing_constant) is None:
        return MissingConstant()
    value_of = StartingValues(model)
    try:
        return MissingConstant(formula(whole, value_of), sorted(value_of.read))
    except NotImplementedError:
        return MissingConstant(math.nan)


def is_imputed(model: Any, rv: Variable) -> bool:
    """Tell whether a free variable holds the missing values of an observed one."""
    stem = rv.name.removesuffix("_unobserved")
    return stem != rv.name and any(x.name == f"{stem}_observed" for x in model.observed_RVs)


def is_improper(rv: Variable, model_rvs: Collection[Variable]) -> bool:
    """Tell whether a prior is one of PyMC's flat ones, or starts from one."""
    return any(facts_of(x).is_flat for x in parts_of(rv, model_rvs))


def is_plain(rv: Variable, model_rvs: Collection[Variable]) -> bool:
    """Tell whether a distribution has mass one as PyMC writes it, and matches its draws."""
    if isinstance(rv, Constant):
        return False  # a fixed value in the place of a prior has no density
    facts = [facts_of(x) for x in parts_of(rv, model_rvs)]
    return all(x.can_be_drawn for x in facts) and not has_atoms(rv, model_rvs)


def _is_same(first: Any, second: Any) -> bool:
    bounds = [getattr(getattr(t, "args_fn", None), "__code__", None) for t in (first, second)]
    return type(first) is type(second) and bounds[0] == bounds[1]


def added_transforms(rv: Variable, transform: Any) -> list[Any]:
    """Return the links of a transform that are not the default. They cut without normalising."""
    if transform is None:
        return []
    default, chain = default_transform(rv), links(transform)
    if _is_same(chain[0], default):
        chain = chain[1:]
    is_angle = isinstance(default, transforms.CircularTransform)
    return [x for x in chain if not (is_angle and _is_same(x, default))]


def _is_alike_along_last_axis(x: Variable) -> bool:
    if x.ndim == 0 or x.type.broadcastable[-1]:
        return True
    return isinstance(x, Constant) and bool(np.all(x.data == x.data[..., :1]))


def _only_sorts(parameter: Parameter) -> bool:
    """Tell whether a transform keeps one of the equally likely orders of identical elements."""
    node = parameter.rv.owner
    first, *others = added_transforms(parameter.rv, parameter.transform)
    if others or not isinstance(first, transforms.Ordered) or first.positive:
        return False
    if not isinstance(node.op, RandomVariable) or node.op.ndim_supp or parameter.rv.ndim == 0:
        return False
    is_periodic = any(x.name == "circular" for x in links(parameter.transform))
    return not is_periodic and all(map(_is_alike_along_last_axis, node.op.dist_params(node)))


def read_prior(model: Any, parameter: Parameter) -> Prior:
    """Collect the facts about a free variable."""
    rv, model_rvs = parameter.rv, model.basic_RVs
    is_known = all(facts_of(x).has_mass_one for x in parts_of(rv, model_rvs))
    # The missing values of a multivariate likelihood have their density in the observed term.
    is_missing_part = family(rv) == "PartialObserved"
    missing = MissingConstant() if is_missing_part else missing_constant(model, rv)
    log_constant = missing.log if missing.can_be_added else 0.0
    is_whole = is_known and missing.can_be_added and not has_atoms(rv, model_rvs)
    added = added_transforms(rv, parameter.transform)
    if is_sorted := bool(added) and is_whole and _only_sorts(parameter):
        log_constant += math.lgamma(parameter.shape[-1] + 1)
    is_countable = all(isinstance(x, _ONE_TO_ONE) for x in added)
    return Prior(
        is_known=is_known,
        has_mass_one=is_whole and (is_sorted or not added),
        log_constant=log_constant,
        is_cut=bool(added),
        can_be_drawn=is_plain(rv, model_rvs) and is_countable and not is_missing_part,
        is_improper=is_improper(rv, model_rvs),
        is_imputed=is_imputed(model, rv),
    )

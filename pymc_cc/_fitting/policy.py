"""Which fitter is tried when: an ordered table, over a few plain facts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_cc._fitting.attempts import EXCELLENT, FAIR, GOOD, PASSABLE, Attempts
from pymc_cc._fitting.black_box import fit_black_box
from pymc_cc._fitting.fit import POOR_SHARE
from pymc_cc._fitting.gaps import fill_gaps
from pymc_cc._fitting.groups.fitter import fit_groups, fit_groups_to_draws
from pymc_cc._fitting.mixtures import (
    fit_to_draws,
    fit_to_modes,
    optimise_from_heavy_draws,
    search_further,
)
from pymc_cc._fitting.nested.fitter import fit_nested, fit_nested_to_draws
from pymc_cc._fitting.pilot import MAX_PILOT_DIM
from pymc_cc._fitting.tempering import fit_by_tempering

FEW = 12  # coordinates; a mixture over all of them does as well as anything
_MANY, _VERY_MANY = 30, 100  # beyond these a nested fit comes first, if levels show or not
_MAX_DENSE, _MAX_QUICK_DENSE = 300, 1000  # beyond these a dense Hessian is too dear
_MAX_FALLBACK = 200  # coordinates, up to which a mixture is tried after a poor nested fit
_BRIDGEABLE = 0.08  # an effective share


@dataclass(frozen=True)
class Situation:
    """All that the choice of a fitter rests on."""

    dim: int
    share: float = 0.0
    """The effective share of the best fit so far."""
    family: str = ""
    """Its kind: "mixture", "nested" or "groups"; empty if there is none."""
    is_ample: bool = False
    """Whether an integral would be finished before a better fit was."""
    is_for_integral: bool = False
    has_run_chains: bool = False
    thorough: bool = True
    is_too_costly: bool = False
    """Whether a fitter has found that a candidate would cost more than is allowed."""
    has_density: bool = True
    """False if a search has found no point with any."""
    has_gradient: bool = True
    has_hyperparameters: bool = False
    n_bounded: int = 0
    has_few_hyperparameters: bool = True
    """Whether the variables that might set scales are few, or small beside the others."""
    has_labels: bool = False
    has_groups: bool = False
    has_centred_groups: bool = False
    """Whether their prior reads a hyperparameter, which makes a funnel."""
    has_skew_groups: bool = False
    """Whether their prior is not normal, or they hold a discrete variable."""
    has_optimised: bool = False
    is_rugged: bool = False
    used_a_grid: bool = False
    may_be_curved: bool = True
    n_modes: int = 1

    @property
    def is_large(self) -> bool:
        if self.has_labels and self.dim <= _MAX_DENSE and not self.has_groups:
            return False
        has_scales = self.has_hyperparameters or (
            self.has_few_hyperparameters and self.n_bounded > 1
        )
        many = _MANY if self.has_groups or has_scales else _VERY_MANY
        return self.dim > (many if self.thorough else _MAX_QUICK_DENSE)

    @property
    def is_hierarchical(self) -> bool:
        """Whether to integrate effects out before trying a mixture over all the coordinates."""
        return self.is_large or self.has_centred_groups

    @property
    def has_integral(self) -> bool:
        """Whether the best fit integrates effects out."""
        return self.family in ("nested", "groups")

    @property
    def is_poor(self) -> bool:
        """Whether another kind of fit is worth trying."""
        if self.is_for_integral and self.has_integral:
            return self.share < _BRIDGEABLE
        return self.share < FAIR and not self.is_ample

    @property
    def wants_mixture(self) -> bool:
        if self.is_large or self.family == "groups":
            return self.share < POOR_SHARE and self.dim <= _MAX_FALLBACK and not self.is_too_costly
        return not self.has_integral or self.is_poor

    @property
    def escalates(self) -> bool:
        return self.thorough and self.has_density and not self.is_too_costly

    @property
    def can_run_chains(self) -> bool:
        return self.escalates and self.has_gradient and self.dim <= MAX_PILOT_DIM


def _is_small_black_box(s: Situation) -> bool:
    return s.thorough and not s.has_gradient and s.dim <= FEW


def _wants_groups(s: Situation) -> bool:
    return s.has_groups and s.is_poor


def _wants_draws(s: Situation) -> bool:
    return s.is_large and s.is_poor and s.can_run_chains


def _wants_nested_after_modes(s: Situation) -> bool:
    # Draws never reach the neck of a centred funnel, so there even good weights prove little.
    enough = EXCELLENT if s.has_hyperparameters else PASSABLE
    is_simple = s.n_modes <= 2 and not (s.has_labels or s.has_integral)
    has_levels = s.has_hyperparameters or s.has_groups
    is_wanted = s.share < enough and (has_levels or (s.has_few_hyperparameters and not s.is_ample))
    return s.escalates and s.has_gradient and is_simple and is_wanted and s.dim > 1


def _may_have_missed_a_mode(s: Situation) -> bool:
    is_uneven = s.family == "mixture" and s.share < GOOD
    return s.thorough and s.has_optimised and is_uneven and not s.used_a_grid


def _wants_mixture_through_draws(s: Situation) -> bool:
    return s.can_run_chains and s.wants_mixture and s.is_poor


def _may_have_gaps(s: Situation) -> bool:
    return s.can_run_chains and s.may_be_curved and bool(s.family)


def _wants_tempering(s: Situation) -> bool:
    is_wanted = s.is_poor or (s.may_be_curved and not s.has_gradient)
    return (
        s.escalates
        and is_wanted
        and not s.used_a_grid
        and s.dim <= (FEW if s.has_gradient else _MANY)
    )


class Fitter(NamedTuple):
    """One row of the table. A fitter that stands in two rows runs at most once."""

    name: str
    applies: Callable[[Situation], bool]
    run: Callable[[Attempts], None]
    is_last: bool = False


_GROUPS, _NESTED = "integrating small groups", "the nested approximation"
_NESTED_DRAWS = "a nested approximation placed by draws"
_GROUPS_DRAWS = "small groups placed by draws"

FITTERS = (
    Fitter("the fit of a black box", _is_small_black_box, fit_black_box, is_last=True),
    Fitter(_GROUPS, lambda s: s.has_skew_groups, fit_groups),
    Fitter(_NESTED, lambda s: s.is_hierarchical and s.is_poor, fit_nested),
    Fitter(_GROUPS, lambda s: s.is_hierarchical and _wants_groups(s), fit_groups),
    Fitter(
        _NESTED_DRAWS,
        lambda s: _wants_draws(s) and not s.has_run_chains,
        fit_nested_to_draws,
    ),
    Fitter(_GROUPS_DRAWS, lambda s: _wants_draws(s) and s.has_groups, fit_groups_to_draws),
    Fitter("the first search for modes", lambda s: s.wants_mixture, fit_to_modes),
    Fitter("the search for modes", lambda s: s.thorough and s.is_rugged, search_further),
    Fitter("a search from heavy draws", _may_have_missed_a_mode, optimise_from_heavy_draws),
    Fitter(_NESTED, _wants_nested_after_modes, fit_nested),
    Fitter(_GROUPS, lambda s: _wants_groups(s) and not s.has_run_chains, fit_groups),
    Fitter("a mixture through draws", _wants_mixture_through_draws, fit_to_draws),
    Fitter(_GROUPS_DRAWS, lambda s: _wants_groups(s) and s.can_run_chains, fit_groups_to_draws),
    Fitter("the search for gaps", _may_have_gaps, fill_gaps),
    Fitter("tempering from the prior", _wants_tempering, fit_by_tempering),
)

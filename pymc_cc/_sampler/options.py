"""The arguments of a step, checked before any work is done."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from pymc_cc._fitting import SavedFits
from pymc_cc._moves import ExactConditional, Proposal, Source
from pymc_cc._numerics import Shared

STRATEGIES = (
    "all",
    "neighbourhood",
    "dependent",
    "independent",
    "summed_out",
    "listed",
    "local_jumps",
    "selection",
)
REFRESHES = ("pseudo_prior", "prior", "random_walk", "nuts")


def _check_choice(argument: str, value: Any, choices: Sequence[str], otherwise: str) -> None:
    if not (isinstance(value, str) and value in choices):
        close = difflib.get_close_matches(str(value).lower(), choices, 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        error = ValueError if isinstance(value, str) else TypeError
        raise error(
            f"{argument} is {value!r}, but must be one of {list(choices)}, {otherwise}.{hint}"
        )


def _is_count(value: Any, minimum: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum


@dataclass(frozen=True)
class Options(Shared):
    """What the user asked for. `FrozenCCStep` documents the fields."""

    vars: Sequence[Any]
    pseudo_priors: Any
    candidates: int | None
    strategy: str | None
    neighbourhood: Any
    progressbar: bool
    seed: int
    refreshes: bool = False
    refresh: Any = None
    holds: bool = False
    """Whether the index is drawn given ``z``, as in Gibbs's sampler."""

    def __post_init__(self) -> None:
        if not isinstance(self.pseudo_priors, Mapping | list | tuple | SavedFits | None):
            otherwise = "None, a dict or list by index value, or a PseudoPriors"
            _check_choice("pseudo_priors", self.pseudo_priors, ["prior"], otherwise)
        if not isinstance(self.refresh, Proposal | ExactConditional | None):
            otherwise = "None, or your function wrapped in Proposal or ExactConditional"
            _check_choice("refresh", self.refresh, REFRESHES, otherwise)
        if self.strategy is not None:
            _check_choice("strategy", self.strategy, STRATEGIES, "or None")
        if self.candidates is not None and not _is_count(self.candidates, 1):
            raise ValueError(
                f"candidates is {self.candidates!r}, but must be a positive integer or None."
            )
        if not (
            self.neighbourhood is None
            or callable(self.neighbourhood)
            or _is_count(self.neighbourhood, 2)
        ):
            raise ValueError(
                f"neighbourhood is {self.neighbourhood!r}, but must be an integer of at least 2, "
                "a function from an index value to its neighbours, or None."
            )
        if self.neighbourhood is not None and self.strategy not in (
            None,
            "neighbourhood",
            "dependent",
        ):
            raise ValueError(
                f"strategy={self.strategy!r} has no use for a neighbourhood. Drop one of them."
            )

    @property
    def source(self) -> Source:
        """Where the candidates come from."""
        if self.holds:
            return Source.HELD
        if self.pseudo_priors is None:
            return Source.FITTED
        if isinstance(self.pseudo_priors, str):
            return Source.PRIOR
        return Source.SAVED if isinstance(self.pseudo_priors, SavedFits) else Source.USER

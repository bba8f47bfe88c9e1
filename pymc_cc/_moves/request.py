"""What the user has asked of a move, in the terms of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto

from pymc_cc._display import FitProgress
from pymc_cc._fitting import SavedFits
from pymc_cc._moves.neighbourhoods import Neighbours
from pymc_cc._numerics import Generator


class Source(Enum):
    """Where the candidates for ``z`` come from."""

    FITTED = auto()
    SAVED = auto()
    USER = auto()
    PRIOR = auto()
    HELD = auto()
    """The only candidate is the current ``z``, as in Gibbs's sampler."""


@dataclass(frozen=True)
class Request:
    """The options that decide which move is built. `FrozenCCStep` documents them."""

    given: list[str]
    """The continuous variables in ``vars``."""
    source: Source
    user_priors: Mapping | list | tuple
    saved: SavedFits | None
    candidates: int | None
    strategy: str | None
    neighbourhood: int | Neighbours | None
    rng: Generator
    progress: FitProgress

"""A model's free variables, as the samplers see them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._numerics import Array, Shared

Values = dict[str, Array]
"""Batched values of free variables in unconstrained space, by the variable's name."""


@dataclass(frozen=True, eq=False)
class Parameter(Shared):
    """One free variable of a model."""

    name: str
    rv: Variable
    value: Variable
    transform: Any
    initial: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.initial.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def discrete(self) -> bool:
        return self.initial.dtype.kind != "f"

    @property
    def transform_name(self) -> str:
        return getattr(self.transform, "name", "")

    @property
    def is_angle(self) -> bool:
        return self.transform_name == "circular"


def slices_of(parameters: Sequence[Parameter]) -> dict[str, slice]:
    """Say where each variable lies in the flat vector of them all."""
    ends = np.cumsum([p.size for p in parameters], dtype=int).tolist()
    return {p.name: slice(end - p.size, end) for p, end in zip(parameters, ends)}

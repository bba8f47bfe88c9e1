"""The settings of the user's process that decide what a calculation does."""

import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pytensor

from pymc_cc._workers.parcels import dumps


class Settings(NamedTuple):
    """Warning filters, NumPy's handling of floating-point errors, and PyTensor's precision."""

    filters: list[bytes]
    numpy_errors: dict[str, Any]
    float_type: str

    @classmethod
    def current(cls) -> "Settings":
        filters = []
        for entry in warnings.filters:
            with suppress(Exception):  # nor can a job travel that raises such a category
                filters.append(dumps(entry))
        errors = {kind: x for kind, x in np.geterr().items() if x not in ("call", "log")}
        return cls(filters, errors, pytensor.config.floatX)

    @contextmanager
    def applied(self) -> Iterator[list[warnings.WarningMessage]]:
        """Use the settings in a block, and collect the warnings that the filters let through."""
        filters = []
        for entry in self.filters:
            with suppress(Exception):  # a category that cannot be imported cannot be raised
                filters.append(pickle.loads(entry))
        with (
            warnings.catch_warnings(record=True) as caught,
            np.errstate(**self.numpy_errors),
            pytensor.config.change_flags(floatX=self.float_type),
        ):
            warnings.resetwarnings()
            warnings.filters.extend(filters)  # type: ignore[attr-defined]
            yield caught

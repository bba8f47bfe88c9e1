"""Pickles whose large parts are kept apart and named by their content, so as to be sent once."""

import copyreg
import hashlib
import io
import os
import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import cloudpickle
import numpy as np
from pytensor.compile.ops import FromFunctionOp

_LARGE = 2**14  # bytes
_MANY_LABELS = 1000

Parts = dict[bytes, bytes]
"""Large parts of pickles, by their digests."""

_HOME_OF: WeakKeyDictionary[type, int | None] = WeakKeyDictionary()
"""The process that defined each class that was pickled by value; None for a copy."""


def _fill_copy(fill: Callable, cls: type, state: Any) -> None:
    """Leave the user's own class alone when it comes back.

    cloudpickle would replace its methods with copies, which no longer see the user's globals.
    """
    if _HOME_OF.get(cls) != os.getpid():
        _HOME_OF[cls] = None
        fill(cls, state)


class _Pickler(cloudpickle.Pickler):
    shares_main = False

    def persistent_id(self, x: Any) -> Any:
        """Treat a model's coords as data: they may have a label for each row."""
        is_long = type(x) is tuple and len(x) >= _MANY_LABELS
        if is_long and all(isinstance(label, int | float | str | np.generic) for label in x):
            return pickle.PickleBuffer(pickle.dumps(x))
        return None

    def reducer_override(self, x: Any) -> Any:
        if type(x) is np.ndarray and not x.flags.forc:
            return np.ascontiguousarray(x).__reduce_ex__(5)  # only these can be kept apart
        if isinstance(x, FromFunctionOp):
            return self._reduce_wrapped_function(x)
        reduced = super().reducer_override(x)
        if isinstance(x, type) and isinstance(reduced, tuple) and len(reduced) == 6:
            _HOME_OF.setdefault(x, os.getpid())
            return (*reduced[:5], partial(_fill_copy, reduced[5]))
        return reduced

    def _reduce_wrapped_function(self, op: Any) -> Any:
        """PyTensor pickles one by its name, which a new process may not be able to import."""
        with suppress(pickle.PicklingError):
            find, (module, name) = op.__reduce__()
            if module != "__main__" or self.shares_main:
                return find, (module, name)
        return copyreg.__newobj__, (type(op),), vars(op)  # type: ignore[attr-defined]


def dumps(x: Any) -> bytes:
    """Pickle a small object in one piece."""
    body = io.BytesIO()
    _Pickler(body, 5).dump(x)
    return body.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, labels: Any) -> tuple:
        return pickle.loads(labels)


class Parcel(NamedTuple):
    """The digests of a pickle and of its large arrays."""

    body: bytes
    arrays: tuple[bytes, ...]

    @classmethod
    def of(cls, x: Any, parts: Parts, shares_main: bool) -> "Parcel":
        """Pickle an object into ``parts``.

        ``shares_main`` says whether the reader has our script or notebook, as a fork does.
        """
        arrays = []

        def store(data: memoryview) -> bytes:
            digest = hashlib.sha256(data).digest()
            if digest not in parts:
                parts[digest] = bytes(data)
            return digest

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < _LARGE:
                return True
            arrays.append(store(buffer.raw()))
            return False

        body = io.BytesIO()
        pickler = _Pickler(body, 5, buffer_callback=stays_inside)
        pickler.shares_main = shares_main
        pickler.dump(x)
        return cls(store(body.getbuffer()), tuple(arrays))

    @property
    def digests(self) -> set[bytes]:
        return {self.body, *self.arrays}

    def open(self, parts: Mapping[bytes, bytes]) -> Any:
        """Unpickle it. Equal arrays get memory of their own, since one may be written to."""
        buffers = [bytearray(parts[digest]) for digest in self.arrays]
        return _Unpickler(io.BytesIO(parts[self.body]), buffers=buffers).load()

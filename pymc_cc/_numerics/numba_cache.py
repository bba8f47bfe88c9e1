"""Compile with Numba, and keep the result on disk only where that is possible and safe."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]
_COMMON_SOURCES = ("_version.py", "_numerics/numba_cache.py", "_moves/compiling.py")


@cache
def _digest(folder: Path) -> str:
    """Sum up the sources that the compiled code of one folder can come from."""
    sources = [*sorted(folder.glob("*.py")), *(_PACKAGE / name for name in _COMMON_SOURCES)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def compiled(function: Callable, **options: Any) -> Callable:
    """Compile a function on its first call. It may call compiled code in its own folder only.

    Numba would notice a change in the function's own file alone. It names the cache after the
    function, so a digest of the other sources goes into that name.
    """
    from numba import njit  # slow to load, and most models need none of it

    try:
        function.__qualname__ += "_" + _digest(Path(inspect.getfile(function)).parent)
        return njit(cache=True, **options)(function)
    except (OSError, RuntimeError):  # the sources cannot be read, or no folder can be written
        return njit(**options)(function)

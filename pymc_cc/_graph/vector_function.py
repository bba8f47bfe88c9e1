"""Compile a function of one vector at once, for a loop that will call it millions of times."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_cc._display import logger
from pymc_cc._graph.compiling import numba_function, quietly
from pymc_cc._graph.upstream import numba_code
from pymc_cc._numerics import Array, Shared


class VectorFunction(Shared):
    """A graph of one input, compiled on first use. Where it would raise an error it gives NaN."""

    def __init__(self, vector: Variable, output: Variable):
        self._vector, self._output = vector, output.astype("float64")

    def __getstate__(self) -> dict[str, Any]:
        return {"_vector": self._vector, "_output": self._output}

    @cached_property
    def compiled(self) -> Any:
        """For a scalar, a callback that compiled code can call too."""
        from numba import cfunc

        with quietly():
            code = numba_code(numba_function([self._vector], [self._output]))

            def scalar(x: Array) -> float:
                try:
                    return code(x)[0].item()
                except Exception:
                    return math.nan

            def vector(x: Array) -> Array:
                try:
                    return code(x)[0]
                except Exception:
                    return np.full(1, math.nan)

            if self._output.ndim:
                return vector  # left to Python: compiling around cached code takes many seconds
            return cfunc("float64(float64[::1])")(scalar)

    def gives(self, expected: Array, examples: Array) -> bool:
        """Tell whether it can be compiled, and has the expected results at some rows."""
        try:
            found = [self.compiled(np.ascontiguousarray(x)) for x in examples]
            return np.allclose(found, expected, rtol=1e-5, atol=1e-5)
        except Exception as error:
            logger.debug("A function cannot be compiled: %r", error)
            return False

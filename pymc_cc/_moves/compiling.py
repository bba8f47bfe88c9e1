"""How the inner loops are compiled, so that they can share large records of arrays.

Numba passes a named tuple field by field and counts a reference to each array in it, which takes
far longer than a small move, and half a minute to compile. So compiled code here makes no arrays,
counts no references, and passes records by address.
"""

from collections.abc import Callable
from typing import Any

from numba import njit, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from pymc_cc._numerics import compiled

_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
inner = njit(no_cpython_wrapper=True, **_OPTIONS)
"""Compiles a function that only compiled code calls."""
view = njit(inline="always")
"""Writes a function into its callers, which lets it return a view of an array."""


def entry(function: Callable) -> Callable:
    """Compile a function that Python calls."""
    return compiled(function, **_OPTIONS)


class _Address(types.CPointer):
    """The type of a named tuple's address. A field that is a named tuple is again an address."""


register_model(_Address)(models.PointerModel)


@intrinsic
def by_address(typing_context: Any, record: Any) -> tuple:
    """Return a stand-in for a named tuple, which is valid until the calling function returns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        stored = context.get_value_as_data(builder, record, arguments[0])
        return cgutils.alloca_once_value(builder, stored)

    return _Address(record)(record), generate


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Address

    def generic_resolve(self, address: _Address, name: str) -> Any:
        field = address.dtype[address.dtype.fields.index(name)]
        return _Address(field) if isinstance(field, types.BaseNamedTuple) else field


@lower_getattr_generic(_Address)
def _read_field(context: Any, builder: Any, address: _Address, pointer: Any, name: str) -> Any:
    position = address.dtype.fields.index(name)
    field = cgutils.gep_inbounds(builder, pointer, 0, position)
    field_type = address.dtype[position]
    is_record = isinstance(field_type, types.BaseNamedTuple)
    return field if is_record else context.unpack_value(builder, field_type, field)

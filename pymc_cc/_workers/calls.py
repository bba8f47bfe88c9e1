"""What a worker is sent, what it does with that, and what it answers."""

import os
import sys
import threading
import traceback
import uuid
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from pymc_cc._workers.parcels import Parcel, Parts
from pymc_cc._workers.settings import Settings


class Call(NamedTuple):
    """A function and its argument, with those of their parts that the worker may not have."""

    pool: str
    function: Parcel
    argument: Parcel
    settings: Settings
    parts: Parts
    to_keep: set[bytes]
    """The parts that other calls need too."""
    number: int = 0
    """Its place among the pool's submissions. Dask would answer two equal calls only once."""


class Missing(NamedTuple):
    """The worker has not been sent these parts yet."""

    worker: str
    digests: set[bytes]


class CannotTravel(NamedTuple):
    """The call could not be unpickled, or its result could not be pickled."""

    reason: str


class Answer(NamedTuple):
    """A parcel of the result, the error and the warnings; and the parts that are new."""

    parcel: Parcel
    parts: Parts


@dataclass
class _Memory:
    """What this process keeps between calls, for the latest pool that called it."""

    pool: str = ""
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    parts: Parts = field(default_factory=dict)
    functions: dict[Parcel, Any] = field(default_factory=dict)
    thread_pools: ThreadpoolController | None = None


_memory = _Memory()
_one_at_a_time = threading.Lock()  # PyTensor is not safe to use from several threads


def _after_a_fork() -> None:
    global _memory, _one_at_a_time
    _memory, _one_at_a_time = _Memory(), threading.Lock()  # it may have been copied locked


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)


def forget(pool: str) -> None:
    """Free what threads of this process have kept for a pool."""
    global _memory
    if _memory.pool == pool:
        _memory = _Memory()


def work(call: Call) -> Answer | Missing | CannotTravel:
    """Make a call in a worker."""
    global _memory
    with _one_at_a_time:
        memory = _memory = _memory if _memory.pool == call.pool else _Memory(call.pool)
        memory.parts |= {x: call.parts[x] for x in call.to_keep & call.parts.keys()}
        parts, needed = memory.parts | call.parts, call.function.digests | call.argument.digests
        if missing := needed - parts.keys():
            return Missing(memory.name, missing)
        try:
            with call.settings.applied() as caught:
                outcome = _outcome(call, memory, parts)
            # Our own warnings point at the line that called the package, here the executor's.
            caller = sys._getframe(1).f_code.co_filename
            shown = [
                (str(x.message), x.category, None if x.filename == caller else x.filename, x.lineno)
                for x in caught
            ]
            parcel = Parcel.of((*outcome, shown), parts, shares_main=True)
        except Exception as error:
            return CannotTravel(repr(error))
        return Answer(parcel, {x: parts[x] for x in parcel.digests - needed})


def _outcome(call: Call, memory: _Memory, parts: Parts) -> tuple[Any, Exception | None]:
    """Return the result or the error of the function. One from unpickling is raised."""
    if call.function not in memory.functions:
        memory.functions[call.function] = call.function.open(parts)
        memory.thread_pools = None
    argument = call.argument.open(parts)
    memory.thread_pools = memory.thread_pools or ThreadpoolController()  # slow to look up
    try:
        with memory.thread_pools.limit(limits=1):
            return memory.functions[call.function](argument), None
    except Exception as error:
        error.add_note(f"In a worker:\n{traceback.format_exc()}")
        return None, error

"""Count work, and stop it at a limit.

Work is in operations on one array element. Unlike seconds it is the same on every machine, so a
seed gives the same answer everywhere.
"""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, Self

SECOND = 5e8
"""About what one core does in a second."""

_current: ContextVar["Budget | None"] = ContextVar("budget", default=None)


class OutOfWork(BaseException):
    """Stops what runs under a `Budget` that is spent. It is no error, so no handler may hide it."""

    def __init__(self, budget: "Budget"):
        self.budget = budget


class Budget:
    """Counts the work in a ``with`` block, and leaves the block once the limit is passed.

    Budgets nest: work counts against all that enclose it. ``report`` is called as work goes on.
    """

    def __init__(self, limit: float = math.inf, report: Callable[[], None] | None = None):
        self.limit, self.report = limit, report
        self.spent, self.ran_out = 0.0, False

    def __enter__(self) -> Self:
        self.outer = _current.get()
        _current.set(self)
        return self

    def __exit__(self, _: Any, error: BaseException | None, __: Any) -> bool:
        _current.set(self.outer)
        self.ran_out = isinstance(error, OutOfWork) and error.budget is self
        return self.ran_out


def spend(work: float) -> None:
    """Count work that is about to be done."""
    budget, exhausted = _current.get(), None
    while budget is not None:
        budget.spent += work
        if budget.report is not None:
            budget.report()
        if budget.spent > budget.limit:
            exhausted = budget
        budget = budget.outer
    if exhausted is not None:
        raise OutOfWork(exhausted)


def rounds(most: int) -> Iterator[int]:
    """Count up to ``most``, but stop early unless the budgets have room for two more rounds."""
    budgets, budget = [], _current.get()
    while budget is not None:
        budgets.append(budget)
        budget = budget.outer
    for number in range(most):
        before = [x.spent for x in budgets]
        yield number
        if any(x.limit - x.spent < 2 * (x.spent - spent) for x, spent in zip(budgets, before)):
            return

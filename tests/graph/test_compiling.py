"""A function that is called often is compiled, at a repeatable call and with the same meaning."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert

from pymc_cc._graph import compiling
from pymc_cc._graph.compiling import restart_work_counts
from pymc_cc._graph.function import BatchFunction

m, x, shift = pt.lscalar("m"), pt.dscalar("x"), pt.dscalar("shift")
ARGUMENTS = np.array([0, 1, 1]), np.array([-1.0, -1, 2])


def long_function():
    y = x
    for _ in range(20):
        y = y * 1.0001 + shift
    total = m * pt.log(y) + Assert()(x, x < 100)
    return BatchFunction([m, x], [total], gates=[m], bound={shift: np.array([1e-3])})


@pytest.fixture
def compiled_calls(monkeypatch):
    """Make compiling due after a few calls, and record the calls of the compiled function."""
    calls, call = [], compiling.Compiler._call
    monkeypatch.setattr(compiling, "_PRICE", 200_000)
    monkeypatch.setattr(compiling, "_PRICE_PER_OP", 0)
    monkeypatch.setattr(compiling.Compiler, "_call", lambda *a: calls.append(a) or call(*a))
    return calls


def test_gates_nan_and_failed_checks_keep_their_meaning(compiled_calls):
    function, counts = long_function(), []
    for _ in range(2):
        restart_work_counts()
        compiled_calls.clear()
        (first,) = function(*ARGUMENTS)
        assert first[0] == -1 and np.isnan(first[1]) and not compiled_calls
        for _ in range(60):
            np.testing.assert_allclose(function(*ARGUMENTS)[0], first, 1e-12)
        counts.append(len(compiled_calls))
    assert counts[0] == counts[1] > 40
    (found,) = function(np.array([0]), np.array([200.0, 5]))
    np.testing.assert_array_equal(found, [np.nan, 5])
    # A large batch gains nothing.
    function(np.array([0]), np.ones(500))
    assert len(compiled_calls) == counts[1] + 1


@pytest.mark.parametrize("wrong", [lambda *_: [np.zeros(3)], lambda *_: 1 / 0])
def test_a_wrong_compiled_function_is_dropped(wrong, compiled_calls, monkeypatch):
    monkeypatch.setattr(compiling, "_compile", lambda *_: wrong)
    function = long_function()
    (first,) = function(*ARGUMENTS)
    for _ in range(60):
        np.testing.assert_array_equal(function(*ARGUMENTS)[0], first)
    assert len(compiled_calls) == 1


def test_a_product_with_a_large_matrix_is_never_compiled(compiled_calls):
    beta = pt.dvector()
    function = BatchFunction([beta], [pt.dot(np.arange(300_000.0).reshape(100, -1), beta).sum()])
    for _ in range(30):
        function(np.eye(1, 3000))
    assert not compiled_calls

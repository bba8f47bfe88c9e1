"""Sums that skip what a mask has switched off."""

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import ancestors

from pymc_cc._graph import evaluate_all, trimmed

DATA = np.linspace(-1, 1, 14).reshape(7, 2)

GRAPHS = {
    "mixture": lambda x, on: pt.logsumexp(pt.log(on) - (DATA[:, :1] - x) ** 2, 1).sum(),
    "product": lambda x, on: (pt.cos(DATA[:, :1] * x) @ on).max(),
    "inner sum": lambda x, on: (((DATA[:, None] - x[:, None]) ** 2).sum(2) * on).sum(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_the_result_is_the_same_and_no_large_array_has_the_full_length(name):
    x, count = pt.dvector(shape=(5,)), pt.lscalar()
    full = GRAPHS[name](x, pt.exp(x) * (pt.arange(5) < count))
    point = {x: np.linspace(0, 2, 5), count: np.array(3)}
    values = evaluate_all([full], point)
    (short,) = trimmed([full], values, {5: count})
    found = evaluate_all([short], point)
    np.testing.assert_allclose(found[short], values[full])
    assert not any({5, 7} <= set(np.shape(found.get(y))) for y in ancestors([short]))

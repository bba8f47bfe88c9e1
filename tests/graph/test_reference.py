"""PyTensor's own values, interpreted and compiled, and the stability that its rewrites give."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor import ifelse
from pytensor.compile.ops import wrap_py
from scipy import special, stats

from pymc_cc._graph.function import BatchFunction
from pymc_cc._graph.gradient import gradients
from pymc_cc._graph.reference import ReferenceFunction, black_box, reference_values
from pymc_cc._graph.rewriting import flatten_graph
from pymc_cc._graph.simplifying import simplify

x = pt.dscalar("x")
BIG = np.eye(200) + np.eye(200, k=1) + np.eye(200, k=-1) / 8
LOG_DET = np.linalg.slogdet(BIG)[1]
# Each is 0, infinite or NaN if it is computed as written.
UNSTABLE = {
    "slogdet": (pt.linalg.slogdet(x * BIG)[1], 1e-3, 200 * np.log(1e-3) + LOG_DET),
    "log det": (pt.log(pt.linalg.det(x * BIG)), 1e3, 200 * np.log(1e3) + LOG_DET),
    "log sigmoid": (pt.log(pt.sigmoid(x)), -800, -800),
    "log complement": (pt.log(1 - pt.sigmoid(x)), 800, -800),
    "log1p complement": (pt.log1p(-pt.sigmoid(x)), 800, -800),
    "softplus": (pt.log(1 + pt.exp(x)), 800, 800),
    "log1mexp": (pt.log(1 - pt.exp(x)), -1e-20, np.log(1e-20)),
    "expm1": (1e20 * (pt.exp(x) - 1), 1e-20, 1),
    "log sum": (pt.log(pt.exp(x * np.arange(3)).sum()), 800, 1600),
    "log add": (pt.log(pt.exp(x) + pt.exp(2 * x)), 800, 1600),
    "log softmax": (pt.log(pt.special.softmax(x * np.arange(2), axis=0))[0], 800, -800),
    "log erfc": (pt.log(pt.erfc(x)), 40, np.log(special.erfcx(40)) - 1600),
    "log of one minus erf": (pt.log(1 - pt.erf(x)), 10, np.log(special.erfc(10))),
    "product of exps": (pt.exp(x) * pt.exp(1 - x), 800, np.e),
    "ratio of exps": (pt.exp(x + 1) / pt.exp(x), 800, np.e),
    "log exp": (pt.log(pt.exp(x)), 800, 800),
}


@pytest.mark.parametrize("name", UNSTABLE)
def test_stabilised_as_pymc_would(name):
    graph, point, right = UNSTABLE[name]
    (found,) = BatchFunction([x], simplify(flatten_graph([graph])))(np.array([float(point)]))
    assert found[0] == pytest.approx(right, 1e-6)


def test_reference_values_compile_nothing(monkeypatch):
    from pytensor.link.c.basic import CLinker
    from pytensor.link.numba.linker import NumbaLinker

    for linker in (CLinker, NumbaLinker):
        monkeypatch.setattr(linker, "make_thunk", lambda *_, **__: pytest.fail("compiled"))
    walk = pytensor.scan(
        lambda e, h: pt.logsumexp(pt.stack([e, h])), x * np.ones(3), x, return_updates=False
    )
    density = pm.logp(pm.Normal.dist(pytensor.shared(1.0), x), 0.5)
    function = ReferenceFunction([walk, density, pt.diag(x * np.ones(2)), pt.ones(())])
    for point in (2.0, -1.0, 2.0):
        found = function({x: point})
        np.testing.assert_allclose(found[0], point + np.log([2, 3, 4]))
        assert found[1] == pytest.approx(stats.norm.logpdf(0.5, 1, 2) if point > 0 else -np.inf)
        np.testing.assert_array_equal(found[2], point * np.eye(2))
        found[3][...] = 5
        assert function({x: point})[3] == 1


def test_an_error_counts_only_in_the_branch_that_is_taken():
    graph = ifelse(x < 2, pt.as_tensor([1.0, 2])[x.astype(int)].astype(float), x)
    assert reference_values([graph], {x: 7.0}) == [7]
    with pytest.raises(IndexError):
        reference_values([graph], {x: -7.0})


def test_reference_values_of_a_black_box_that_reuses_its_buffer():
    buffer = np.empty(())
    double = wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])(lambda a: np.add(a, a, out=buffer))
    assert reference_values([double(x) + double(x + 1)], {x: 1.0}) == [6]


def test_the_compiled_fallback():
    m = pt.lscalar("m")
    terms = black_box([pm.logp(pm.Normal.dist(m, x), 0.5), pt.log(pt.sigmoid(-800 * x))], [m, x])
    function = BatchFunction([m, x], [*terms, *gradients(terms[1], [x])])
    function(np.array([1]), np.array([1.0]))
    function = cloudpickle.loads(cloudpickle.dumps(function))
    density, tail, slope = function(np.array([1]), np.array([2.0, -1.0]))
    np.testing.assert_allclose(density, [stats.norm.logpdf(0.5, 1, 2), -np.inf])
    np.testing.assert_allclose([tail[0], slope[0]], [-1600, -800])


def test_a_sum_of_very_many_operands(caplog):
    waves = [pt.sin(k * x) for k in range(70)]
    constants = pt.add(*(pt.as_tensor(np.arange(2.0) * k) for k in range(70)))
    graph, right = pt.add(*waves) + constants[1], np.sin(np.arange(70)).sum() + 69 * 35
    assert reference_values([graph], {x: 1.0})[0] == pytest.approx(right)
    (found,) = BatchFunction([x], simplify(flatten_graph([graph])))(np.ones(2))
    np.testing.assert_allclose(found, right)
    assert not caplog.records

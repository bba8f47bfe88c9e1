"""Work on single rows is done once, and neither callers nor black boxes can corrupt it."""

import copy

import cloudpickle
import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph import Apply, Op
from pytensor.scalar import Exp, exp
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum

from pymc_cc._graph.function import BatchFunction
from pymc_cc._graph.op_types import is_op, is_scalar_op

scale, effects = pt.dscalar("scale"), pt.dvector("effects")


class Counted(Op):
    """The identity, which counts its calls."""

    def __init__(self):
        self.calls = 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = inputs[0]


def test_single_row_work_is_done_once_and_remembered():
    counted, rng = Counted(), np.random.default_rng(0)
    function = BatchFunction([scale, effects], [(pt.exp(counted(scale)) * effects).sum()])
    function(np.array([5.0]), np.zeros((1, 4000)))
    counted.calls = 0
    # Many chunks, then one row, then other values; a batch of scales leaves nothing to remember.
    for scales, n_rows, calls in [
        ([1.0], 300, 1),
        ([1.0], 1, 1),
        ([1.0], 7, 1),
        ([2.0], 1, 2),
        ([2.0, 3.0], 2, 4),
        ([2.0], 2, 5),
    ]:
        rows = rng.normal(size=(n_rows, 4000))
        (found,) = function(np.array(scales), rows)
        np.testing.assert_allclose(found, np.exp(scales) * rows.sum(1))
        assert counted.calls == calls


def test_writing_to_arguments_or_results_changes_no_later_call():
    outputs = [effects, effects[::-1], 2 * effects, effects[::-1] * scale, pt.ones(3)]
    function, argument = BatchFunction([scale, effects], outputs), np.array([[1.0, 2, 3]])
    first = function(np.array([1.0, 2]), argument)
    expected = [x.copy() for x in first]
    for array in (argument, *first):
        array[:] = np.nan
    second = function(np.array([1.0, 2]), np.array([[1.0, 2, 3]]))
    function(np.array([3.0, 4]), np.array([[7.0, 8, 9]]))
    for found, right in zip(second, expected):
        np.testing.assert_array_equal(found, right)


def test_a_function_takes_other_shapes_and_survives_pickling():
    function = BatchFunction([effects], [effects.mean() + pt.arange(effects.size).sum()])
    assert function(np.ones((2, 3)))[0].tolist() == [4, 4]
    assert function(np.ones((2, 4)))[0].tolist() == [7, 7]
    assert cloudpickle.loads(cloudpickle.dumps(function))(np.ones((1, 2)))[0].tolist() == [2]


def test_a_black_box_may_reuse_its_buffer_and_alter_its_input():
    buffer = np.empty(3)

    @wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
    def careless(x):
        np.multiply(x, 2, out=buffer)
        x[:] = np.nan
        return buffer

    total = careless(effects) + careless(effects + 1) + effects + careless(pt.ones(3))
    rows = np.arange(12.0).reshape(4, 3)
    for part in (rows, rows[:1], rows[:1]):
        np.testing.assert_array_equal(BatchFunction([effects], [total])(part)[0], 5 * part + 4)


def test_a_black_box_that_fails_on_the_first_row_spares_the_others():
    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def picky(x):
        if x < 0:
            raise ValueError("negative")
        return np.sqrt(x)

    (found,) = BatchFunction([scale], [2 * picky(scale)])(np.array([-1.0, 4]))
    np.testing.assert_array_equal(found, [np.nan, 4])
    with pytest.raises(ValueError, match="negative"):
        BatchFunction([scale], [picky(scale)])(np.array([-1.0]))


def test_a_subclass_of_an_op_gets_no_rule():
    class Doubled(Sum):
        def perform(self, node, inputs, outputs):
            outputs[0][0] = np.array(2 * inputs[0].sum())

    class Tripled(Exp):
        def impl(self, x):
            return 3 * x

    scalar_op = copy.copy(exp)
    scalar_op.__class__ = Tripled
    tripled = Elemwise(scalar_op)(effects)
    total = Doubled(axis=None)(tripled)
    assert is_op(effects.sum().owner, Sum) and is_scalar_op(pt.exp(effects).owner, Exp)
    assert not (is_op(total.owner, Sum) or is_scalar_op(tripled.owner, Exp) or is_op(None, Sum))
    assert BatchFunction([effects], [total])(np.ones((2, 3)))[0].tolist() == [18, 18]

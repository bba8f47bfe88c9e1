"""Factors of arrow matrices agree with dense algebra."""

import numpy as np
import pytest

from pymc_cc._numerics.arrow import Arrow, ArrowFactor


def stack(n_banded, bandwidth, n_dense, rng):
    size = n_banded + n_dense
    rows, columns = np.indices((size, size))
    inside = (abs(rows - columns) <= bandwidth) | (np.maximum(rows, columns) >= n_banded)
    half = rng.normal(size=(3, size, size)) * inside
    return half + half.swapaxes(1, 2) + 2 * size * np.eye(size)


def as_arrow(matrices, n_banded, bandwidth):
    band = np.zeros((len(matrices), bandwidth + 1, n_banded))
    for k in range(bandwidth + 1):
        band[:, k, : n_banded - k] = matrices[:, :n_banded, :n_banded].diagonal(-k, 1, 2)
    return Arrow(band, matrices[:, n_banded:])


@pytest.mark.parametrize("shape", [(9, 0, 0), (9, 2, 0), (9, 0, 3), (9, 3, 30), (0, 0, 5)])
def test_against_dense_algebra(shape):
    rng = np.random.default_rng(0)
    matrices = stack(*shape, rng)
    arrow, x = as_arrow(matrices, *shape[:2]), rng.normal(size=(3, 4, matrices.shape[1]))
    factor, lower = ArrowFactor.of(arrow), np.linalg.cholesky(matrices)
    np.testing.assert_allclose(arrow.times(x[0, 0]), matrices @ x[0, 0])
    np.testing.assert_allclose(2 * factor.log_determinant(), np.linalg.slogdet(matrices)[1])
    np.testing.assert_allclose(factor.solve(x) @ lower.swapaxes(1, 2), x)
    np.testing.assert_allclose(factor.whiten(x), x @ lower)
    np.testing.assert_allclose(factor.colour(x @ lower), x)


@pytest.mark.parametrize("bad", [-50.0, np.nan, np.inf])
def test_a_bad_matrix_is_repaired_and_spares_the_others(bad):
    matrices = stack(9, 2, 2, np.random.default_rng(0))
    expected = np.linalg.slogdet(matrices)[1]
    matrices[1, 4, 4] = bad
    factor = ArrowFactor.of(as_arrow(matrices, 9, 2))
    np.testing.assert_allclose(2 * factor.log_determinant()[::2], expected[::2])
    x = np.ones((3, 1, 11))
    assert np.isfinite(factor.log_determinant()[1])
    x[1] = bad
    with np.errstate(all="ignore"):
        assert np.isfinite(factor.colour(x)[::2]).all()

"""Sparse patterns and factors, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from pymc_cc._numerics import NormalEquations, column_colours, find_pattern, pattern_of

RNG = np.random.default_rng(0)


def crossed():
    levels = [np.eye(n)[RNG.integers(n, size=900)] for n in (300, 60)]
    return np.vstack([np.hstack([*levels, np.ones((900, 2))]), np.eye(362)])


def grid(side=14):
    steps, same = np.diff(np.eye(side), axis=0), np.eye(side)
    return np.vstack([np.kron(steps, same), np.kron(same, steps), np.eye(side**2)])


DESIGNS = {"crossed": crossed(), "grid": grid(), "dense": np.ones((80, 50)), "one": np.ones((3, 1))}


@pytest.mark.parametrize("name", DESIGNS)
def test_a_pattern_is_found_from_responses_alone(name):
    design, n_probes = DESIGNS[name] != 0, []

    def responds(marks):
        n_probes.append(len(marks))
        return marks @ design.T

    found = find_pattern(responds, design.shape)
    assert (found.toarray() == design).all()
    assert (design @ np.eye(len(design.T))[column_colours(found)]).max() == 1
    assert name == "dense" or sum(n_probes) < 100


def test_a_pattern_with_too_many_colours_is_given_up():
    assert find_pattern(lambda marks: marks.any(1, keepdims=True), (1, 1000), 8) is None


@pytest.mark.parametrize("name", DESIGNS)
def test_factors_agree_with_dense_ones(name):
    (n_rows, size), rng = DESIGNS[name].shape, np.random.default_rng(1)
    designs = DESIGNS[name] * rng.uniform(0.5, 2, (2, n_rows, size))
    weights = np.diag(rng.uniform(1, 2, n_rows)) + 0.3 * (np.eye(n_rows, k=1) * (name == "dense"))
    weights, comes_last = weights + weights.T, np.arange(size) < 3
    patterns = (pattern_of(sparse.csr_array(x)) for x in (DESIGNS[name], weights))
    equations = NormalEquations(*patterns, comes_last)
    entries = np.ascontiguousarray(designs[:, equations.rows, equations.columns])
    factors, failed = equations.factor(entries, np.tile(weights[weights != 0], (2, 1)))
    exact, x = designs.swapaxes(1, 2) @ weights @ designs, rng.normal(size=(2, 4, size))
    assert not failed.any()
    np.testing.assert_allclose(2 * factors.log_diagonal().sum(1), np.linalg.slogdet(exact)[1])
    np.testing.assert_allclose(factors.unwhiten(factors.solve(x @ exact)), x, atol=1e-8)
    np.testing.assert_allclose(factors.whiten(factors.unwhiten(x)), x, atol=1e-8)
    margin = np.linalg.slogdet(np.linalg.inv(exact)[:, :3, :3])[1]
    np.testing.assert_allclose(-2 * factors.log_diagonal()[:, comes_last].sum(1), margin)
    y = rng.normal(size=(2, n_rows))
    np.testing.assert_allclose(equations.transpose_times(entries, y), (y[:, None] @ designs)[:, 0])


def test_an_indefinite_matrix_is_marked_and_spoils_no_other():
    design = pattern_of(sparse.csr_array(DESIGNS["crossed"]))
    weights = pattern_of(sparse.eye_array(design.shape[0]))
    equations = NormalEquations(design, weights, np.zeros(design.shape[1], bool))
    signs = np.array([[1.0], [-1.0], [np.nan], [1.0]]).repeat(weights.nnz, 1)
    factors, failed = equations.factor(np.ones((4, design.nnz)), signs)
    assert failed.tolist() == [False, True, True, False]
    assert np.isfinite(factors.stack).all() and (factors.stack[0] == factors.stack[3]).all()

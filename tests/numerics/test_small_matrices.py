"""The kernels for small matrices, against LAPACK."""

import numpy as np
import pytest

from hopfline.numerics.simd import LANES, pad_width
from hopfline.numerics.small_matrices import compute_eigenvalues, solve_interleaved
from hopfline.runtime.jit import kernel


@kernel
def run_eigenvalues(matrix, reflector, eigenvalues):
    compute_eigenvalues(matrix, len(eigenvalues), reflector, eigenvalues)


@kernel
def run_elimination(matrix, size, column_count):
    solve_interleaved(matrix, size, column_count)


def find_eigenvalues(matrix):
    size = len(matrix)
    padded, eigenvalues = np.zeros((size, pad_width(size + 1))), np.empty(size, complex)
    padded[:, :size] = matrix
    run_eigenvalues(padded, np.empty(size), eigenvalues)
    return eigenvalues


def generate_matrices():
    random = np.random.default_rng(0)
    for size in range(1, 13):
        cycle = np.roll(np.eye(size), 1, axis=0)
        yield from (np.zeros((size, size)), cycle, cycle - np.eye(size), cycle - cycle.T)
        for _ in range(10):
            dense = random.standard_normal((size, size))
            yield from (dense, dense + dense.T, dense * (random.random((size, size)) < 0.4) + np.diag(dense[0]))


def test_eigenvalues_match_lapack_and_keep_their_symmetry():
    for matrix in generate_matrices():
        actual, expected = find_eigenvalues(matrix), np.linalg.eigvals(matrix)
        distances = np.abs(actual[:, None] - expected)
        assert max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-9
        assert (np.sort(actual) == np.sort(actual.conj())).all()


def test_an_undefined_matrix_has_undefined_eigenvalues():
    assert np.isnan(find_eigenvalues(np.full((4, 4), np.nan))).all()


@pytest.mark.parametrize("size", [6, 18])
def test_interleaved_systems_choose_their_own_pivots(size):
    systems = np.random.default_rng(size).standard_normal((LANES, size, size + 2))
    systems[0, :, :size] = np.eye(size)[::-1]
    systems[1, np.arange(size), np.arange(size)] *= 1e-14
    matrix = np.zeros((size + 1, (size + 2) * LANES))
    matrix[:size] = np.moveaxis(systems, 0, -1).reshape(size, -1)
    run_elimination(matrix, size, 2)
    actual = -np.moveaxis(matrix[:size].reshape(size, -1, LANES), -1, 0)[..., size:]
    assert actual == pytest.approx(np.linalg.solve(systems[..., :size], systems[..., size:]), rel=1e-10, abs=1e-12)

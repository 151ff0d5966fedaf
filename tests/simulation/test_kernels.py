"""The integrator's folded transforms, diagonal diffusion and batched factorisations, against exact answers."""

import json
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from model_texts import format_equations
from scipy.linalg import expm

from hopfline.model.parsing.reader import load_model
from hopfline.numerics.tableau import SHIFTS, compute_radau_points
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.integrator.newton import allocate_newton_workspace, factorise_full
from hopfline.simulation.integrator.species_stats import SPECIES_STATS_DTYPE
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import RunStatus
from hopfline.space.bases.basis import CosineBasis


def test_radau_points_are_real_if_legroots_returns_complex(monkeypatch):
    legroots = np.polynomial.legendre.legroots
    monkeypatch.setattr(np.polynomial.legendre, "legroots", lambda series: legroots(series).astype(complex))
    points = compute_radau_points(3)
    assert points.dtype == float
    assert points == pytest.approx([-1, (-1 - 6**0.5) / 5, (-1 + 6**0.5) / 5, 1], abs=1e-14)


def build_constant_history(coefficients):
    pieces = np.zeros((1, len(coefficients), 6, coefficients.shape[1]))
    pieces[0, :, 0] = coefficients
    return DenseOutput(CosineBasis(coefficients.shape[1], np.pi), np.array([-1.0, 0.0]), pieces)


@pytest.mark.parametrize("size", [*range(5, 14), 32, 127])
def test_every_mode_of_a_linear_system_on_odd_and_even_grids(size):
    # `one` stays 1, but sends the fluxes that it multiplies through the grid.
    equations = {
        "u": "0.02*lap(u) + 0.01*dx(one*dx(v)) - v + 0.3*mean(u)",
        "v": "0.01*dx(one*dx(v)) + 0.02*lap(v) - 0.01*lap(u) + u",
        "one": "lap(one)",
    }
    initial = np.zeros((3, size))
    initial[:2], initial[2, 0] = np.random.default_rng(size).uniform(-1, 1, (2, size)), 1
    initial[:, CosineBasis(size, np.pi).tail_start :] *= 1e-5
    simulation = Simulation(
        load_model(format_equations("pi", **equations)), build_constant_history(initial), resolution=size
    )
    assert simulation.advance(0.02) == RunStatus.FINISHED
    for n, actual in enumerate(simulation.build_run().coefficients[-1, :2].T):
        matrix = np.array([[0.3 * (n == 0), -1], [1, 0]]) - n**2 * np.array([[0.02, 0.01], [-0.01, 0.03]])
        assert actual == pytest.approx(expm(0.02 * matrix) @ initial[:2, n], rel=1e-6, abs=1e-11)


def test_rounding_still_leaves_an_unstable_mirror_symmetric_state():
    model = load_model(format_equations("pi", u="lap(u) + 3*(u - mean(u)) - (u - mean(u))^3"))
    initial = np.zeros((1, 11))
    initial[0, [0, 2]] = 5, 0.1
    simulation = Simulation(model, build_constant_history(initial))
    simulation.advance(100)
    assert (simulation.classify_regime().regime, simulation.classify_regime().mode) == ("pattern", 1)


def test_a_coupling_so_strong_that_rows_are_swapped():
    model = load_model(format_equations("pi", a="lap(a) - a", b="lap(b) - 2*b + 1e10*a", c="lap(c) - 3*c + 1e10*b"))
    initial = np.zeros((3, 7))
    initial[:, 1] = 1, 1e10, 1e20
    simulation = Simulation(model, build_constant_history(initial))
    simulation.advance(2)
    exact = initial[:, 1] * expm(2 * np.array([[-2, 0, 0], [1, -3, 0], [0, 1, -4]])).sum(axis=1)
    assert simulation.build_run().coefficients[-1, :, 1] == pytest.approx(exact, rel=1e-6)
    assert simulation.steps < 40


def test_dense_output_is_read_at_times_in_any_order():
    generator = np.random.default_rng(0)
    edges, pieces = np.cumsum(generator.uniform(0.1, 1, 21)), generator.normal(size=(20, 2, 6, 3))
    times = np.concatenate([generator.uniform(-1, edges[-1] + 1, 200), edges, edges[::-3]])
    for time, actual in zip(times, DenseOutput(CosineBasis(3, 1.0), edges, pieces).evaluate(times), strict=True):
        index = max(0, np.count_nonzero(edges[:-1] <= time) - 1)
        z = np.interp(time, edges[index : index + 2], [-1, 1])
        assert actual == pytest.approx(z ** np.arange(6) @ pieces[index])


@pytest.mark.parametrize("size", [5, 50])
def test_the_factors_of_the_full_jacobian_multiply_back_whatever_the_sizes_of_the_species(size):
    sizes, generator = np.array([1e-30, 1.0, 1e12]), np.random.default_rng(size)
    linear, stats, scales = (
        allocate_newton_workspace(3, size, size, is_full=True),
        np.zeros(3, SPECIES_STATS_DTYPE),
        np.tile(sizes, size),
    )
    natural = generator.normal(size=(3 * size, 3 * size))
    stats["magnitude"] = stats["scale"] = sizes
    linear.jacobian[0] = natural * scales[:, None] / scales
    assert bool(linear.columns.size) == (size == 50)
    numba.njit(lambda *arguments: factorise_full(*arguments))(linear, 0.5, stats)
    for shift, (real, imag), pivots in zip(SHIFTS, linear.factors, linear.pivots, strict=True):
        factors, order, identity = real + 1j * imag, np.arange(3 * size), np.eye(3 * size)
        for row, other in enumerate(pivots):
            order[[row, other]] = order[[other, row]]
        product = (np.tril(factors, -1) + identity) @ (np.triu(factors, 1) + np.diag(1 / np.diag(factors)))
        expected = (2 * shift * identity - natural)[order]
        assert product * scales / scales[order, None] == pytest.approx(expected, abs=1e-10)


def test_pivots_have_the_integer_width_of_numbas_lapack():
    from numba.np.linalg import F_INT_nptype

    assert allocate_newton_workspace(3, 50, 50, True).swaps.dtype == F_INT_nptype


def test_lapack_is_not_called_if_numba_rejects_scipys_integer_width(monkeypatch):
    def reject_width():
        raise RuntimeError("LP64 and ILP64")

    monkeypatch.setattr("numba.np.linalg.ensure_lapack", reject_width)
    assert allocate_newton_workspace(3, 50, 50, True).columns.size == 0


PLAIN_RUNS = """
import json, hopfline
stiff = '[equations]\\nu = "1e4*(v - u^3)"\\nv = "-u(t - 1)"'
runs = [hopfline.simulate("memory", 3, initial="u = u_eq + 0.01*cos(x)")]
runs.append(hopfline.simulate(stiff, 2, initial=["u = 1", "v = 1"]))
try:
    hopfline.simulate('[equations]\\nu = "u^2"', 2, initial="u = 1", tolerance=1e-2)
except hopfline.RunError as error:
    print(json.dumps([error.run.status, [value for run in runs for value in run.coefficients[-1].ravel()]]))
"""


def test_without_compilation_the_kernels_give_the_same_runs(capsys):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-c", PLAIN_RUNS]
    plain = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (plain.returncode, plain.stderr) == (0, "")
    exec(PLAIN_RUNS, {})
    (status, values), (compiled_status, compiled) = json.loads(plain.stdout), json.loads(capsys.readouterr().out)
    assert status == compiled_status == "blow-up"
    assert values == pytest.approx(compiled, rel=1e-7, abs=1e-10)

"""Rates against closed forms; Jacobians against differences, characteristic matrices and the whole domain's."""

import numpy as np
import pytest
from model_texts import format_equations

from hopfline.model.parsing.reader import load_model
from hopfline.space.discretization.grid import Discretization
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.characteristic import build_mode_matrices, build_system, compute_linearisations
from hopfline.steady_states.base import find_base_state

SYMMETRIC = {
    "u": "0.3*lap(u) - dx(u*dx(v(t - 1))) + u*(1 - mean(u(t - 2))) + dx(u)*dx(v)",
    "v": "u*lap(v) + dx(v^2*dx(u)) + exp(-u(t - 1)) - v*mean(v)",
}
UNEVEN = {"u": "dx((1 + x)*dx(u) - u^2) + u*(1 - kernel(exp(-(x - y)^2), u(t - 1)))", "v": "lap(v) + u*v(t - 2)"}


def draw_states(grid, seed, *batch):
    states = np.random.default_rng(seed).uniform(-0.2, 0.2, (len(grid.delays), *batch, *grid.shape))
    states[..., 0] += 1
    return states


def test_rates_of_a_polynomial_in_cosines_are_exact_and_follow_the_length():
    text = '[equations]\nu = "dx(u*dx(u(t - 1))) + u^2"\n[parameters]\nl = 1\n[domain]\nlength = "l*pi"'
    grid, states = Discretization(load_model(text), 7), np.zeros((2, 1, 7))
    states[0, 0, :2], states[1, 0, 2] = (1, 2), 3
    for length in (1, 2):
        # dx((1 + 2 cos x) dx(3 cos 2x)) = -6 cos x - 12 cos 2x - 18 cos 3x
        exact = np.array([0, -6, -12, -18, 0, 0, 0]) / length**2 + [3, 4, 2, 0, 0, 0, 0]
        assert grid.with_parameters({"l": length}).compute_rhs(states)[0] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(
    ("length", "equations", "cell"),
    [("3", SYMMETRIC, 1), ("3", SYMMETRIC, 3), ("3", SYMMETRIC, 0), ("2", UNEVEN, 1), (None, {"u": "u*u(t - 1)^2"}, 1)],
)
def test_the_jacobian_of_each_delay_is_the_derivative_of_the_rates(length, equations, cell):
    grid = Discretization(load_model(format_equations(length, **equations)), 8, cell)
    states = draw_states(grid, 0, 2, 3)
    linear = grid.linearize(states)
    assert np.array_equal(linear.rates, grid.compute_rhs(states))
    for delay, jacobian in enumerate(linear.compute_jacobians()):
        change = np.zeros_like(states)
        change[delay] = draw_states(grid, 1, 2, 3)[delay]
        difference = (grid.compute_rhs(states + 1e-6 * change) - grid.compute_rhs(states - 1e-6 * change)) / 2e-6
        product = (jacobian @ change[delay].reshape(2, 3, -1, 1)).reshape(difference.shape)
        assert product == pytest.approx(difference, abs=1e-7 * np.abs(difference).max())


@pytest.mark.parametrize("name", ["memory", "prey-taxis", "nonlocal-cannibalism", "distributed-memory"])
def test_the_blocks_of_an_equilibrium_are_its_characteristic_matrices(name):
    model = load_model(name)
    state, system, grid = find_base_state(model).state, build_system(model), Discretization(model, 1, cell=0)
    linear, actual = (
        compute_linearisations(system, model.values[None], state[None])[0],
        grid.linearize(state[None, :, None]),
    )
    for mode in range(6):
        assert actual.compute_jacobians(grid.get_block_transforms(mode)) == pytest.approx(
            build_mode_matrices(system, linear, mode), abs=1e-11
        )


@pytest.mark.parametrize("cell", [1, 2, 3, 4, 5, 6])
def test_the_blocks_around_a_cell_make_up_the_jacobian_of_the_whole_domain(cell):
    model = load_model(format_equations("3", **SYMMETRIC))
    grid, whole = Discretization(model, 5, cell), Discretization(model, 5 * cell)
    states, x = draw_states(grid, cell, 2), np.linspace(0, 3, 11)
    embedded = grid.convert(states, whole)
    assert whole.basis.evaluate(embedded, x) == pytest.approx(grid.basis.evaluate(states, x))
    assert whole.convert(whole.compute_rhs(embedded), grid) == pytest.approx(grid.compute_rhs(states), abs=1e-9)
    expected = whole.linearize(embedded).compute_jacobians()
    assembled = np.zeros_like(expected)
    for label in grid.domain.symmetry.list_blocks(cell, [0]):
        block = grid.get_block_transforms(label)
        rows = np.concatenate([block.modes, whole.size + block.modes])
        assembled[..., rows[:, None], rows] += grid.linearize(states).compute_jacobians(block)
    assert assembled == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("equation", ["lap(u)", "lap(u) + x"])
def test_the_tail_bounds_the_error_of_a_coarser_grid(equation):
    fine, x = Discretization(load_model(format_equations("pi", u=equation)), 89), np.linspace(0, np.pi, 50)
    coefficients = 1 / (2 + np.cos(fine.x)) @ fine.transforms.projections[0]
    for size in (11, 17, 23):
        coarse = fine.with_size(size)
        cut = fine.convert(coefficients, coarse)
        error = np.abs(coarse.basis.evaluate(cut, x) - 1 / (2 + np.cos(x))).max()
        assert coarse.estimate_truncation_error(cut) / 1e4 < error < 2 * coarse.estimate_truncation_error(cut)


@pytest.mark.parametrize("varying", ["a", "l", "w"])
def test_rows_of_parameters_give_what_each_gives_alone(varying):
    equations = {"u": "dx(dx(u) - a*u) + u*(x - kernel(exp(-w*abs(x - y)), u(t - a)))", "v": "lap(v) + u*v"}
    model = load_model(format_equations("2*l", **equations) + "\n[parameters]\na = 1\nl = 1\nw = 1")
    grid, rows = Discretization(model, 7), np.tile(model.values, (3, 1))
    rows[:, list(model.parameters).index(varying)] = 0.5, 1, 2
    states, order = (
        draw_states(grid, 0, 2, 3),
        flatten_coefficients(np.arange(np.prod(grid.shape)).reshape(grid.shape)),
    )
    together = grid.with_parameter_rows(rows).linearize(states)
    for row, value in enumerate((0.5, 1, 2)):
        alone = grid.with_parameters({varying: value}).linearize(states[:, :, row])
        assert together.rates[:, row] == pytest.approx(alone.rates)
        assert together.compute_jacobians(flat=True)[:, :, row] == pytest.approx(
            alone.compute_jacobians()[..., order[:, None], order]
        )
    assert np.array_equal(unflatten_states(flatten_coefficients(states), 2), states)


def test_a_hill_term_has_its_slope_where_its_species_is_absent():
    model = load_model('[equations]\nu = "1/(1 + (u/a)^n)"\n[parameters]\na = 2\nn = 1')
    assert Discretization(model, 1).linearize(np.zeros((1, 1, 1))).compute_jacobians().ravel().tolist() == [-0.5]

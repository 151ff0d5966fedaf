"""Symmetry groups against brute-force group actions and the spectrum of the whole domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hopfline.model.parsing.reader import load_model
from hopfline.model.terms import Shape
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.space.symmetry import Reflection, Translation, TranslationReflection, get_symmetry

SEEDED = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def build_model(shape, equation="lap(u) + u - u^3"):
    sizes = 'length = "2*pi"' + '\nwidth = "3"' * (shape == "rectangle")
    return load_model(f'[equations]\nu = "{equation}"\n[domain]\nshape = "{shape}"\n{sizes}\n[equilibrium]\nu = 0')


@pytest.mark.parametrize(
    ("shape", "equation", "expected"),
    [
        ("interval", "lap(u) - u", Reflection),
        ("rectangle", "lap(u) - u", Reflection),
        ("ring", "lap(u) + dx(u)^2 - u", TranslationReflection),
        ("ring", "lap(u) + u*dx(u) - u", Translation),
        ("line", "lap(u) + dx(u) - u", Translation),
        ("plane", "lap(u) - u", TranslationReflection),
    ],
)
def test_a_domain_has_the_group_of_its_equations(shape, equation, expected):
    assert type(get_domain(build_model(shape, equation)).symmetry) is expected


@SEEDED
@given(st.integers(1, 6), st.integers(0, 6))
def test_negates_agrees_with_a_search_of_the_group(new_cell, ratio):
    old_cell, x = new_cell * ratio, np.linspace(0, np.pi, 97)

    def has_negating_element(images):
        return any(
            np.allclose(np.cos(old_cell * y), np.cos(old_cell * x))
            and np.allclose(np.cos(new_cell * y), -np.cos(new_cell * x))
            for y in images
        )

    assert get_symmetry(Shape.INTERVAL).negates(old_cell, new_cell) == has_negating_element([np.pi - x])
    shifts = [x + np.pi * step / 60 for step in range(120)]
    assert get_symmetry(Shape.RING).negates(old_cell, new_cell) == has_negating_element(shifts)


@pytest.mark.parametrize("cell", [1, 2, 3, 4, 5])
def test_the_blocks_of_a_pattern_on_a_ring_give_the_leading_spectrum_of_the_whole_ring(cell):
    grid, x = Discretization(build_model("ring"), 23, cell), np.linspace(0, 2 * np.pi, 128, endpoint=False)
    state, symmetry, actual = np.zeros((1, 1, 23)), grid.domain.symmetry, []
    state[..., :3] = 0.2, 0.7, -0.3
    for block in symmetry.list_blocks(cell, [cell]):
        jacobian = grid.linearize(state).compute_jacobians(grid.get_block_transforms(block))[0]
        actual += np.linalg.eigvals(jacobian).real.tolist() * symmetry.get_block_multiplicity(cell, block)
    u = 0.2 + 0.7 * np.cos(cell * x) - 0.3 * np.cos(2 * cell * x)
    laplacian = np.fft.ifft(-(np.fft.fftfreq(128, 1 / 128)[:, None] ** 2) * np.fft.fft(np.eye(128), axis=0), axis=0)
    expected = np.linalg.eigvalsh(laplacian.real + np.diag(1 - 3 * u**2))
    assert sorted(actual)[-11:] == pytest.approx(expected[-11:], abs=1e-8)


@SEEDED
@given(st.floats(0, 6))
def test_a_translated_pattern_is_centered_and_has_its_slope_as_the_neutral_direction(shift):
    domain = get_domain(build_model("ring"))
    basis = domain.build_basis(7)
    x, weights = basis.get_quadrature()
    coefficients = basis.build_projector(x, weights)(np.cos(x - shift) + 0.5 * np.cos(2 * (x - shift)))[None]
    (direction,) = domain.symmetry.compute_neutral_directions(basis, coefficients)
    assert basis.evaluate(direction, x)[0] == pytest.approx(-np.sin(x - shift) - np.sin(2 * (x - shift)), abs=1e-12)
    amplitudes, modes = domain.symmetry.center_pattern(basis, coefficients, basis.modes)
    assert modes.tolist() == [0, 1, 2, 3]
    assert [abs(amplitudes[0, 1]), amplitudes[0, 2]] == pytest.approx([1, 0.5], abs=1e-3)

"""The distance between states, on random profiles whose images are constructed independently."""

import math
from dataclasses import replace

import numpy as np
import pytest

from hopfline.continuation.axis import Axis
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.mesh import Mesh
from hopfline.results.distance import (
    are_mirror_images,
    are_ranges_equal,
    are_states_equal,
    compute_state_distance,
    find_best_aligned,
    find_species_symmetries,
)
from hopfline.results.state import State
from hopfline.results.value_ranges import compute_value_ranges
from hopfline.space.domain import get_domain
from hopfline.space.labels import ModePair

GENERIC = 'u = "lap(u) + 2*p - u*v"\nv = "2*lap(v) + u^2 - v"'
ODD = 'u = "lap(u) + 2*p*u - u^3 - v"\nv = "2*lap(v) + u - v"'
EXCHANGEABLE = 'u = "lap(u) + 1 - u*v(t - 1)"\nv = "lap(v) + 1 - v*u(t - 1)"'
INTERVAL = "length = 3"


def build_model(equations=GENERIC, domain=INTERVAL):
    return load_model(f"[equations]\n{equations}\n[parameters]\np = 0.5\n[domain]\n{domain}\n")


def build_state(model, coefficients, cell, mesh=None, ranges=None):
    basis = get_domain(model).build_basis(coefficients.shape[-1], cell)
    return State(
        kind="pattern" if mesh is None else "orbit",
        at={},
        mode=cell,
        cell=cell,
        basis=basis,
        coefficients=coefficients,
        ranges=compute_value_ranges(basis, coefficients) if ranges is None else ranges,
        accuracy=0.0,
        unstable=0,
        period=None if mesh is None else 1.0,
        mesh=mesh,
    )


def draw_coefficients(rng, size=7):
    return rng.standard_normal((1, 2, size)) * 0.5 ** np.arange(size)


def draw_mesh(rng, interval_count):
    return Mesh(np.append(0, np.cumsum(widths := rng.uniform(1, 2, interval_count))) / widths.sum(), 6)


def sample_orbit(model, harmonics, mesh, shift=0.0):
    """Sample a Fourier series in time, with ranges from a fine uniform grid."""

    def evaluate(phases):
        return np.tensordot(np.exp(2j * np.pi * np.outer(phases, np.arange(len(harmonics)))), harmonics, 1).real

    ranges = build_state(model, evaluate(np.linspace(0, 1, 500)), 1).ranges
    return build_state(model, evaluate(mesh.phases + shift), 1, mesh, ranges)


def draw_harmonics(rng):
    return np.concatenate([draw_coefficients(rng) + 1j * draw_coefficients(rng) for _ in range(4)])


@pytest.mark.parametrize("seed", range(8))
def test_the_distance_is_invariant_under_phase_mesh_and_reflection(seed):
    rng, model = np.random.default_rng(seed), build_model()
    harmonics = draw_harmonics(rng)
    orbit = sample_orbit(model, harmonics, draw_mesh(rng, 20))
    image = sample_orbit(model, harmonics * (-1) ** np.arange(7), draw_mesh(rng, 27), rng.uniform())
    assert compute_state_distance(model, orbit, image) < 1e-5
    # Time reversal preserves the period and the ranges, but is no symmetry.
    assert not are_states_equal(model, orbit, sample_orbit(model, harmonics.conj(), draw_mesh(rng, 20)))
    assert not are_states_equal(model, orbit, replace(image, period=1.01))


@pytest.mark.parametrize("seed", range(4))
def test_the_distance_is_a_metric(seed):
    rng, model = np.random.default_rng(seed), build_model()
    center = draw_harmonics(rng)
    orbits = [
        sample_orbit(model, center + 0.2 * draw_harmonics(rng), draw_mesh(rng, 16), shift) for shift in (0, 0.3, 0.8)
    ]
    distances = np.array(
        [[compute_state_distance(model, one, other, np.ones(2)) for one in orbits] for other in orbits]
    )
    assert np.diag(distances).max() < 1e-6 < distances[np.triu_indices(3, 1)].min()
    assert distances == pytest.approx(distances.T, rel=0.01, abs=1e-6)
    assert (distances[:, None] <= distances[..., None] + distances + 1e-6).all()


def test_the_distance_of_two_cosines_has_its_closed_form_in_any_units():
    model, coefficients = build_model(), np.zeros((1, 2, 61))
    coefficients[..., 1] = 1.0
    for units in ([1.0, 1.0], [1e-9, 1e6]):
        first, second = (build_state(model, factor * coefficients * np.c_[units], 1) for factor in (1.0, 1.5))
        # The ranges differ by 0.5, the profiles by 0.5 * 2 / pi on average, and the variation is 3.
        assert compute_state_distance(model, first, second) == pytest.approx(0.5 * (1 + 2 / np.pi) / 3, rel=2e-3)
    assert compute_state_distance(model, first, replace(first, period=1.0)) == math.inf


@pytest.mark.parametrize(
    ("domain", "cell", "is_symmetry"),
    [(INTERVAL, 1, True), (INTERVAL, 2, False), (INTERVAL, 3, True), ('shape = "ring"\nlength = 3', 2, True)],
)
def test_a_shift_by_half_a_wavelength_is_a_symmetry_only_of_odd_modes_and_on_a_ring(domain, cell, is_symmetry):
    model, coefficients = build_model(domain=domain), draw_coefficients(np.random.default_rng(cell))
    first, second = (build_state(model, coefficients * sign ** np.arange(7), cell) for sign in (1, -1))
    assert are_states_equal(model, first, second) == is_symmetry


def test_a_pattern_equals_itself_on_a_larger_cell():
    model, coefficients = build_model(), draw_coefficients(np.random.default_rng(0))
    unfolded = np.zeros((1, 2, 14))
    unfolded[..., ::2] = coefficients
    assert are_states_equal(model, build_state(model, coefficients, 2), build_state(model, unfolded, 1))


@pytest.mark.parametrize(("width", "is_symmetry"), [(3, True), (4, False)])
def test_rotated_stripes_are_equal_only_on_a_square(width, is_symmetry):
    model = build_model(domain=f'shape = "rectangle"\nlength = 3\nwidth = {width}')
    coefficients = draw_coefficients(np.random.default_rng(0))
    first, second = (build_state(model, coefficients, ModePair(cell)) for cell in ((2, 0), (0, 2)))
    assert are_states_equal(model, first, second) == is_symmetry


@pytest.mark.parametrize(
    "domain", [INTERVAL, 'shape = "line"', 'shape = "plane"', 'shape = "rectangle"\nlength = 3\nwidth = 2']
)
@pytest.mark.parametrize(
    ("equations", "expected"),
    [
        (GENERIC, []),
        (ODD, [([0, 1], [-1, -1])]),
        (EXCHANGEABLE, [([1, 0], [1, 1])]),
        (EXCHANGEABLE.replace("lap(v)", "2*lap(v)"), []),
        (EXCHANGEABLE.replace("u(t - 1)", "u"), []),
    ],
)
def test_symmetries_of_the_species_are_detected(equations, expected, domain):
    symmetries = find_species_symmetries(build_model(equations, domain))
    assert [(order.tolist(), signs.tolist()) for order, signs in symmetries] == [([0, 1], [1, 1]), *expected]


@pytest.mark.parametrize(("equations", "is_symmetry"), [(GENERIC, False), (ODD, True)])
def test_the_sides_of_an_even_mode_are_images_only_under_a_sign_symmetry(equations, is_symmetry):
    window, mode = Window(build_model(equations), [Axis("p", 0.0, 1.0)]), np.zeros((1, 2, 7))
    mode[..., 1] = 1.0, 0.3
    origin, first, second = (
        replace(build_state(window.model, amplitude * mode, 2), at={"p": 0.5 + amplitude**2})
        for amplitude in (0.0, 0.1, -0.1)
    )
    assert are_mirror_images(window, origin, first, second) == is_symmetry
    assert not are_mirror_images(window, origin, first, replace(first, at={"p": 0.49}))
    assert find_best_aligned(window, origin, first, [replace(first, at={"p": 0.49}), first]) == 1


def test_ranges_are_compared_relative_to_their_values_unless_a_species_is_absent():
    ranges, scales = np.array([[5.0, 5.0], [0.0, 0.0]]), np.ones(2)
    assert are_ranges_equal(ranges, ranges * 1.001 + 1e-6, scales)
    assert not are_ranges_equal(ranges, ranges * 1.01, scales)
    assert not are_ranges_equal(ranges, ranges + 1e-3, scales)

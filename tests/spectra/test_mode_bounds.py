"""The bound on the unstable modes, and the wavenumbers of the line and the plane, in any units."""

import numpy as np
import pytest
from paths import get_case_path
from profile_models import model
from shape_models import format_domain

import hopfline
from hopfline.model.parsing.reader import load_model
from hopfline.space.domain import get_domain
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.mode_bounds import INFINITE, UNKNOWN, bound_unstable_modes
from hopfline.spectra.wavenumber_grid import FINE_GRID_RATIO, build_wavenumber_grid

OPERATORS = {0: "{}", 1: "dx({})", 2: "lap({})", 4: "lap(lap({}))"}
LENGTH = 20.0


def build_linear_model(matrices, shape="interval", species_units=None, time_unit=1.0, length_unit=1.0, order=None):
    """Return u' = sum of matrices[n] times the n-th derivative of u, in other units and in another species order."""
    size = len(next(iter(matrices.values())))
    units = np.ones(size) if species_units is None else species_units
    equations = []
    for i in range(size) if order is None else order:
        terms = [
            f"{float(matrix[i][j] * units[i] / units[j] * length_unit**n / time_unit)!r}*{OPERATORS[n].format(f'u{j}')}"
            for n, matrix in matrices.items()
            for j in range(size)
            if matrix[i][j]
        ]
        equations.append(f'u{i} = "{" + ".join(terms)}"')
    guess = "[equilibrium]\n" + "".join(f"u{i} = 0\n" for i in range(size))
    return load_model(model("\n".join(equations), domain=format_domain(shape, LENGTH * length_unit), more=guess))


def compute_bound(loaded):
    system = build_system(loaded)
    linear = compute_linearisations(system, loaded.values[None], np.zeros((1, len(loaded.species))))
    return int(bound_unstable_modes(get_domain(loaded), system, linear)[0])


def compute_growth_rates(matrices, wavenumbers):
    symbols = sum(np.multiply.outer((1j * wavenumbers) ** n, matrix) for n, matrix in matrices.items())
    return np.linalg.eigvals(symbols).real.max(axis=1)


def draw_matrices(generator, kind):
    reaction = generator.normal(size=(2, 2)) - 0.5 * np.eye(2)
    diffusion, zero = np.diag(generator.uniform(0.2, 3, 2)), np.zeros((2, 2))
    if kind == "inertia":
        damping = np.diag(generator.uniform(0.3, 3, 2))
        return {
            0: np.block([[zero, np.eye(2)], [3 * reaction, -damping]]),
            2: np.block([[zero, zero], [diffusion, zero]]),
        }
    if kind == "hyperbolic":
        return {
            0: np.block([[reaction, zero], [zero, -2 * np.eye(2)]]),
            1: np.block([[zero, np.eye(2)], [diffusion, zero]]),
        }
    if kind == "immobile":
        return {0: 2 * reaction * [[1, 1], [1, 0]], 2: diffusion * [1, 0]}
    if kind == "cross-diffusion":
        return {0: reaction, 2: diffusion + generator.normal(size=(2, 2)) * [[0, 2], [2, 0]]}
    return {2: -diffusion, 4: -diffusion[::-1, ::-1] + 0.1 * reaction * [[0, 1], [1, 0]]}


def draw_units(generator, size):
    exponents = generator.uniform(-9, 9, size + 2)
    units = {"species_units": 10 ** exponents[2:], "time_unit": 10 ** exponents[0], "length_unit": 10 ** exponents[1]}
    return units | {"order": generator.permutation(size)}


KINDS = ["inertia", "hyperbolic", "immobile", "cross-diffusion", "no reaction"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(8))
def test_bound_covers_the_unstable_modes_in_any_units(kind, seed):
    generator = np.random.default_rng(seed)
    matrices, shape = draw_matrices(generator, kind), "ring" if kind == "hyperbolic" else "interval"
    modes = np.arange(1, 3000)
    unstable = modes[compute_growth_rates(matrices, modes * np.pi * (1 + (shape == "ring")) / LENGTH) > 0]
    bound = compute_bound(build_linear_model(matrices, shape))
    if modes[-1] in unstable:
        assert bound == INFINITE
    else:
        assert unstable.max(initial=0) <= bound < 1000
    units = draw_units(generator, len(next(iter(matrices.values()))))
    assert compute_bound(build_linear_model(matrices, shape, **units)) == bound


@pytest.mark.parametrize(("kind", "seed"), list(zip(KINDS, (1, 1, 0, 1, 1), strict=True)))
def test_wavenumber_grid_follows_the_unit_of_length(kind, seed):
    generator = np.random.default_rng(seed)
    matrices = draw_matrices(generator, kind)
    size = len(next(iter(matrices.values())))
    units = draw_units(generator, size)
    original, rescaled = (
        build_wavenumber_grid(
            build_linear_model(matrices, "line", **changes), np.zeros((1, 0)), np.zeros((1, size)), FINE_GRID_RATIO
        )
        for changes in ({}, units)
    )
    assert rescaled * units["length_unit"] == pytest.approx(original, rel=1e-6)


def test_inertia_is_stable_up_to_a_hopf_point_of_mode_14():
    path = get_case_path("inertia")
    result = hopfline.scan(path, "tau=0.01:1")
    assert result.complete and result.stable == [pytest.approx((0.01, 0.2103171), abs=1e-7)]
    assert list(result.points[0].modes) == [14]
    assert hopfline.roots(path).stable
    assert hopfline.roots(path, params={"tau": 0.22}).unstable == dict.fromkeys(range(12, 16), 2)


@pytest.mark.parametrize(
    ("term", "is_bounded"),
    [("-0.8*p(t - 1)", True), ("-1.3*p(t - 1)", False), ("-5*u(t - 0.7)", True), ("1e-7*lap(p)", True)],
)
def test_bound_of_a_damped_wave(term, is_bounded):
    """Short waves are stable exactly if the delayed damping is weaker than the instantaneous one."""
    bound = compute_bound(load_model(model(f'u = "p"\np = "lap(u) - u - p + {term}"', domain="length = 10")))
    assert bound < 100 if is_bounded else bound == INFINITE


def test_undamped_wave_has_no_bound():
    assert compute_bound(load_model(model('u = "p"\np = "lap(u) - u"'))) == UNKNOWN


def test_resonance_of_two_weakly_damped_waves():
    """The frequencies 2k and sqrt(k^2 + 300) meet at k = 10, where a band 0.2% wide grows."""
    matrices = {
        0: np.array([[0, 1, 0, 0], [-1e-3, -0.01, 0.5, 0], [0, 0, 0, 1], [-0.5, 0, -300, -0.01]]),
        2: np.array([[0, 0, 0, 0], [4, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]),
    }
    assert compute_bound(build_linear_model(matrices)) >= 10 * LENGTH / np.pi
    spectrum = hopfline.roots(build_linear_model(matrices, "line"))
    (growing,) = (entry for entry in spectrum.modes if entry.unstable)
    assert growing.wavenumber == pytest.approx(10, rel=2e-3)
    assert growing.roots[0].real == pytest.approx(compute_growth_rates(matrices, np.array([growing.wavenumber]))[0])


def build_swift_hohenberg(shape, growth="r", wavenumber="1", other=""):
    equation = f'u = "({growth} - {wavenumber}^4)*u - 2*{wavenumber}^2*lap(u) - lap(lap(u)) - u^3"\n{other}'
    guess = "[equilibrium]\nu = 0\n" + "v = 0\n" * bool(other)
    return model(equation, "r = 1e-6\nq = 1", format_domain(shape), more=guess)


@pytest.mark.parametrize("shape", ["line", "plane"])
@pytest.mark.parametrize("other", ["", 'v = "-1e-7*v"', 'v = "1e8*(u - v) + lap(v)"'], ids=["alone", "slow", "fast"])
def test_narrow_band_is_found_with_other_species(shape, other):
    text = build_swift_hohenberg(shape, other=other)
    (growing,) = (entry for entry in hopfline.roots(text).modes if entry.unstable)
    assert [growing.wavenumber, growing.roots[0]] == pytest.approx([1, 1e-6], rel=1e-5)
    assert hopfline.scan(text, "r=-0.01:1e-6").stable == [pytest.approx((-0.01, 0), abs=1e-9)]


def test_narrow_band_in_an_island_of_the_window():
    result = hopfline.scan(build_swift_hohenberg("line", growth="r - (q - 0.37)^2"), "q=0:1")
    assert result.stable == [pytest.approx((0, 0.369)), pytest.approx((0.371, 1))]


def test_narrow_band_that_moves_within_an_island():
    result = hopfline.scan(build_swift_hohenberg("line", "1e-4 - (q - 0.43)^2", "(1 + q)"), "q=0:1")
    assert not result.complete or result.stable == [pytest.approx((0, 0.42)), pytest.approx((0.44, 1))]

"""Patterns and uniform orbits on rings, rectangles, the line and the plane."""

import numpy as np
import pytest
from profile_models import model
from shape_models import format_brusselator, format_domain, format_memory_model, format_swift_hohenberg

import hopfline
from hopfline.diagrams.listing import tabulate_states
from hopfline.model.parsing.reader import load_model
from hopfline.runtime.errors import InputError
from hopfline.space.discretization.grid import Discretization
from hopfline.space.labels import ModePair


def format_ginzburg_landau(*dimensions, flow=""):
    """Its uniform orbit is unstable to the wavenumber k where (1 + b^2) k^2 < -2 r (1 + b c)."""
    u = f'u = "lap(u) - b*lap(v) + r*u - v - (u^2 + v^2)*(u - c*v){flow.format("u")}"'
    v = f'v = "lap(v) + b*lap(u) + r*v + u - (u^2 + v^2)*(v + c*u){flow.format("v")}"'
    return model(
        f"{u}\n{v}", "r = 1\nb = -3\nc = 0.5", format_domain(*dimensions), more="[equilibrium]\nu = 0\nv = 0\n"
    )


def compute_full_domain_roots(text, state, size, cell):
    """The eigenvalues of one matrix for the whole domain."""
    grid = Discretization(load_model(text, state.at), size, cell)
    x, weights = grid.basis.get_quadrature()
    coefficients = grid.basis.build_projector(x, weights)(state.evaluate(np.zeros(1), x))
    return np.linalg.eigvals(grid.linearize(coefficients).compute_jacobians().sum(axis=0))


def generate_interior_states(result):
    for branch in result.exploration.branches:
        if len(branch.states) > 4:
            yield branch.states[-2]


@pytest.fixture(scope="module")
def on_ring():
    return hopfline.branches(format_brusselator("ring", 20), "B=6:8")


@pytest.fixture(scope="module")
def on_square():
    return hopfline.branches(format_swift_hohenberg("rectangle", "2*pi", "2*pi"), "r=-0.2:0.1", depth=1)


def test_on_a_ring_the_roots_are_those_of_the_whole_ring_but_for_the_shift(on_ring):
    assert on_ring.complete and {state.cell for state in generate_interior_states(on_ring)} == {1, 3, 4, 5, 6}
    for state in generate_interior_states(on_ring):
        roots = compute_full_domain_roots(format_brusselator("ring", 20), state, 151, None)
        roots = np.sort(np.delete(roots, np.abs(roots).argmin()).real)[::-1]
        actual = np.sort(np.concatenate(list(state.block_spectra.values())).real)[::-1]
        assert state.unstable == (roots > 0).sum() and actual[:5] == pytest.approx(roots[:5], abs=2e-4)


def test_on_a_square_stripes_and_squares_have_the_roots_of_the_whole_square(on_square):
    assert on_square.complete and {state.cell for state in generate_interior_states(on_square)} == {
        (2, 0),
        (2, 2),
        (2, 1),
        (1, 1),
    }
    for state in generate_interior_states(on_square):
        roots = np.sort(compute_full_domain_roots(on_square.model.text, state, 280, ModePair((1, 1))).real)[::-1]
        actual = np.sort(np.concatenate(list(state.block_spectra.values())).real)[::-1]
        assert state.unstable == (roots > 0).sum() and actual[:4] == pytest.approx(roots[:4], abs=2e-4)


def test_stripes_and_squares_of_one_mode_have_different_names(on_square):
    titles = {on_square.describe_branch(branch) for branch in on_square.branches}
    assert {"mode-[2, 0] stripe pattern", "mode-[2, 0] mixed pattern"} <= titles
    listed = tabulate_states(on_square.model, on_square.states_at(r=on_square.x.high))
    assert {"equilibrium", "mode-[2, 0] stripe pattern", "mode-[2, 0] mixed pattern"} <= {row[1] for row in listed.rows}


def test_squares_come_with_each_sign_that_is_no_mirror_image(on_square):
    list_distinct_signs = on_square.window.domain.symmetry.list_distinct_signs
    assert list_distinct_signs([ModePair((2, 0)), ModePair((0, 2))]) == [(1, 1), (1, -1), (-1, -1)]
    assert list_distinct_signs([ModePair((3, 0)), ModePair((0, 3))]) == [(1, 1)]
    assert list_distinct_signs([ModePair((3, 1)), ModePair((1, 3))]) == [(1, 1), (1, -1)]


def test_a_pattern_on_a_rectangle_whose_length_is_the_axis():
    text = format_swift_hohenberg("rectangle", "L", 4).replace("r = -0.1", "r = 0.1\nL = 5").replace("0.5", "0")
    result = hopfline.branches(text, "L=3.4:5", depth=1)
    state = next(state for state in result.states_at(L=4.6) if state.mode == [1, 1])
    assert np.isclose(
        compute_full_domain_roots(text, state, 170, ModePair((1, 1))).real.max(),
        max(r[0].real for r in state.block_spectra.values()),
        atol=1e-4,
    )
    rate = 0.1 - (1 - (np.pi / 4.6) ** 2 - (np.pi / 4) ** 2) ** 2
    assert state.ranges[0, 1] == pytest.approx(4 / 3 * rate**0.5, rel=0.01)


@pytest.mark.parametrize(
    ("dimensions", "flow", "wavenumber", "mode", "change"),
    [
        (("ring", 30), "", 2 * np.pi / 30, 1, 2),
        (("ring", 30), " - 0.3*dx({})", 2 * np.pi / 30, 1, 2),
        (("rectangle", 15, 15), "", np.pi / 15, [1, 0], 2),
        (("rectangle", 11, 15), "", np.pi / 15, [0, 1], 1),
    ],
)
def test_a_uniform_orbit_loses_stability_to_the_longest_wave(dimensions, flow, wavenumber, mode, change):
    result = hopfline.branches(format_ginzburg_landau(*dimensions, flow=flow), "r=-0.1:0.5")
    (point,) = result.exploration.points
    assert result.complete and (point.mode, point.change, point.on_boundary) == (mode, change, True)
    assert point.at["r"] == pytest.approx(10 * wavenumber**2, rel=1e-5)
    assert result.exploration.unfollowed.get(point.id, "shape") == "shape"
    kinds = "uniform orbits" if flow else "steady patterns and uniform orbits"
    assert any(f"hopfline follows only {kinds}" in note for note in result.notes)


def test_a_pattern_with_only_nonlinear_advection_is_skipped_with_that_reason():
    equation = 'u = "-a*lap(u) - lap(lap(u)) - u*dx(u) - g*u"'
    text = model(equation, "g = 0.1\na = 1", format_domain("ring", 10), more="[equilibrium]\nu = 0\n")
    result, square = hopfline.branches(text, "g=0.05:0.3"), (np.pi / 5) ** 2
    assert result.point("P1").at["g"] == pytest.approx(square - square**2)
    assert hopfline.trace(text, "g=0.05:0.3", "a=0.9:1.1").curves[0].wavenumber == pytest.approx(np.pi / 5)
    for phrase in ("only nonlinear terms", "where left and right differ", "a pattern, which is not followed"):
        assert any(phrase in note for note in result.notes)


@pytest.mark.parametrize("shape", ["line", "plane"])
def test_the_benjamin_feir_limit(shape):
    result = hopfline.branches(format_ginzburg_landau(shape), "b=-3:0")
    (point,) = result.exploration.points
    assert result.complete and point.at["b"] == pytest.approx(-2, rel=2e-3)
    assert [band.stable for band in result.bands] == [(), ("B1",)]


def test_a_wave_of_finite_length_on_the_line_is_the_first_of_all_rings():
    def find_onset(*dimensions):
        result = hopfline.branches(
            format_brusselator(*dimensions).replace("4.5", "1.5"), "D=1:8", params={"B": 3.5}, depth=1
        )
        return next(point for point in result.exploration.points if point.on_boundary and point.state.period)

    point = find_onset("line")
    rings = [find_onset("ring", 2 * np.pi / (factor * point.state.wavenumber)).at["D"] for factor in (0.97, 1, 1.03)]
    assert rings[1] == pytest.approx(point.at["D"], rel=1e-6) and rings[1] < min(rings[0], rings[2])


def test_waves_are_named_and_not_followed():
    result = hopfline.branches(format_memory_model("ring", "4*pi"), "tau=0:3")
    assert not result.exploration.branches and result.exploration.unfollowed == {"P1": "shape"}
    assert any("ends in a wave" in note for note in result.notes)


def test_a_run_that_ends_anywhere_on_a_ring_starts_a_branch():
    text = format_brusselator("ring", 5)
    run = hopfline.simulate(text, 300, params={"B": 7.5}, initial="u = 4.5 + cos(2*pi*x/5 - 1)")
    result = hopfline.branches(text, "B=7.4:7.6", runs=run, depth=1)
    assert result.state(B=7.5).range["u"] == pytest.approx(run.outcome.range["u"], rel=2e-3)
    restarted = hopfline.simulate(text, 5, params={"B": 7.5}, initial=result.state(B=7.5))
    assert np.ptp(restarted["u"], axis=0).max() < 1e-3


@pytest.mark.parametrize("name", ["on_ring", "on_square"])
def test_the_states_are_saved_drawn_and_verified(name, request, tmp_path):
    result = request.getfixturevalue(name)
    result.save(tmp_path / "saved.h5")
    loaded = hopfline.load(tmp_path / "saved.h5")
    assert loaded.to_dict() == result.to_dict()
    at = {result.x.name: 0.97 * result.x.high}
    assert [state.to_dict() for state in loaded.states_at(**at)] == [
        state.to_dict() for state in result.states_at(**at)
    ]
    hopfline.plot(loaded.state("B1", **at), tmp_path / "state.png")
    verdicts = [case.verdict for case in hopfline.verify(loaded, workers=1).cases]
    assert "contradicted" not in verdicts and verdicts.count("confirmed") > 0.8 * len(verdicts)


def test_the_map_needs_an_interval():
    with pytest.raises(InputError, match="needs an interval, not a ring"):
        hopfline.trace(format_brusselator("ring", 20), "B=6:8", "D=7:9", secondary=True)

"""Random models on the four shapes, against a dispersion relation that is computed apart."""

import numpy as np
import pytest
from wave_truth import draw_parameter_point, draw_wave_model

import hopfline


@pytest.mark.parametrize(
    ("shape", "seed"),
    [
        ("ring", 2001),
        ("ring", 2003),
        ("rectangle", 2501),
        ("rectangle", 2502),
        ("line", 2),
        ("line", 3),
        ("plane", 502),
    ],
)
def test_counts_and_curves_are_those_of_the_dispersion_relation(shape, seed):
    waves, generator, is_unbounded = (
        draw_wave_model(seed, shape),
        np.random.default_rng(seed),
        shape in ("line", "plane"),
    )
    # The dispersion relation is that of the origin.
    diagram, (across, up) = hopfline.trace(waves.text, *waves.windows, equilibria="connected"), waves.axes
    assert diagram.complete and diagram.curves
    for _ in range(2):
        at = draw_parameter_point(waves, generator)
        scan = hopfline.scan(waves.text, waves.windows[0], params={up: at[up]}, equilibria="connected")
        expected, (state, *_) = waves.count_unstable(at), scan.states_at(**{across: at[across]})
        for actual in (hopfline.roots(waves.text, params=at).unstable, diagram.region_at(**at).unstable, state.roots):
            assert (bool(actual) if is_unbounded else actual) == expected
        assert any(low < at[across] < high for low, high in scan.stable) == (not expected)
    for curve in diagram.curves:
        row = generator.integers(len(curve.x))
        at = {across: curve.x[row], up: curve.y[row]}
        assert np.abs(waves.compute_roots(abs(curve.wavenumber[row]), at).real).min() < 1e-7
        if is_unbounded and curve.on_boundary.all():
            assert waves.find_peak(at)[0] == pytest.approx(0, abs=1e-7)


def test_waves_at_rest_do_not_matter_where_the_uniform_mode_grows():
    waves = draw_wave_model(18, "line")
    actual = hopfline.scan(waves.text, "a=-0.6:-0.4")
    (point,) = actual.points
    assert actual.complete and waves.find_peak(point.at)[0] == pytest.approx(0, abs=1e-7)

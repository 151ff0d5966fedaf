"""Roots that are not conjugate-symmetric, and counts that are unknown, in the result of `roots`."""

import json
from dataclasses import replace

import numpy as np
import pytest
from commands import run_command
from paths import get_case_path
from profile_models import model
from scipy.special import lambertw
from shape_models import format_domain

import hopfline


def test_table_json_and_figure_give_the_root_of_the_wave_itself():
    path = get_case_path("wave-direction")
    table = run_command("roots", path).output
    assert "0.1725438 - 0.3297955i" in table and "±" not in table
    peak = json.loads(run_command("roots", path, "--json").output)["modes"][1]
    assert peak["roots"][0] == pytest.approx([0.17254, -0.32980], abs=1e-5) and not peak["conjugate_pairs"]
    curve, markers, _ = hopfline.plot(hopfline.roots(path))[1].lines
    assert (curve.get_ydata() < 0).all() and markers.get_ydata()[1] == pytest.approx(-0.32980, abs=1e-5)


@pytest.mark.parametrize("speed", [0.7, -0.7, 0.0])
@pytest.mark.parametrize("time_unit", [1.0, 1e-9, 1e9])
def test_roots_with_advection_and_a_delay(speed, time_unit):
    """The roots of lambda = a - 2 exp(-lambda), with a = -k^2 + i speed k, are a + W(-2 exp(-a))."""
    text = model(
        f'u = "(lap(u) + c*dx(u) + 2 - 2*u(t - {time_unit}))/{time_unit}"', f"c = {speed}", format_domain("ring", 9)
    )
    for entry in hopfline.roots(text, count=4).modes[1:]:
        rate = -(entry.wavenumber**2) + 1j * speed * entry.wavenumber
        expected = sorted(rate + lambertw(-2 * np.exp(-rate), np.arange(-4, 4)), key=lambda root: -root.real)[:4]
        distances = np.abs(np.subtract.outer(expected, np.array(entry.roots) * time_unit))
        assert len(entry.roots) == 4 and distances.min(axis=1).max() < 1e-9


def test_real_roots_are_listed_once_for_each_wave():
    text = model('u = "lap(u) + c*dx(u) + 1 - u"\nv = "lap(v) + 2 - 2*v"', "c = 0", format_domain("ring", "2*pi"))
    assert hopfline.roots(text).modes[1].roots == pytest.approx([-2, -3])
    assert hopfline.roots(text, params={"c": -1}).modes[1].roots == pytest.approx([-2 - 1j, -3])


@pytest.mark.parametrize(
    ("counts", "stable", "sentence"), [((None, 0), None, "is unknown"), ((None, 2), False, "at least 2 roots")]
)
def test_unknown_count_is_none(counts, stable, sentence, monkeypatch):
    spectrum = hopfline.roots("memory")
    modes = tuple(replace(entry, unstable=count) for entry, count in zip(spectrum.modes, counts, strict=False))
    spectrum = replace(spectrum, modes=modes)
    document = spectrum.to_dict()
    assert (document["unstable"], document["stable"], document["modes"][0]["unstable"]) == (None, stable, None)
    monkeypatch.setattr("hopfline.steady_states.spectrum.roots", lambda *_, **__: spectrum)
    table = run_command("roots", "memory").output
    assert sentence in table and table.splitlines()[3].split()[:2] == ["0", "unknown"]

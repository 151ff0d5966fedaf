"""Curves of the peroxidase reaction, whose fold is extremely flat at its generalized Hopf point."""

import numpy as np
from paths import get_case_path
from pytest import approx

import hopfline
from hopfline.bifurcation_curves.curve_seeds import build_codim2_seeds
from hopfline.bifurcation_curves.curve_tracing import trace_curve
from hopfline.continuation.chords import compute_segment_distances

PATH = get_case_path("peroxidase")


def test_the_fold_curve_starts_at_the_generalized_hopf_point():
    """The fold at k8 = 0.60339 was located on a branch in k7, from its multipliers."""
    diagram = hopfline.trace(PATH, "k7=0.3:4", "k8=0.3:1.2")
    (point,), window = diagram.points, diagram.window
    (seed,) = build_codim2_seeds(window, point.id, point.at, point.state.state_vector, point.form)
    curve = trace_curve(window, seed)
    assert curve.ends == ("equilibrium-point", "window-edge") and not curve.diagnostics
    assert curve.vertices[1] == approx(curve.vertices[0], abs=3e-3)
    position = window.to_positions(np.array([3.6823375, 0.60339]))
    assert compute_segment_distances(window.to_positions(curve.vertices), position).min() < 1e-4


def test_the_map_is_complete():
    diagram = hopfline.trace(PATH, "k7=0.3:6", "k8=0.3:1.2", secondary=True, workers=1)
    tori = [curve for curve in diagram.secondary_curves if curve.kind == "torus"]
    assert diagram.complete and all(curve.ends == ("window-edge", "resonance-1:1") for curve in tori)
    assert max(curve.vertices[-1].tolist() for curve in tori) == approx([1.85767, 0.93042], abs=1e-3)

"""The time for one curve point against SciPy, and the overhead of normal forms in `trace`. Times are CPU times."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from unittest import mock

import numpy as np
from scipy.optimize import root

import hopfline
from hopfline.continuation.axis import read_axis
from hopfline.continuation.window import Window
from hopfline.diagrams import tracing
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.equilibrium_diagrams.search.origin import find_search_origin
from hopfline.model.parsing.reader import load_model
from hopfline.runtime.display import ignore_progress

TOLERANCE = 1e-10
REACTION = np.array([[-1 / 9, -2 / 9], [0.5, -0.5]])
DIFFUSION, TAXIS = np.diag([0.6, 0.8]), np.array([[0, 0], [-1 / 3, 0]])
IDENTITY, SPANS = np.eye(2), np.array([130.0, 3.0, 10.0])


def compute_determinant(point: np.ndarray, mode: int) -> complex:
    """det Delta(i omega) of `memory` at (d21, tau, omega), derived by hand as a user of SciPy would."""
    d21, tau, omega = point
    delayed = d21 * np.exp(-1j * omega * tau) * TAXIS
    return np.linalg.det(1j * omega * IDENTITY - REACTION + (mode / 2) ** 2 * (DIFFUSION + delayed))


def continue_with_scipy(vertices: np.ndarray, mode: int) -> np.ndarray:
    """Pseudo-arclength steps with a secant predictor. It is given hopfline's step lengths, so it rejects none."""
    scaled = vertices / SPANS
    points = [scaled[0], scaled[1]]
    for step in np.linalg.norm(np.diff(scaled[1:], axis=0), axis=1):
        tangent = (points[-1] - points[-2]) / np.linalg.norm(points[-1] - points[-2])
        guess = points[-1] + step * tangent

        def compute_residuals(
            point: np.ndarray, guess: np.ndarray = guess, tangent: np.ndarray = tangent
        ) -> list[float]:
            value = compute_determinant(point * SPANS, mode)
            return [value.real, value.imag, tangent @ (point - guess)]

        points.append(root(compute_residuals, guess, tol=TOLERANCE).x)
    return np.array(points) * SPANS


def time_fastest_call(work: Callable[[], object], repeats: int = 5) -> tuple[float, object]:
    times = []
    for _ in range(repeats):
        start_time = time.process_time()
        result = work()
        times.append(time.process_time() - start_time)
    return min(times), result


def compare_point_times() -> dict:
    model = load_model("memory")
    window = Window(model, [read_axis(model, None, role) for role in "xy"])
    search = CurveSearch(find_search_origin(window, "connected"), None, ignore_progress)
    search.add_initial_sheets()
    search.run()
    solver, paths = search.solver, [path for path in search.tracer.paths if len(path.points) > 5]
    own_time, traced_curves = time_fastest_call(
        lambda: [solver.trace_curve(path.problem, path.vertices.take(slice(2, 3)))[0] for path in paths]
    )
    curves = [
        np.column_stack([window.to_coordinates(rows.points), solver.decode_frequencies(rows.points[:, 2])])
        for rows in traced_curves
    ]
    scipy_time, scipy_curves = time_fastest_call(
        lambda: [continue_with_scipy(c, path.root.mode) for c, path in zip(curves, paths, strict=True)], 3
    )
    residuals = [
        max(
            abs(compute_determinant(point, path.root.mode)) / point[2] ** 2
            for c, path in zip(solutions, paths, strict=True)
            for point in c
        )
        for solutions in (curves, scipy_curves)
    ]
    point_count = sum(map(len, curves))
    return {
        "work": "time per curve point against `scipy.optimize.root`",
        "target": "30 times faster",
        "measured": f"{scipy_time / own_time:.0f} times ({1e6 * own_time / point_count:.1f} µs against "
        f"{1e6 * scipy_time / point_count:.0f} µs; "
        f"residuals {residuals[0]:.0e} and {residuals[1]:.0e})",
        "met": bool(scipy_time >= 30 * own_time and residuals[0] < TOLERANCE),
    }


def measure_normal_form_overhead(name: str) -> float:
    """Return the time of normal forms and their derivatives, as a fraction of the rest of `trace`."""
    form_time = [0.0]

    def wrap_with_timer(function: Callable) -> Callable:
        def wrapper(*arguments: object) -> object:
            seconds, result = time_fastest_call(lambda: function(*arguments), 1)
            form_time[0] += seconds
            return result

        return wrapper

    with ExitStack() as patches:
        for step in ("find_criticality_changes", "compute_forms_along", "build_named_points"):
            patches.enter_context(mock.patch.object(tracing, step, wrap_with_timer(getattr(tracing, step))))
        total = time_fastest_call(lambda: hopfline.trace(name), 1)[0]
    return form_time[0] / (total - form_time[0])


def measure() -> list[dict]:
    rows = [compare_point_times()]
    overheads = [min(measure_normal_form_overhead(name) for _ in range(3)) for name in hopfline.models()]
    measured = f"{min(overheads):.0%} to {max(overheads):.0%}"
    work = "what normal forms add to `trace` in process, six bundled models"
    return [*rows, {"work": work, "target": "50%", "measured": measured, "met": max(overheads) <= 0.5}]

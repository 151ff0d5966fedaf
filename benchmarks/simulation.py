"""`simulate` against jitcdde, on sharp orbits, and as the run grows. Times are CPU times without compilation.

Both sides get a compiled model and a history. hopfline's time also covers choosing the grid and classifying the regime.
Set OPENBLAS_NUM_THREADS=1, or idle threads count as CPU time.

The error is the maximum difference in the first species, over 200 times and the grid, relative to its maximum. The
reference is a far finer run, which jitcdde's convergence to it checks in turn.
"""

import math
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks import finite_volume
from benchmarks.simulation_baselines import Baseline, build_finite_difference_baseline, build_spectral_baseline
from hopfline.model.parsing.reader import load_model
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.run import Run
from hopfline.simulation.simulation import Simulation
from hopfline.simulation.status import RunStatus

MAX_ERROR = 1e-4
SAMPLE_COUNT = 200
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)
MIN_CELL_COUNT = 16
GRID_SIZES = (5, 7, 9, 11, 14, 17, 20, 23, 27, 31, 39, 47)
# jitcdde is stopped after this many seconds. The ratio is then a lower bound.
TIMEOUT = 2.0
REPEAT_COUNT = 15
MEMORY_INITIAL = ["u = (1 + 0.01*cos(x) + 0.01*cos(1.5*x) + 0.007*cos(0.5*x))/3", "v = 1/3"]
# By (d21, tau): the period, and the time that it took before the banded Jacobian, in units of the baseline's.
SHARP_ORBITS = {(30, 2): (12.8777, 29), (45, 1): (8.1180, 61), (60, 1): (6.7982, 110), (100, 2): (24.7275, 420)}


class Timing(NamedTuple):
    """`error` is nan after a timeout."""

    seconds: float
    error: float


# Maps a tolerance to the timing of a run.
Timer = Callable[[float], Timing]


class Case:
    def __init__(self, name: str, params: dict, initial: str | list[str], until: float) -> None:
        self.name, self.model, self.until = name, load_model(name, params), until
        self.history = build_initial_condition(self.model, initial).history

    def run_timed(self, until: float | None = None, **options: object) -> tuple[float, Run]:
        started = time.process_time()
        simulation = Simulation(self.model, self.history, samples=SAMPLE_COUNT, **options)
        simulation.advance(until or self.until)
        run = simulation.build_run()
        return time.process_time() - started, run

    def run_fastest(self, **options: object) -> tuple[float, Run]:
        return min((self.run_timed(**options) for _ in range(3)), key=lambda result: result[0])


def build_cases() -> list[Case]:
    return [
        Case("memory", {"tau": 2.4}, "u = u_eq + 0.005*cos(x)", 1000),
        Case("nonlocal-cannibalism", {"d2": 0.39, "tau": 8.65}, "u = u_eq + 0.01 + 1.2*cos(x/l)", 5000),
        Case("prey-taxis", {"tau1": 0.75}, "u = u_eq + 0.05*cos(3*x)", 100),
    ]


def measure() -> list[dict]:
    cases = build_cases()
    rows = [row for case in cases for row in compare_with_jitcdde(case)]
    return [*rows, *map(measure_sharp_orbit, SHARP_ORBITS), measure_grid_scaling(), *measure_scaling(cases[1])]


def compare_with_jitcdde(case: Case) -> list[dict]:
    reference = case.run_timed(tolerance=1e-9, resolution=61)[1]

    def compute_error(x: np.ndarray, values: np.ndarray) -> float:
        expected = reference.values(reference.species[0], x)[1:]
        return float(np.abs(values - expected).max() / np.abs(expected).max())

    def time_hopfline(tolerance: float, resolution: int | None = None) -> Timing:
        seconds, run = case.run_timed(tolerance=tolerance, resolution=resolution)
        is_finished = run.status == RunStatus.FINISHED
        return Timing(seconds, compute_error(run.x, run[run.species[0]][1:]) if is_finished else math.inf)

    def time_jitcdde(baseline: Baseline, tolerance: float) -> Timing:
        seconds, values = baseline.run_timed(reference.times[1:], tolerance, TIMEOUT)
        return Timing(seconds, math.nan if values is None else compute_error(baseline.x, values))

    size = next(size for size in GRID_SIZES if time_hopfline(1e-7, size).error <= 0.7 * MAX_ERROR)
    cell_count, differences = MIN_CELL_COUNT, build_finite_difference_baseline(case.model, case.history, MIN_CELL_COUNT)
    while (timing := time_jitcdde(differences, 1e-6)).error > MAX_ERROR:
        # The error is of second order, so this does not exceed the required grid.
        cell_count = math.ceil(cell_count * min(2, (timing.error / MAX_ERROR) ** 0.5))
        differences = build_finite_difference_baseline(case.model, case.history, cell_count)
    comparisons = [
        (f"{cell_count} finite-difference cells", 30, differences),
        (f"hopfline's grid of {size} points", 3, build_spectral_baseline(case.model, case.history, size)),
    ]
    return [
        build_row(f"{case.name} against jitcdde on {grid}", target, time_hopfline, partial(time_jitcdde, baseline))
        for grid, target, baseline in comparisons
    ]


def find_loosest_tolerance(timer: Timer) -> tuple[float, Timing]:
    """Return the loosest tolerance that is accurate enough, or the first with a timeout."""
    for tolerance in TOLERANCES:
        timing = timer(tolerance)
        if not timing.error > MAX_ERROR:
            break
    return tolerance, timing


def build_row(work: str, target: int, timer: Timer, baseline_timer: Timer) -> dict:
    (tolerance, timing), (baseline_tolerance, baseline) = map(find_loosest_tolerance, (timer, baseline_timer))
    # Short runs get their minimum time. They alternate, so that a change in the machine's load affects both.
    for _ in range(REPEAT_COUNT):
        timing = min(timing, timer(tolerance))
        if baseline.seconds < 0.5:
            baseline = min(baseline, baseline_timer(baseline_tolerance))
    ratio = baseline.seconds / timing.seconds
    outcome = "when stopped" if math.isnan(baseline.error) else f"at {baseline.error:.1e}"
    return {
        "work": f"simulate {work}",
        "target": f"{target} times faster at error {MAX_ERROR:.0e}",
        "measured": f"{'' if baseline.error <= MAX_ERROR else 'over '}{ratio:.1f} times: {timing.seconds:.3f} s at "
        f"error {timing.error:.1e}, against {baseline.seconds:.3f} s {outcome}",
        "met": bool(ratio >= target and timing.error <= MAX_ERROR),
    }


def measure_sharp_orbit(point: tuple[int, int]) -> dict:
    (d21, tau), (period, earlier_ratio), baseline_seconds = point, SHARP_ORBITS[point], math.inf
    seconds, run = Case("memory", {"d21": d21, "tau": tau}, MEMORY_INITIAL, 300).run_fastest()
    for _ in range(3):
        started = time.process_time()
        finite_volume.integrate_memory(float(d21), float(tau), 300.0, 128, 0.02)
        baseline_seconds = min(baseline_seconds, time.process_time() - started)
    error, ratio = abs((run.period or math.inf) / period - 1), seconds / baseline_seconds
    return {
        "work": f"simulate memory at d21 = {d21}, tau = {tau}, default tolerance",
        "target": f"period to 1e-4, in {earlier_ratio / 5:.3g} times the finite-volume baseline (5 times faster)",
        "measured": f"{ratio:.1f} times: {seconds:.2f} s at error {error:.0e}, against {baseline_seconds:.3f} s",
        "met": bool(ratio <= earlier_ratio / 5 and error <= 1e-4),
    }


def measure_grid_scaling() -> dict:
    case = Case("memory", {"d21": 60, "tau": 1}, MEMORY_INITIAL, 100)
    coarse, fine = (seconds / run.steps for seconds, run in (case.run_fastest(resolution=size) for size in (128, 1280)))
    return {
        "work": "simulate a sharp orbit, ten times the modes: time a step",
        "target": "at most 15 times, as for an FFT",
        "measured": f"{fine / coarse:.1f} times: {1e3 * coarse:.2f} ms on 128, {1e3 * fine:.2f} ms on 1280",
        "met": fine <= 15 * coarse,
    }


def measure_scaling(case: Case) -> list[dict]:
    (short_time, short_run), (long_time, long_run) = case.run_timed(1e5), case.run_timed(1e6)
    is_consistent = bool(short_run.period and long_run.period and abs(long_run.period / short_run.period - 1) < 1e-6)
    peaks = []
    for until in (1e5, 1e6):
        tracemalloc.start()
        case.run_timed(until)
        peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    (coarse_time, coarse), (fine_time, fine) = (case.run_fastest(resolution=size) for size in (32, 320))
    difference = np.abs(fine.values("u", coarse.x) - coarse["u"]).max() / coarse["u"].max()
    return [
        {
            "work": "simulate, ten times the modes: time",
            "target": "at most 10 times",
            "measured": f"{fine_time / coarse_time:.1f} times: {coarse_time:.2f} s on 32, {fine_time:.2f} s on 320",
            "met": bool(difference <= MAX_ERROR and fine_time <= 10 * coarse_time),
        },
        {
            "work": "simulate, ten times the run length: time",
            "target": "at most 10 times, within 15% of timing noise",
            "measured": f"{long_time / short_time:.1f} times: {short_time:.2f} s to t = 1e5, {long_time:.2f} s to 1e6",
            "met": is_consistent and long_time <= 11.5 * short_time,
        },
        {
            "work": "simulate, ten times the run length: peak memory allocated",
            "target": "flat, within 25%",
            "measured": f"{peaks[0]:.0f} MB to t = 1e5, {peaks[1]:.0f} MB to 1e6",
            "met": is_consistent and peaks[1] <= 1.25 * peaks[0],
        },
    ]

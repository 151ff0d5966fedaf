"""`simulate` at tolerance 0.01 against a simulator written for `memory` alone, and its cost a step on finer grids.

Times are CPU times in one process, the best of a few. hopfline's include reading the model and naming the regime; the
baseline's are of its steps only. Periods are compared with the baseline's limit on fine grids and short steps.
"""

import time
from collections.abc import Callable
from functools import partial

import hopfline
from benchmarks.finite_volume import integrate_memory, measure_period
from hopfline.model.parsing.reader import load_model
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.simulation import Simulation

UNTIL = 300.0
INITIAL = ["u = (1 + 0.01*cos(x) + 0.01*cos(1.5*x) + 0.007*cos(x/2))/3", "v = 1/3"]
# (d21, tau): four points with reference periods, and the corners of the window in which orbits are sharpest.
POINTS = ((30.0, 2.0), (45.0, 1.0), (60.0, 1.0), (100.0, 2.0), (150.0, 3.0), (150.0, 1.0), (150.0, 0.4))
CELL_COUNT, STEP = 128, 0.02
MAX_TIME_RATIO, MAX_PERIOD_ERROR = 2.0, 3e-3
REPEAT_COUNT = 5


def measure() -> list[dict]:
    return [*(_compare_with_baseline(*point) for point in POINTS), _measure_grid_scaling()]


def _simulate(d21: float, tau: float) -> hopfline.Run:
    params = {"d21": d21, "tau": tau}
    return hopfline.simulate("memory", UNTIL, params=params, initial=INITIAL, tolerance=0.01)


def _measure_best_times(*functions: Callable[[], object]) -> list[float]:
    """The functions take turns, so that a change in the machine's load meets them all."""
    times = [[] for _ in functions]
    for _ in range(REPEAT_COUNT):
        for function, samples in zip(functions, times, strict=True):
            started = time.process_time()
            function()
            samples.append(time.process_time() - started)
    return list(map(min, times))


def _compare_with_baseline(d21: float, tau: float) -> dict:
    run_baseline = partial(integrate_memory, d21, tau, UNTIL, CELL_COUNT, STEP)
    seconds, baseline_seconds = _measure_best_times(partial(_simulate, d21, tau), run_baseline)
    run, error = _simulate(d21, tau), float("inf")
    accuracy = run.regime
    if run.period:
        coarse, fine = (
            measure_period(*integrate_memory(d21, tau, UNTIL, factor * CELL_COUNT, STEP / factor), run.period)
            for factor in (1, 2)
        )
        period = fine + (fine - coarse) / 3
        error = abs(run.period / period - 1)
        accuracy = f"period errors {error:.1e} and {abs(coarse / period - 1):.1e}"
    return {
        "work": f"simulate memory at tolerance 0.01, d21 = {d21:g}, tau = {tau:g}",
        "target": f"at most {MAX_TIME_RATIO:g} times a program for this model, period to {MAX_PERIOD_ERROR:.0e}",
        "measured": f"{seconds / baseline_seconds:.2f} times: {seconds:.3f} s and {baseline_seconds:.3f} s; {accuracy}",
        "met": bool(seconds <= MAX_TIME_RATIO * baseline_seconds and error <= MAX_PERIOD_ERROR),
    }


def _measure_step_time(cell_count: int) -> float:
    model = load_model("memory", {"d21": 60, "tau": 1})
    simulation = Simulation(model, build_initial_condition(model, INITIAL), tolerance=0.01, resolution=cell_count)
    simulation.advance(20.0)
    started, first_step = time.process_time(), simulation.steps
    simulation.advance(200.0)
    return (time.process_time() - started) / (simulation.steps - first_step)


def _measure_grid_scaling() -> dict:
    coarse, fine = (min(_measure_step_time(count) for _ in range(2)) for count in (128, 1280))
    return {
        "work": "simulate at tolerance 0.01, ten times the grid: time a step",
        "target": "at most 10 times, within 20% for the cache",
        "measured": f"{fine / coarse:.1f} times: {1e6 * coarse:.0f} us on 128 cells, {1e6 * fine:.0f} us on 1280",
        "met": bool(fine <= 12 * coarse),
    }

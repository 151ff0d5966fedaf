"""Two dimensions: a diagram against the floor, a pattern against py-pde at equal error, and the cost of a finer grid.

The error is the largest difference in u at the end, as a fraction of its range. The reference is a far finer run.
"""

import tempfile
import time
from pathlib import Path

import numpy as np

import hopfline
from benchmarks.commands import HOPFLINE, REPEATS, compare_with_floor, time_process
from hopfline.model.parsing.reader import load_model
from hopfline.simulation.initial import build_initial_condition
from hopfline.simulation.simulation import Simulation
from tests.support.shape_models import format_brusselator, format_memory_model

MAX_ERROR, END_TIME, SIDES = 2e-3, 100.0, (10.0, 8.6)
INITIAL_CONDITION = "4.5 - 0.3*(cos(4*pi*x/10) + 2*cos(2*pi*x/10)*cos(3*pi*y/8.6))"
MODEL = format_brusselator("rectangle", *SIDES).replace("B = 6", "B = 7")


def time_simulation(text: str, initial_condition: str, until: float, **options: object) -> tuple[float, Simulation]:
    model, times = load_model(text), []
    history = build_initial_condition(model, f"u = {initial_condition}")[0]
    for _ in range(REPEATS):
        start_time = time.process_time()
        simulation = Simulation(model, history, samples=1, **options)
        simulation.advance(until)
        times.append(time.process_time() - start_time)
    return min(times), simulation


def compare_with_py_pde() -> dict:
    import pde

    reference = hopfline.simulate(MODEL, END_TIME, initial=f"u = {INITIAL_CONDITION}", tolerance=1e-8, samples=1)
    value_range = np.ptp(reference["u"][-1])
    for tolerance in (1e-2, 3e-3, 1e-3, 1e-4):
        own_time, simulation = time_simulation(MODEL, INITIAL_CONDITION, END_TIME, tolerance=tolerance)
        if (
            error := np.abs(simulation.build_run().values("u", reference.x, reference.y) - reference["u"])[-1].max()
            / value_range
        ) < MAX_ERROR:
            break
    equations = {"u": "laplace(u) + 4.5 - 8*u + u**2*v", "v": "8*laplace(v) + 7*u - u**2*v"}
    for cell_count in (32, 48, 64, 96, 128, 160):
        grid = pde.CartesianGrid([[0, side] for side in SIDES], [cell_count, round(cell_count * SIDES[1] / SIDES[0])])
        state = pde.FieldCollection(
            [pde.ScalarField.from_expression(grid, INITIAL_CONDITION), pde.ScalarField(grid, 7 / 4.5)]
        )
        # Euler's method at nine tenths of its limit is py-pde's fastest method here.
        step, solver = (
            0.9 / (16 * (grid.discretization**-2).sum() + 15),
            pde.EulerSolver(pde.PDE(equations), backend="numba"),
        )
        advance = solver.make_stepper(state, dt=step)
        advance(state.copy(), 0, step)
        start_time = time.process_time()
        advance(state, 0, END_TIME)
        py_pde_time = time.process_time() - start_time
        if (
            py_pde_error := np.abs(state[0].data - reference.values("u", *grid.axes_coords)[-1]).max() / value_range
        ) < MAX_ERROR:
            break
    return {
        "work": f"a Brusselator to steady {reference.texture}, against py-pde",
        "target": f"20 times faster at error {MAX_ERROR:g}",
        "measured": f"{py_pde_time / own_time:.0f} times: {own_time:.3f} s at {error:.1e}, "
        f"against {py_pde_time:.1f} s at {py_pde_error:.1e}",
        "met": error < MAX_ERROR and py_pde_time > 20 * own_time,
    }


def compare_grid_sizes(work: str, text: str, initial_condition: str, sizes: tuple[int, int]) -> dict:
    # The sizes alternate, so that a change in the machine's load affects both.
    times = [
        [time_simulation(text, initial_condition, END_TIME, resolution=size)[0] for size in sizes]
        for _ in range(REPEATS)
    ]
    coarse, fine = np.min(times, axis=0)
    measured = f"{fine / coarse:.1f} times: {coarse:.3f} s on {sizes[0]}, {fine:.2f} s on {sizes[1]}"
    return {
        "work": f"ten times the grid points {work}",
        "target": "13 times",
        "measured": measured,
        "met": fine <= 13 * coarse,
    }


def measure() -> list[dict]:
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "rectangle.toml").write_text(format_memory_model("rectangle", "2*pi", 4))
        command = ["trace", "rectangle.toml", "--x", "d21=20:60", "--no-plot"]
        time_process(HOPFLINE + command, directory)
        rows = [
            compare_with_floor(
                "`trace` of `memory` on a 2 pi by 4 rectangle, d21=20:60", 6, [command] * REPEATS, directory
            )
        ]
    ring = format_brusselator("ring", 10).replace("B = 6", "B = 7")
    return [
        *rows,
        compare_with_py_pde(),
        compare_grid_sizes("on a ring", ring, "4.5 + 0.3*cos(4*pi*x/10)", (101, 1011)),
        compare_grid_sizes("on a rectangle", MODEL, INITIAL_CONDITION, (1500, 15000)),
    ]

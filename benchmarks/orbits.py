"""Branches of orbits against AUTO, with multipliers and special points on both sides; and their cost by size.

Each side starts at the Hopf points, and has compiled already. It gets the quickest of the meshes, steps or tolerances
tried that reach the required accuracy. AUTO runs as its executable on one thread, and hopfline in process. The two are
then timed alternately, in CPU seconds, so that a change of the machine's load affects both.
"""

import functools
import itertools
import math
import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

import hopfline
from benchmarks.auto_program import AUTO_LIBRARY, AutoOutput, AutoProgram
from benchmarks.commands import REPEATS
from hopfline.attractor_search.branching import list_onsets
from hopfline.attractor_search.exploring import explore
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.problem import build_unit_row
from hopfline.numerics.mesh import Mesh
from hopfline.orbits.state_problem import STATE_TOLERANCE
from hopfline.results.branch import Exploration
from hopfline.states.branch_seeds import build_state_seed
from tests.support.orbit_models import MODELS, list_values, write_model

# The relative error allowed in the special points of ordinary equations.
MAX_ERROR = 1e-6
TOLERANCES = 1e-2, 1e-3, 1e-4
AUTO_INTERVALS = 10, 15, 20, 25, 30, 36, 45, 70
AUTO_RELATIVE_STEPS = 1.0, 0.3, 0.1, 0.03
# Each side is timed this often, and the minimum counts.
ALTERNATION_COUNT = 10
MEAN_SPEEDUP_TARGET = 2
BRUSSELATOR_SPEEDUP_TARGET = 3
LORENZ_HOMOCLINIC_RHO = 13.926557
BRUSSELATOR = """
[equations]
u = "0.008/L^2*lap(u) + 2 - 6.45*u + u^2*v"
v = "0.004/L^2*lap(v) + 5.45*u - u^2*v"
[parameters]
L = 0.4
[domain]
length = 1
[boundary]
u = "u = 2"
v = "v = 2.725"
"""


class Measurement(NamedTuple):
    seconds: float
    point_count: int
    error: float

    def __str__(self) -> str:
        return f"{self.seconds:.4f} s for {self.point_count} points at {self.error:.0e}"


# Runs one side once, with fixed settings.
Runner = Callable[[], Measurement]
Explorer = Callable[..., Exploration]


def build_explorer(model: object, axis: str, onset_indices: list[int], depth: int) -> Explorer:
    """Return a function of `tolerance` that continues the branches from the chosen Hopf points."""
    scan = hopfline.scan(model, axis)
    onsets = sorted(list_onsets(scan), key=lambda onset: onset.value)
    return functools.partial(explore, scan.window, [onsets[index] for index in onset_indices], depth=depth)


def list_hopfline_runners(explorer: Explorer, compute_error: Callable[[Exploration], float]) -> list[Runner]:
    def run(tolerance: float) -> Measurement:
        start_time = time.process_time()
        result = explorer(tolerance=tolerance)
        seconds = time.process_time() - start_time
        return Measurement(seconds, sum(len(branch.states) for branch in result.branches), compute_error(result))

    return [functools.partial(run, tolerance) for tolerance in TOLERANCES]


def list_auto_runners(
    run_auto: Callable[..., list[AutoOutput]], compute_error: Callable[[list[AutoOutput]], float], max_step: float
) -> list[Runner]:
    def run(intervals: int, step: float) -> Measurement:
        # With a poor setting, AUTO misses a point.
        with suppress(IndexError, ValueError):
            outputs = run_auto(IPS=2, ICP=[1, 11], NTST=intervals, DS=0.1 * step * max_step, DSMAX=step * max_step)
            seconds, point_count = sum(part.seconds for part in outputs), sum(len(part.rows) for part in outputs)
            return Measurement(seconds, point_count, compute_error(outputs))
        return Measurement(math.inf, 0, math.inf)

    return [functools.partial(run, *settings) for settings in itertools.product(AUTO_INTERVALS, AUTO_RELATIVE_STEPS)]


def select_quickest(runners: Iterable[Runner], max_error: float = MAX_ERROR) -> Runner:
    accurate = [runner for runner in runners if runner().error < max_error]
    return min(accurate, key=lambda runner: min(runner() for _ in range(REPEATS)))


def time_alternately(*runners: Runner, count: int = ALTERNATION_COUNT) -> list[Measurement]:
    rounds = [[runner() for runner in runners] for _ in range(count)]
    return [min(measurements) for measurements in zip(*rounds, strict=True)]


def compute_relative_error(values: list[float], expected: list[float]) -> float:
    return float(np.abs(np.sort(values) / np.sort(expected) - 1).max()) if len(values) == len(expected) else math.inf


def build_auto_program(name: str, value: float, directory: str) -> AutoProgram:
    equations, (parameter,), _ = MODELS[name]
    names = {species: f"s{row}" for row, species in enumerate(equations, start=1)} | {parameter: "p"}
    rates = [re.sub(r"[A-Za-z]+", lambda word: names.get(word[0], word[0]), rate) for rate in equations.values()]
    state = hopfline.roots(write_model(*MODELS[name]), params={parameter: value}).to_dict()["equilibrium"]
    return AutoProgram(directory, rates, list(state.values()), value)


def compare_lorenz(directory: str) -> list[Measurement]:
    """The error is that of the homoclinic orbit. AUTO stops at the period at which hopfline does."""
    explorer = build_explorer(write_model(*MODELS["lorenz"]), "rho=10:30", [0], 1)
    program = build_auto_program("lorenz", 20, directory)
    hopf = program.run(IPS=1, ICP=[1], DS=0.1, DSMAX=1.0, RL1=30).get_restart("hopf")
    period = explorer(tolerance=TOLERANCES[0]).branches[0].states[-1].period
    own = list_hopfline_runners(
        explorer, lambda result: abs(result.branches[0].states[-1].at["rho"] / LORENZ_HOMOCLINIC_RHO - 1)
    )
    auto = list_auto_runners(
        lambda **settings: [program.run(hopf, UZSTOP={11: period}, **settings)],
        lambda outputs: abs(outputs[0].list_points("user")[0][2] / LORENZ_HOMOCLINIC_RHO - 1),
        max_step=3.0,
    )
    return time_alternately(select_quickest(own), select_quickest(auto))


def compare_special_points(
    explorer: Explorer, run_auto: Callable[..., list[AutoOutput]], list_auto_points: Callable[[AutoOutput], list]
) -> list[Measurement]:
    """The error is that of the special points, against hopfline at a tight tolerance."""
    expected = list_values(explorer(tolerance=1e-8).points)
    own = list_hopfline_runners(explorer, lambda result: compute_relative_error(list_values(result.points), expected))
    auto = list_auto_runners(
        run_auto,
        lambda outputs: compute_relative_error([row[2] for out in outputs for row in list_auto_points(out)], expected),
        max_step=0.5,
    )
    return time_alternately(select_quickest(own), select_quickest(auto))


def compare_reactor(directory: str) -> list[Measurement]:
    program = build_auto_program("reactor", 0.1, directory)
    equilibria = program.run(IPS=1, ICP=[1], DS=0.01, DSMAX=0.05, RL1=0.4)
    # AUTO does not stop where a branch shrinks to another Hopf point, so it is told where that is.
    limits = [equilibria.list_points("hopf")[index][2] * (1 - 1e-3) for index in (3, 2)]

    def run_auto(**settings: object) -> list[AutoOutput]:
        return [program.run(equilibria.get_restart("hopf", i), RL1=limits[i], **settings) for i in (0, 1)]

    explorer = build_explorer(write_model(*MODELS["reactor"]), "D=0:0.4", [0, 1], 1)
    return compare_special_points(explorer, run_auto, lambda output: output.list_points("fold"))


def compare_roessler(directory: str) -> list[Measurement]:
    program = build_auto_program("roessler", 0.1, directory)
    hopf = program.run(IPS=1, ICP=[1], DS=0.01, DSMAX=0.05, RL1=0.2).get_restart("hopf")

    def run_auto(NTST: int, **settings: object) -> list[AutoOutput]:
        outputs = [program.run(hopf, NTST=NTST, UZSTOP={1: 0.385}, **settings)]
        for periods in (2, 4):
            restart = outputs[-1].get_restart("period-doubling")
            outputs.append(program.run(restart, NTST=periods * NTST, ISW=-1, UZSTOP={1: 0.385}, **settings))
        return outputs

    explorer = build_explorer(write_model(*MODELS["roessler"]), "a=0.05:0.385", [0], 3)
    return compare_special_points(explorer, run_auto, lambda output: output.list_points("period-doubling")[:1])


def format_brusselator_rates(second_derivative: np.ndarray) -> list[str]:
    """Return the rates at the inner points of a grid. The matrix also has a column for each boundary."""
    count, rates = len(second_derivative), []
    for j, weights in enumerate(second_derivative.tolist()):
        u, v = f"s{2 * j + 1}", f"s{2 * j + 2}"
        u_xx, v_xx = (
            " + ".join(f"({w!r})*{name}" for w, name in zip(weights, names, strict=True) if w)
            for names in (
                [end, *(f"s{2 * k + first}" for k in range(count)), end] for first, end in ((1, 2), (2, 2.725))
            )
        )
        rates += [f"0.008*({u_xx})/p^2 + 2 - 6.45*{u} + {u}^2*{v}", f"0.004*({v_xx})/p^2 + 5.45*{u} - {u}^2*{v}"]
    return rates


def compare_brusselator(directory: str, second_derivative: np.ndarray) -> list[Measurement]:
    """With Dirichlet boundaries, every orbit varies in space. The error is that of the Hopf point and last period."""

    def get_values(result: Exploration) -> list[float]:
        return [result.branches[0].states[0].at["L"], result.branches[0].states[-1].period]

    explorer, rates = build_explorer(BRUSSELATOR, "L=0.4:1", [0], 1), format_brusselator_rates(second_derivative)
    expected = get_values(explorer(tolerance=1e-7))
    program = AutoProgram(directory, rates, [2, 2.725] * len(second_derivative), 0.4)
    equilibria = program.run(IPS=1, ICP=[1], DS=0.01, DSMAX=0.05, RL1=0.6)

    def run_auto() -> Measurement:
        output = program.run(equilibria.get_restart("hopf"), IPS=2, ICP=[1, 11], NTST=7, DS=0.1, DSMAX=0.5, RL1=1.0)
        period = np.polyval(np.polyfit(*np.transpose(output.rows[-4:])[2:], 3), 1.0)
        error = compute_relative_error([equilibria.list_points("hopf")[0][2], period], expected)
        return Measurement(output.seconds, len(output.rows), error)

    own = list_hopfline_runners(explorer, lambda result: compute_relative_error(get_values(result), expected))
    return time_alternately(select_quickest(own, run_auto().error), run_auto, count=REPEATS)


def build_row(name: str, own: Measurement, auto: Measurement, min_speedup: float = 1) -> dict:
    return {
        "work": f"orbits of {name}",
        "target": "no slower than AUTO" if min_speedup == 1 else f"{min_speedup:g} times faster than AUTO",
        "measured": f"{auto.seconds / own.seconds:.2f} times faster: {own}, against {auto}",
        "met": min_speedup * own.seconds <= auto.seconds,
    }


def measure_ordinary_equations(directory: str) -> list[dict]:
    cases = {
        "the Lorenz system": compare_lorenz,
        "the reactor": compare_reactor,
        "the Rössler system": compare_roessler,
    }
    pairs = {name: compare(directory) for name, compare in cases.items()}
    speedup = statistics.geometric_mean(auto.seconds / own.seconds for own, auto in pairs.values())
    mean_row = {
        "work": "those three, in the geometric mean",
        "target": f"{MEAN_SPEEDUP_TARGET} times faster than AUTO",
        "measured": f"{speedup:.2f} times faster",
        "met": speedup >= MEAN_SPEEDUP_TARGET,
    }
    return [*(build_row(name, *pair) for name, pair in pairs.items()), mean_row]


def measure_brusselator(directory: str) -> list[dict]:
    values = chebyshev.chebvander(np.cos(np.pi * np.arange(13) / 12), 12)
    matrices = {
        "31 finite differences": 32.0**2 * np.diff(np.eye(33), 2, axis=0),
        "11 Chebyshev points": (values[:, :-2] @ chebyshev.chebder(np.linalg.inv(values), 2, scl=2))[1:-1],
    }
    return [
        build_row(
            f"the Brusselator, AUTO on {name}", *compare_brusselator(directory, matrix), BRUSSELATOR_SPEEDUP_TARGET
        )
        for name, matrix in matrices.items()
    ]


def measure_scaling() -> list[dict]:
    """Time one point near the orbit of `memory` at tau = 2: Newton's method, the tangent and the multipliers."""
    result = hopfline.branches("memory", "tau=0:3", depth=1)
    state = max((state for state in result.states_at(tau=2) if state.period), key=lambda state: state.unstable)
    node = BranchTracer(build_state_seed(result.scan.window, state, STATE_TOLERANCE)).head
    layout = node.problem.layout

    def time_point(space_factor: int, time_factor: int) -> float:
        indices = np.arange(time_factor * layout.mesh.intervals + 1) / time_factor
        mesh = Mesh(np.interp(indices, np.arange(layout.mesh.intervals + 1), layout.mesh.edges), layout.mesh.degree)
        finer = replace(layout, grid=layout.grid.with_size(space_factor * layout.grid.size), mesh=mesh)
        problem = replace(node.problem.with_layout(finer), cache={})
        prediction, tangent = problem.transfer_pair(node.vector + 0.01 * node.tangent, node.tangent, node.problem)
        start_time = time.process_time()
        problem.build_node(problem.correct_prediction(prediction, build_unit_row(prediction, -1)), tangent)
        return time.process_time() - start_time

    base, in_space, in_time = (min(time_point(*pair) for _ in range(REPEATS)) for pair in ((1, 1), (10, 1), (1, 10)))
    return [
        {
            "work": f"a point of an orbit with ten times the unknowns in {direction}",
            "target": f"{max_ratio} times",
            "measured": f"{seconds / base:.1f} times ({seconds:.2f} s, from {math.prod(layout.shape)} unknowns)",
            "met": seconds <= max_ratio * base,
        }
        for direction, seconds, max_ratio in (("space", in_space, 30), ("time", in_time, 12))
    ]


def measure() -> list[dict]:
    if not AUTO_LIBRARY.exists():
        raise SystemExit("This benchmark needs Debian's packages auto-07p and gfortran.")
    with tempfile.TemporaryDirectory() as directory:
        return [*measure_ordinary_equations(directory), *measure_brusselator(directory), *measure_scaling()]

"""Validate the arguments of a sweep, and build its tasks."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hopfline.continuation.axis import AxisLike, read_axis
from hopfline.continuation.window import Window
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.tracing import trace_equilibria
from hopfline.equilibrium_curves.tracker import EquilibriumScope, read_scope
from hopfline.model.model import Model, parse_number
from hopfline.model.parsing.syntax import normalize_typography
from hopfline.runtime import limits
from hopfline.runtime.errors import InputError, check_integer
from hopfline.simulation.driver import check_until, simulate
from hopfline.simulation.initial import build_initial_condition
from hopfline.steady_states.base import has_effect
from hopfline.workflows.sweeps.cells import choose_initial_duration, simulate_cell
from hopfline.workflows.sweeps.results import Sweep, TaskResult

SweepRange = str | tuple[str, Iterable[float | str]]
GridSize = str | Sequence[int]
InitialExpressions = str | Iterable[str] | Mapping[str, str | float] | None

_RANGE_PATTERN = re.compile(r"(?i)(?P<low>[^:]*):(?P<high>[^:]*):\s*(?P<count>[0-9]{1,18})\s*(?P<log>:\s*log\s*)?")
# An evenly spaced value below this fraction of the largest is zero up to rounding error.
_ZERO_TOLERANCE = 1e-15
# Every model runs on the same kernels, so a tiny one serves to compile them.
_PRECOMPILE_MODEL = """
[equations]
u = "lap(u) + r*u*(1 - u(t - tau))"
[parameters]
r = 1
tau = 1
[domain]
length = "pi"
[equilibrium]
u = 1
"""


def plan_diagrams(
    model: Model, over: SweepRange, x: AxisLike, y: AxisLike, max_modes: int | None, equilibria: str | None
) -> Sweep:
    name, values = parse_sweep_range(model, over)
    axes = read_axis(model, x, "x"), read_axis(model, y, "y")
    if name in (axes[0].name, axes[1].name):
        raise InputError(f"{name} is an axis of the diagram. Sweep over a third parameter, or choose other axes.")
    if not has_effect(model, name):
        raise InputError(f"No equation depends on {name}, so every diagram would be the same. Sweep over another.")
    if max_modes is not None:
        check_integer("max_modes", max_modes, 0, limits.MAX_MODES)
        max_modes = int(max_modes)
    scope = read_scope(equilibria)
    # A value that the model rejects is a failed task. If it rejects all values, the arguments are invalid.
    for value in values:
        try:
            Window(model.with_parameters({name: value}), axes)
            break
        except InputError:
            if value == values[-1]:
                raise
    settings: dict[str, Any] = {"over": name, "values": values, "max_modes": max_modes}
    # The default is always stored as None, so that a sweep resumes whether or not it was given explicitly.
    settings["equilibria"] = None if scope == EquilibriumScope.STABLE else equilibria
    return Sweep(model, *axes, settings, [{name: value} for value in values], [None] * len(values))


def plan_map(
    diagram: Diagram,
    grid: GridSize,
    until: float | str | None,
    initial: InitialExpressions,
    seed: int | None,
    budget: float | None,
) -> Sweep:
    columns, rows = _parse_grid(grid)
    if until is not None and budget is not None:
        raise InputError("`until` fixes the length of every run, so there is no `budget` to spend. Give one of them.")
    if until is None:
        budget = 1.0 if budget is None else parse_number(budget, "budget")
        if budget <= 0:
            raise InputError(f"budget is {budget:g}. Give a positive amount of work; a unit is about a second.")
    else:
        until = parse_number(until, "until")
        check_until(until)
    check_integer("seed", seed or 0, 0, 2**63)
    seed, expressions = int(seed or 0), _parse_initial(initial)
    centres = [((i + 0.5) / columns, (j + 0.5) / rows) for j in range(rows) for i in range(columns)]
    points = [diagram.window.to_parameter_point(centre) for centre in np.array(centres)]
    # Reject an invalid initial condition now, not once in every cell.
    for region in [region for region in diagram.regions if region.equilibrium][:1]:
        model = diagram.model.with_parameters(region.sample)
        build_initial_condition(model, expressions, seed, region.states[0].state_vector)
    settings = {"grid": [columns, rows], "until": until, "budget": budget, "initial": expressions, "seed": seed}
    base_diagram = replace(diagram, verification=None)
    return Sweep(diagram.model, diagram.x, diagram.y, settings, points, [None] * len(points), base_diagram)


def build_tasks(sweep: Sweep, indices: Iterable[int]) -> Iterator[Callable[[], TaskResult]]:
    """Yield a picklable call for each of `indices`."""
    settings, diagram = sweep.settings, sweep.diagram
    if diagram is None:
        options = {key: settings[key] for key in ("max_modes", "equilibria")}
        for index in indices:
            yield partial(trace_equilibria, sweep.model, sweep.x, sweep.y, params=sweep.places[index], **options)
        return
    run = partial(simulate_cell, **{key: settings[key] for key in ("initial", "seed", "budget")})
    duration = settings["until"] or choose_initial_duration(diagram)
    for at in (sweep.places[index] for index in indices):
        state = diagram.equilibria_at(**at)[0].state_vector if diagram.equilibrium_at(**at) else None
        is_unstable = bool(diagram.region_at(**at).unstable)
        yield partial(run, sweep.model.with_parameters(at), state, is_unstable, duration)


def precompile_kernels(sweep: Sweep) -> None:
    """Load or compile the kernels that the tasks call, so that the workers need not each do so."""
    if sweep.diagram is None:
        trace_equilibria(_PRECOMPILE_MODEL, "r=1:2", "tau=0:1")
    else:
        simulate(_PRECOMPILE_MODEL, 1, samples=1)


def parse_sweep_range(model: Model, over: SweepRange) -> tuple[str, list[float]]:
    syntax_error = InputError(
        f"Cannot sweep over {str(over)[:60]!r}. Write NAME=LOW:HIGH:COUNT, as in l=1:3:9, with :log after it for equal "
        "factors; or list the values, as in l=1,1.5,2."
    )
    raw_values: Iterable[float | str]
    if isinstance(over, str):
        name, _, text = normalize_typography(over).partition("=")
        if match := _RANGE_PATTERN.fullmatch(text):
            low, high = parse_number(match["low"], name), parse_number(match["high"], name)
            raw_values = _generate_values(low, high, int(match["count"]), logarithmic=bool(match["log"]))
        elif ":" in text or not text.strip():
            raise syntax_error
        else:
            raw_values = text.split(",")
    elif (
        isinstance(over, Sequence) and len(over) == 2 and isinstance(over[1], Iterable) and not isinstance(over[1], str)
    ):
        name, raw_values = over[0], over[1]
    else:
        raise syntax_error
    name = model.resolve_parameter_name(name)
    values = sorted(float(parse_number(value, name)) for value in raw_values)
    check_integer("The number of values", len(values), 1, limits.MAX_SWEEP_DIAGRAMS)
    if len(set(values)) < len(values):
        raise InputError(f"A value of {name} is given twice. Remove one.")
    return name, values


def _generate_values(low: float, high: float, count: int, logarithmic: bool) -> list[float]:
    check_integer("The number of values", count, 2, limits.MAX_SWEEP_DIAGRAMS)
    if not logarithmic:
        values = np.linspace(low, high, count)
        values[np.abs(values) <= _ZERO_TOLERANCE * np.abs(values).max()] = 0
    elif min(low, high) > 0:
        values = np.geomspace(low, high, count)
    else:
        raise InputError(f"Equal factors cannot lead from {low:g} to {high:g}. Give positive ends, or leave out :log.")
    # So that 0.3 is itself, and not its neighbour in floating point.
    return [float(f"{value:.15g}") for value in values]


def _parse_grid(grid: GridSize) -> tuple[int, int]:
    sizes: Any = grid
    if isinstance(grid, str):
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*[xX×*]\s*([0-9]{1,18})\s*", grid)
        sizes = match and [int(size) for size in match.groups()]
    if not isinstance(sizes, Sequence) or len(sizes) != 2:
        raise InputError(f"The grid {str(grid)[:60]!r} must be COLUMNSxROWS, as in 20x20.")
    for size in sizes:
        check_integer("A side of the grid", size, 1, limits.MAX_SWEEP_CELLS)
    columns, rows = map(int, sizes)
    check_integer("The number of cells", columns * rows, 1, limits.MAX_SWEEP_CELLS)
    return columns, rows


def _parse_initial(initial: InitialExpressions) -> list[str]:
    if isinstance(initial, Mapping):
        return [f"{name} = {text}" for name, text in initial.items()]
    is_single = isinstance(initial, str) or not isinstance(initial, Iterable)
    expressions: list[Any] = [] if initial is None else [initial] if is_single else list(initial)
    if not all(isinstance(expression, str) and "=" in expression for expression in expressions):
        raise InputError('The runs of a map start from expressions, such as "u = u_eq + 0.01*cos(x)". Give those.')
    return expressions

"""What the workers do. Each task takes the window first, and gives its result and the work that it spent."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hopfline.attractor_search.branching import branches
from hopfline.bifurcation_curves.curve_tracing import trace_curve
from hopfline.connections.connection_tracing import trace_connections
from hopfline.continuation.axis import Axis
from hopfline.continuation.branch_tracer import BranchTracer
from hopfline.continuation.window import Window
from hopfline.diagrams.map_lookup import StateRoute
from hopfline.mapping.cuts import Allowance, Cut, explored
from hopfline.model.parsing.reader import restore_model
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import STATE_TOLERANCE, get_window_position
from hopfline.results.branch import CONNECTION_KINDS, Branch
from hopfline.results.seeds import CurveSeed
from hopfline.results.state import State
from hopfline.runtime.errors import InputError
from hopfline.simulation.attractors import simulate_from_equilibrium, simulate_to_attractor
from hopfline.simulation.initial import build_random_history
from hopfline.simulation.run import Run
from hopfline.simulation.simulation import Simulation
from hopfline.states.branch_seeds import build_node_state
from hopfline.states.run_seeds import build_run_seed
from hopfline.states.state_tracker import StateTracker

# What a simulation is charged, in steps of a small problem. It stops by itself after about that much work.
SIMULATION_COST = 200.0
# How far a run starts from a stable equilibrium, in sizes of that, and the work (about seconds) that it may take.
_SPREAD, _WORK = 1.5, 1.0
# Every model runs on the same kernels.
_TINY_MODEL = '[equations]\nu = "u*(1 - u(t - tau))"\n[parameters]\ntau = 1\n[equilibrium]\nu = 1'


class Source(NamedTuple):
    """The window travels as text, so that a worker builds it once for all of its tasks."""

    text: str
    name: str
    parameters: tuple[tuple[str, float], ...]
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, window: Window) -> "Source":
        return cls(window.model.text, window.model.name, tuple(window.model.parameters.items()), window.axes)


@functools.lru_cache(maxsize=4)
def window_from(source: Source, scales: tuple[str, ...]) -> Window:
    """A logarithmic axis equals the linear one with its ends, so the `scales` tell them apart in the cache."""
    return Window(restore_model(source.text, source.name, dict(source.parameters)), source.axes)


def in_window(source: Source, task: Callable[..., Any], *arguments: Any) -> Any:
    with np.errstate(all="ignore"):
        return task(window_from(source, tuple(axis.scale for axis in source.axes)), *arguments)


@functools.cache
def warm_up() -> None:
    """Load or compile the kernels that branches need, so that the workers need not each do so."""
    branches(_TINY_MODEL, "tau=1.5:1.6", budget=1)


def traced(window: Window, start: CurveSeed, budget: float, patience: float) -> tuple[list[Branch], float]:
    if start.kind in CONNECTION_KINDS:
        curves = trace_connections(window, start, budget, unstable_cost_limit=patience)
    else:
        curves = [trace_curve(window, start, budget, unstable_cost_limit=patience)]
    return curves, sum(curve.cost for curve in curves)


def searched(
    window: Window, cut: Cut, allowance: Allowance, deliveries: Sequence[StateRoute]
) -> tuple[tuple[Cut, list[tuple[int, State]]], float]:
    """The cut with the branches of the states that are carried to it.

    Of each that is lost on the way, also the axis nearest to that way, and the last stable solution.
    """
    arrived, lost, cost = [], [], 0.0
    for delivery in deliveries:
        journey = StateTracker(window, *delivery)
        state = journey.compute_final_state()
        if state is not None and state.stable:
            arrived.append(state)
        elif (last := journey.find_last_stable_state()) is not None:
            heading = delivery.waypoints[-1] - get_window_position(window, delivery.state)
            lost.append((int(np.abs(heading).argmax()), last))
        cost += journey.cost
    cut, spent = explored(window, cut, allowance, None, arrived)
    return (cut, lost), cost + spent


def simulated(
    window: Window, place: Floats, equilibrium: Floats, is_far: bool
) -> tuple[tuple[State | None, str], float]:
    """The stable pattern or orbit that a run from beside the equilibrium, or far from it, settles to."""
    model = window.model.with_parameters(window.to_parameter_point(place))
    if is_far:
        history = build_random_history(model, equilibrium, _SPREAD, seed=0)
        run = simulate_to_attractor(Simulation(model, history, samples=1), _WORK)
    else:
        run = simulate_from_equilibrium(model, equilibrium)
    state = state_after(window, run)
    return (state if state is not None and state.stable else None, run.regime), SIMULATION_COST


def state_after(window: Window, run: Run) -> State | None:
    """The pattern or orbit that a run has come near to, with its stability."""
    at = {name: run.model.parameters[name] for name in window.names}
    try:
        nodes = BranchTracer(build_run_seed(Window(run.model, window.axes[:1]), run, STATE_TOLERANCE)).nodes
    except InputError:
        return None
    return replace(build_node_state(nodes[0]), at=at) if nodes else None

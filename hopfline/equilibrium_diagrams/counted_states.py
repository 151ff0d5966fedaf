"""Convert equilibria and their root counts to the states of a result."""

from collections.abc import Sequence

import numpy as np

from hopfline.continuation.window import Window
from hopfline.equilibrium_curves.root_counter import CountSamples, CountStatus, RootCounter
from hopfline.equilibrium_curves.solver import CurveSolver
from hopfline.equilibrium_curves.tracker import Equilibria
from hopfline.results.formatting import ON_AXIS
from hopfline.results.state import State, build_equilibrium_state
from hopfline.runtime.errors import InputError
from hopfline.steady_states.equilibria import Equilibrium
from hopfline.steady_states.roots import compute_spectrum_at

# On a curve, roots are counted to the right of this fraction of the slow rate, to exclude the critical root.
_IMAGINARY_AXIS_SHIFT = 1e-7


def build_counted_states(solver: CurveSolver, samples: CountSamples, branch_ids: Sequence[str]) -> list[State]:
    """Build a state for each of `samples`. Where the model is undefined, its status is "no-equilibrium"."""
    window, states, is_known = solver.window, [], samples.totals >= 0
    labels = np.array([status.label for status in CountStatus])[samples.statuses]
    statuses = np.where(samples.counted & ~is_known, ON_AXIS, labels).tolist()
    coordinates = window.to_coordinates(samples.points).tolist()
    for row, (vector, counts) in enumerate(zip(solver.decode_states(samples.points), samples.counts, strict=True)):
        unstable = {mode: count for mode, count in enumerate(counts.tolist()) if count > 0}
        roots = window.domain.label_root_counts(unstable) if is_known[row] else None
        at = dict(zip(window.names, coordinates[row], strict=True))
        states.append(build_equilibrium_state(window.model, at, vector, branch_ids[row], statuses[row], roots))
    return states


def compute_equilibrium_states(counter: RootCounter, equilibria: Equilibria, branch_ids: Sequence[str]) -> list[State]:
    """Count the roots of `equilibria`, which may lie on a bifurcation curve, and build their states."""
    if counter.solver.window.domain.has_continuous_spectrum:
        return compute_unbounded_states(counter.solver.window, equilibria, branch_ids)
    points = counter.solver.encode_points(equilibria.positions, equilibria.states)
    samples = counter.count_roots(points)
    rows = np.flatnonzero(samples.counted & (samples.totals < 0))
    samples.counts[rows] = counter.count_roots(points[rows], shift=_IMAGINARY_AXIS_SHIFT).counts
    return build_counted_states(counter.solver, samples, branch_ids)


def compute_unbounded_states(window: Window, equilibria: Equilibria, branch_ids: Sequence[str]) -> list[State]:
    """Build states on the line or the plane, with the roots of the uniform mode and of the fastest-growing waves."""
    states = []
    for position, vector, branch in zip(equilibria.positions, equilibria.states, branch_ids, strict=True):
        at, status = window.to_parameter_point(position), CountStatus.COUNTED
        model, equations = window.model.with_parameters(at), window.equations.with_parameters(at)
        try:
            roots = compute_spectrum_at(model, equations, Equilibrium(vector), 1).unstable
        except InputError:
            status, roots = CountStatus.TOO_MANY_MODES, None
        states.append(build_equilibrium_state(window.model, at, vector, branch, status.label, roots))
    return states

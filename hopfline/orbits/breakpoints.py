"""Breakpoints of a uniform orbit: the phases at which its mesh should have an edge that moves with the orbit.

At a corner of abs, min or max the Jacobian jumps, so the multipliers are only first-order accurate unless an edge lies
there. One delay later the perturbations have a kink. A spike that crosses a fixed mesh limits a step to its width.
Each breakpoint is where one *event function* crosses a level. Those functions are the switches, and then the species.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model, cache_on_model
from hopfline.model.singularities.piecewise import find_switches
from hopfline.model.tape import Tape, build_tape, evaluate_tape
from hopfline.model.terms import X
from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.mesh import Mesh, build_uniform_weights
from hopfline.orbits.collocation import Collocation
from hopfline.space.discretization.distributed_delays import has_distributed_delay
from hopfline.space.discretization.grid import Discretization

# Sign changes are sought at this many phases in each interval.
_SAMPLES_PER_INTERVAL = 64
# An event function counts as zero below its change under this relative change of the state.
_ROUNDING_LEVEL = 1e-10
# The next four are in mean interval widths. Two crossings of one switch are omitted if they are closer than this,
# since their conditions become singular where the orbit grazes the corner.
_MIN_GRAZING_GAP = 0.02
# Two such crossings that are further apart change the multipliers too much to lie inside an interval.
_MAX_UNALIGNED_GAP = 0.05
# Crossings of different switches share one edge if they are closer than this.
_MIN_CORNER_GAP = 2e-3
# Any other breakpoint is omitted if it is closer than this to one that takes precedence.
_MIN_OPTIONAL_GAP = 0.03
# With more delays than this, each has too little weight to repay an edge after every corner.
_MAX_PROPAGATING_DELAYS = 3
# At a front, a species would cross its range this many times in a period.
_MIN_FRONT_SLOPE = 20.0
# The level of the fronts is renewed when it is further than this fraction of the range from the middle.
_MAX_LEVEL_OFFSET = 0.2
# A state at a corner is moved at least this fraction of the way to the previous collocation point.
_MIN_SIDE_OFFSET = 1e-9


class Breakpoint(NamedTuple):
    """The event function with index `function` crossed `level`, by the model's delay with index `delay` earlier."""

    function: int
    is_rising: bool
    level: float = 0.0
    delay: int = 0


class LevelCrossing(NamedTuple):
    """A `breakpoint` at `phase`. `slope` is by the phase, and `edge` the index of a mesh edge there, or -1."""

    phase: float
    breakpoint: Breakpoint
    slope: float
    edge: int


@cache_on_model
def _get_switch_tape(model: Model) -> Tape:
    """`model.switches` is not used, since it predates the discretization of distributed delays."""
    switches = find_switches((*model.equations, *model.integrands)) if model.switches else ()
    varying = [switch for switch in switches if switch.free_symbols & model.terms.keys()]
    return build_tape([*model.terms, X, *model.parameter_symbols], varying)


def count_switches(model: Model) -> int:
    """Return the number of switches that depend on the state."""
    return len(_get_switch_tape(model).outputs) if model.switches else 0


def evaluate_event_functions(grid: Discretization, states: Floats) -> Floats:
    """Return the event functions (..., functions) at the uniform `states` (delays, ..., species, 1)."""
    species = states[0, ..., 0]
    if not count_switches(grid.model):
        return species
    return np.concatenate([_evaluate_switches(grid, states)[..., 0, :], species], axis=-1)


def _evaluate_switches(grid: Discretization, states: Floats) -> Floats:
    """Return the switches (..., points of the grid, switches)."""
    terms = grid.evaluate_terms(states).swapaxes(-1, -2)
    constants = np.column_stack([grid.x.real, np.tile(grid.parameters, (len(grid.x), 1))])
    inputs = np.concatenate([terms, np.broadcast_to(constants, (*terms.shape[:-1], constants.shape[1]))], axis=-1)
    return evaluate_tape(_get_switch_tape(grid.model), inputs)


def crosses_corner(orbit: Collocation) -> bool:
    """Return whether a switch changes sign in time or space, also on a nonuniform orbit."""
    if not count_switches(orbit.grid.model):
        return False
    switches = _evaluate_switches(orbit.grid, orbit.states)
    return bool(((switches.min(axis=(0, 1)) < 0) & (switches.max(axis=(0, 1)) > 0)).any())


def select_left_pieces(orbit: Collocation, edges: Sequence[int]) -> None:
    """Move the states at `edges` just before the corners there, so that each interval is linearized on one piece."""
    if switch_count := count_switches(orbit.grid.model):
        rows = np.array(edges) * orbit.layout.mesh.degree - 1
        states = orbit.states[:, [rows, rows - 1]]
        at_edge, before = evaluate_event_functions(orbit.grid, states)[..., :switch_count]
        has_crossed = (at_edge >= 0) != (before >= 0)
        overshoots = np.divide(at_edge, at_edge - before, out=np.zeros(at_edge.shape), where=has_crossed)
        fractions = np.minimum(2 * overshoots.max(axis=1) + _MIN_SIDE_OFFSET, 1)
        orbit.states[:, rows] += fractions[:, None, None] * (states[:, 1] - states[:, 0])


class EventSamples:
    """The event functions of an orbit, sampled densely."""

    def __init__(self, orbit: Collocation) -> None:
        layout, mesh = orbit.layout, orbit.layout.mesh
        self.orbit, self.switch_count = orbit, count_switches(orbit.grid.model)
        # `select_left_pieces` may have moved `orbit.states`, which would change the order of two close corners.
        lags = np.maximum(orbit.grid.delays[: None if self.switch_count else 1], 0) / orbit.span
        delayed = layout.sample(orbit.profile, mesh.phases[:, None] - lags)
        pieces = mesh.split_intervals(delayed.reshape(mesh.size, -1), np.ones(1))
        samples = build_uniform_weights(mesh.degree, _SAMPLES_PER_INTERVAL + 1)[:-1] @ pieces
        profiles = samples.reshape(-1, len(lags), *orbit.grid.shape).swapaxes(0, 1)
        self.values = evaluate_event_functions(orbit.grid, layout.to_coefficients(profiles))
        fractions = np.arange(_SAMPLES_PER_INTERVAL) / _SAMPLES_PER_INTERVAL
        self.phases = (mesh.edges[:-1, None] + mesh.widths[:, None] * fractions).ravel()
        # Unequal changes, so that a difference of two species changes too.
        changes = _ROUNDING_LEVEL * np.sqrt(np.arange(1, profiles[:, 0].size + 1)).reshape(profiles[:, :1].shape)
        perturbed = layout.to_coefficients(profiles[:, ::_SAMPLES_PER_INTERVAL] + changes)
        differences = evaluate_event_functions(orbit.grid, perturbed) - self.values[::_SAMPLES_PER_INTERVAL]
        self.noise = np.nan_to_num(np.abs(differences)).repeat(_SAMPLES_PER_INTERVAL, axis=0)

    def find_crossings(self, function: int, level: float = 0.0, delay: int = 0) -> list[LevelCrossing]:
        """Return the crossings in the order in which they occur, each postponed by the delay with index `delay`."""
        values, count = self.values[:, function] - level, len(self.phases)
        signed = np.flatnonzero(np.abs(values) > self.noise[:, function])
        changes = np.flatnonzero((values[signed] > 0) != np.roll(values[signed] > 0, -1))
        lag, crossings = max(float(self.orbit.grid.delays[delay]), 0.0) / self.orbit.span, []
        for before, after in zip(signed[changes].tolist(), signed[(changes + 1) % len(signed)].tolist(), strict=True):
            following = (before + 1) % count
            width, change = (self.phases[following] - self.phases[before]) % 1, values[following] - values[before]
            phase = self.phases[before] + width * (-values[before] / change if following == after else 1.0)
            edge = -(-before // _SAMPLES_PER_INTERVAL)
            is_at_edge = edge * _SAMPLES_PER_INTERVAL - before <= (after - before) % count
            breakpoint = Breakpoint(function, bool(values[after] > 0), level, delay)
            edge = edge % self.orbit.layout.mesh.intervals if is_at_edge else -1
            crossings.append(LevelCrossing(float((phase + lag) % 1), breakpoint, float(change / width), edge))
        return crossings

    def find_corners(self, min_gap: float = _MIN_GRAZING_GAP, delay: int = 0) -> list[LevelCrossing]:
        """Return the crossings of the switches, without pairs that are closer than `min_gap` mean interval widths."""
        corners = []
        for switch in range(self.switch_count):
            crossings = self.find_crossings(switch, delay=delay)
            phases = np.array([crossing.phase for crossing in crossings])
            is_wide = (np.roll(phases, -1) - phases) % 1 * self.orbit.layout.mesh.intervals >= min_gap
            corners += [crossing for index, crossing in enumerate(crossings) if is_wide[index] and is_wide[index - 1]]
        return corners

    def find_fronts(self, previous: Sequence[Breakpoint] = ()) -> list[LevelCrossing]:
        """Return the steep crossings of the middle of the steepest species' range, or of the `previous` level."""
        lowest, highest = self.values.min(axis=0), self.values.max(axis=0)
        function = self.switch_count + int(np.abs(self.orbit.velocity).max(axis=(0, 2)).argmax())
        level = float(lowest[function] + highest[function]) / 2
        for index, _, old_level, _ in (front for front in previous if front.function >= self.switch_count):
            if abs(old_level - (lowest[index] + highest[index]) / 2) < _MAX_LEVEL_OFFSET * (highest - lowest)[index]:
                function, level = index, old_level
        min_slope = _MIN_FRONT_SLOPE * (highest - lowest)[function]
        return [crossing for crossing in self.find_crossings(function, level) if abs(crossing.slope) > min_slope]

    def has_unaligned_corner(self, edges: Sequence[int]) -> bool:
        """Return whether a corner that affects the multipliers lies at none of the mesh edges with indices `edges`."""
        return any(corner.edge not in edges for corner in self.find_corners(_MAX_UNALIGNED_GAP))

    def select_breakpoints(self, previous: Sequence[Breakpoint]) -> list[LevelCrossing]:
        """Return the breakpoints in cyclic order, from the one that is nearest to phase 0."""
        model, mean_width = self.orbit.grid.model, 1 / self.orbit.layout.mesh.intervals
        is_discrete = len(model.delays) <= 1 + _MAX_PROPAGATING_DELAYS and not has_distributed_delay(model)
        kinks = [kink for delay in range(1, len(model.delays) * is_discrete) for kink in self.find_corners(delay=delay)]
        selected: list[LevelCrossing] = []
        optional = kinks + self.find_fronts(previous)
        for crossings, min_gap in ((self.find_corners(), _MIN_CORNER_GAP), (optional, _MIN_OPTIONAL_GAP)):
            for crossing in crossings:
                if all(abs(wrap_phase(crossing.phase - other.phase)) > min_gap * mean_width for other in selected):
                    selected.append(crossing)
        first = min((crossing.phase for crossing in selected), key=lambda phase: abs(wrap_phase(phase)), default=0.0)
        return sorted(selected, key=lambda crossing: (crossing.phase - first) % 1)

    def match_breakpoints(self, breakpoints: Sequence[Breakpoint], guesses: Floats) -> Floats:
        """Return increasing phases of `breakpoints` on this orbit, near `guesses`. A missing one keeps its guess."""
        phases, table = guesses.copy(), np.array(breakpoints)
        for breakpoint in set(breakpoints):
            crossings = self.find_crossings(breakpoint.function, breakpoint.level, breakpoint.delay)
            candidates = np.array([crossing.phase for crossing in crossings if crossing.breakpoint == breakpoint])
            indices = np.flatnonzero((table == breakpoint).all(axis=1))
            offsets = wrap_phase(candidates - guesses[indices, None])
            if len(candidates) == len(indices):
                # Spikes can move further than their distance, but keep their order.
                diagonals = [np.roll(offsets, -shift, axis=1).diagonal() for shift in range(len(indices))]
                phases[indices] += min(diagonals, key=np.linalg.norm)
            elif len(candidates):
                nearest, rows = np.abs(offsets).argmin(axis=1), np.arange(len(indices))
                phases[indices] += offsets[rows, nearest] * (np.abs(offsets).argmin(axis=0)[nearest] == rows)
        return phases if (np.diff(phases, append=phases[0] + 1) > 0).all() else guesses


def wrap_phase(difference: Floats | float) -> Floats:
    """Return the equivalent difference of phases between -1/2 and 1/2."""
    return np.asarray(difference - np.round(difference))


def build_aligned_mesh(mesh: Mesh, subdivisions: Floats, phases: Floats) -> tuple[Mesh, Ints]:
    """Return a mesh that starts at the first of the increasing `phases`, and the indices of its edges at all of them.

    Each interval of `mesh` is replaced by at least its number of `subdivisions`.
    """
    periods = mesh.repeat(3).edges * 3 - 1
    totals, ends = np.append(0, np.cumsum(np.tile(subdivisions, 3))), np.append(phases, phases[0] + 1)
    end_totals = np.interp(ends, periods, totals)
    indices = np.append(0, np.cumsum(np.ceil(np.diff(end_totals)))).astype(int)
    edges = np.interp(np.interp(np.arange(indices[-1] + 1), indices, end_totals), totals, periods) - phases[0]
    edges[indices] = np.append(phases - phases[0], 1.0)
    return Mesh(edges, mesh.degree), indices[:-1]

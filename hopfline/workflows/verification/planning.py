"""Choose the trials for a diagram from its stored values."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import shapely

from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.termination import Termination
from hopfline.diagrams.diagram import Diagram
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.points import build_eigenfunctions, compute_normal_forms, evaluate_at_peak
from hopfline.normal_forms.simple import compute_simple_forms
from hopfline.normal_forms.unfolding import PredictedState, compute_unfolding, predict_states
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint
from hopfline.spectra.wavenumber_grid import estimate_typical_wavenumber, with_wavenumbers
from hopfline.steady_states.base import compute_base_scales
from hopfline.workflows.verification import forecast
from hopfline.workflows.verification.boxes import BoxFactory
from hopfline.workflows.verification.claims import find_curve_sides, iterate_region_claims
from hopfline.workflows.verification.escape import EscapeTrial
from hopfline.workflows.verification.normal_form_trial import NormalFormTrial
from hopfline.workflows.verification.selection import HEXAGON_WAVENUMBERS, PatternTrial, WaveTrial, predict_patterns
from hopfline.workflows.verification.trial import Box, Trial, offset_parameters

Item = TypeVar("Item")

# This and the next three limits bound the total work.
_MAX_STABLE_REGIONS = 16
_MAX_UNSTABLE_REGIONS = 10
_MAX_SEGMENTS = 16
_MAX_POINTS = 6
# Each segment is crossed at up to three vertices, while the total stays within this.
_MAX_TOTAL_CROSSINGS = 10
# The maximum distance of a run from its curve or point, as a fraction of the window.
_MAX_DISTANCE = 0.01
# A position closer to an outline may lie on the other side of the exact curve.
_MIN_OUTLINE_DISTANCE = 3e-4
# A generous bound on the relative error of a run's frequency.
_FREQUENCY_ERROR = 1e-5
# A generous bound on the relative error of a stored parameter point.
_PARAMETER_ERROR = 1e-7
# A wavenumber below this fraction of the typical one represents the long-wave limit.
_LONG_WAVE_FRACTION = 1e-3


class _BoundarySegment(NamedTuple):
    """A part of the stability boundary between two vertices of a curve, with no special point inside."""

    curve: Branch
    first: int
    last: int

    def __str__(self) -> str:
        names = dict(self.curve.nodes)
        ends = (names.get(vertex, f"vertex {vertex}") for vertex in (self.first, self.last))
        return f"curve {self.curve.id} from {' to '.join(ends)}"


class _Onset(NamedTuple):
    """A critical equilibrium with its normal form, and a direction in which to offset the parameters."""

    at: dict[str, float]
    state: Floats
    form: NormalForm
    direction: dict[str, float]


class DiagramPlan:
    """`trials` to run, and what remains `untested`. Regions whose subjects are in `suspects` come first."""

    def __init__(self, diagram: Diagram, suspects: Collection[str] = ()) -> None:
        self.diagram, self.window, self.lookup = diagram, diagram.window, diagram.lookup
        self.domain = self.window.domain
        self.boxes = BoxFactory(self.window, diagram.highest_mode, diagram.max_modes)
        self.untested: list[str] = []
        self.trials: list[Trial] = [*self._plan_regions(suspects), *self._plan_boundary(), *self._plan_points()]
        if self.domain.has_continuous_spectrum:
            self.untested.append("the stored numbers were not computed again, and runs hold only the fastest wave")

    def _truncate(self, items: Sequence[Item], max_count: int, names: Sequence[str]) -> Sequence[Item]:
        if len(items) > max_count:
            self.untested.append(f"{', '.join(names[max_count:])}: left out to bound the work")
        return items[:max_count]

    def _plan_regions(self, suspects: Collection[str]) -> Iterator[Trial]:
        regions, polygons = self.diagram.regions, self.lookup.tree.geometries
        self.untested += [f"region {region.id}: {region.summary}" for region in regions if not region.states]
        claims = []
        for claim in iterate_region_claims(self.diagram):
            if claim.state.roots is None:
                self.untested.append(f"{claim.subject}: {claim.summary}")
            else:
                claims.append(claim)
        shapes = polygons[[claim.region_index for claim in claims]]
        ranked = sorted(range(len(claims)), key=lambda i: (claims[i].subject not in suspects, -shapes[i].area))
        stable = [i for i in ranked if claims[i].state.stable]
        unstable = [i for i in ranked if not claims[i].state.stable]
        suspected = [i for i in unstable if claims[i].subject in suspects]
        adjacent = [i for i in unstable if shapely.dwithin(shapes[stable], shapes[i], 1e-9).any()]
        remaining = unstable[: 2 * _MAX_UNSTABLE_REGIONS : 2] + unstable
        preferred = suspected + adjacent[: _MAX_UNSTABLE_REGIONS - 3] + remaining
        selected = list(dict.fromkeys(preferred))[:_MAX_UNSTABLE_REGIONS]
        if len(selected) < len(unstable):
            noun = "regions" if len(claims) <= len(regions) else "equilibria of the regions"
            action = "not simulated" if self.domain.has_continuous_spectrum else "recounted, but not simulated"
            self.untested.append(f"{len(unstable) - len(selected)} of the {len(unstable)} unstable {noun}: {action}")
        names = [claims[i].subject for i in stable]
        for i in (*sorted(self._truncate(stable, _MAX_STABLE_REGIONS, names)), *sorted(selected)):
            subject, region_index, state = claims[i]
            yield self.boxes.build_growth_trial(subject, regions[region_index].sample, state)

    def _plan_boundary(self) -> Iterator[Trial]:
        segments = [segment for curve in self.diagram.curves for segment in _split_boundary(curve)]
        longest = sorted(segments, key=lambda segment: -self._compute_arclengths(segment)[-1])
        selected = self._truncate(longest, _MAX_SEGMENTS, [str(segment) for segment in longest])
        crossings = min(3, max(1, _MAX_TOTAL_CROSSINGS // max(1, len(selected))))
        for segment in filter(selected.__contains__, segments):
            vertices = self._select_vertices(segment, crossings)
            trials = [trial for vertex in vertices for trial in self._plan_crossing(segment.curve, vertex)]
            if not trials and self._has_degenerate_modes(segment.curve):
                self.untested.append(f"{segment}: several modes cross together, and no small state is predicted")
            elif not trials:
                self.untested.append(f"{segment}: too short, or the regions beside it too thin, for runs on both sides")
            yield from trials

    def _select_vertices(self, segment: _BoundarySegment, count: int) -> list[int]:
        """Return evenly spaced interior vertices. A single chord has none, but may end on the window's edge."""
        curve, first, last = segment
        if last == first + 1:
            ends = zip((0, len(curve.x) - 1), curve.ends, strict=True)
            return [vertex for vertex, reason in ends if vertex in (first, last) and reason == Termination.EDGE]
        lengths = self._compute_arclengths(segment)
        targets = lengths[-1] * np.arange(1, count + 1) / (count + 1)
        return (np.unique(np.abs(lengths[1:-1, None] - targets).argmin(axis=0)) + first + 1).tolist()

    def _compute_arclengths(self, segment: _BoundarySegment) -> Floats:
        return compute_arclengths(self.window.to_positions(segment.curve.vertices[segment.first : segment.last + 1]))

    def _plan_crossing(self, curve: Branch, vertex: int) -> Iterator[Trial]:
        # On an edge of the window, the curve is crossed along that edge.
        is_free = np.abs(self.window.to_positions(curve.vertices[vertex]) - 0.5) < 0.5 - _MIN_OUTLINE_DISTANCE
        spans = self.window.compute_local_spans(curve.vertices[vertex])
        slope = curve.linear[vertex].real * spans * is_free
        is_fold = curve.kind == "steady" and not curve.jump[min(vertex, len(curve.jump) - 1)]
        is_simple = not (is_fold or curve.kind == "corner" or self._is_long_wave_limit(curve, vertex))
        is_simple, is_directed = is_simple and 0 < slope @ slope < math.inf, self.domain.symmetry.is_directed(1)
        if (is_directed or not is_simple) and is_free.all() and 0 < vertex < len(curve.jump):
            yield from self._plan_both_sides(curve, vertex)
        if not is_simple or (is_directed and not curve.mode):
            return
        at = dict(zip(self.window.names, curve.vertices[vertex].tolist(), strict=True))
        form, unit_growth = self._build_normal_form(curve, vertex, at), spans * slope / (slope @ slope)
        stable, unstable = (
            _Onset(at, curve.equilibrium[vertex], form, dict(zip(at, direction.tolist(), strict=True)))
            for direction in (-unit_growth, unit_growth)
        )
        has_competition = form.has_competing_states and form.case not in (None, "subcritical")
        has_selection = form.case == "supercritical" if is_directed else has_competition
        has_cosine = not is_directed and not self._has_degenerate_modes(curve)
        yield from self._plan_side(f"curve {curve.id}, stable side", stable) if has_cosine else ()
        yield from self._plan_selection(f"curve {curve.id}", unstable) if has_selection else ()
        yield from self._plan_side(f"curve {curve.id}, unstable side", unstable) if has_cosine else ()

    def _plan_side(self, subject: str, onset: _Onset) -> Iterator[Trial]:
        form = self._restrict_form(onset.form, onset.at)
        if (states := predict_states(form, onset.direction)) is None:
            yield from self._plan_forecast(subject, onset, None)
            return
        yield from self._plan_states(subject, onset, states)
        if any(state.stable for state in states) and not states[-1].stable:
            prediction = forecast.predict_departure(form, onset.direction, 1.15)
            yield from self._plan_forecast(f"{subject}, past the threshold", onset, prediction)

    def _plan_states(self, subject: str, onset: _Onset, states: Sequence[PredictedState]) -> Iterator[Trial]:
        """Yield a trial of convergence to each stable one of `states`, or else one of departure."""
        form = self._restrict_form(onset.form, onset.at)
        forecasts = [forecast.predict_convergence(form, onset.direction, state) for state in states if state.stable]
        for prediction in forecasts or [forecast.predict_departure(form, onset.direction, 0.15)]:
            yield from self._plan_forecast(subject, onset, prediction)

    def _restrict_form(self, form: NormalForm, at: dict[str, float]) -> NormalForm:
        return form.restrict_to_cosines(self.boxes.build_box(at, max(form.wavenumbers, default=0.0))[1])

    def _is_long_wave_limit(self, curve: Branch, vertex: int) -> bool:
        """Return whether the longest waves grow first. No box holds them, and their rates are rounding error."""
        if not (self.domain.has_continuous_spectrum and curve.mode and curve.wavenumber is not None):
            return False
        values = self.window.expand_coordinates(curve.vertices[[vertex]])
        typical = estimate_typical_wavenumber(self.window.equations, values, curve.equilibrium[[vertex]])
        return bool(abs(curve.wavenumber[vertex]) < _LONG_WAVE_FRACTION * typical)

    def _has_degenerate_modes(self, curve: Branch) -> bool:
        return len(self.domain.list_equivalent_labels(curve.mode)) > 1

    def _plan_selection(self, subject: str, onset: _Onset) -> Iterator[Trial]:
        """Yield trials of which state is selected at a root that symmetry repeats. The offset gives it unit growth."""
        (at, state, form, direction), wavenumber = onset, onset.form.wavenumbers[0]
        if form.omegas[0]:
            subject += ", its wave" if form.symmetry.is_directed(form.modes[0]) else ", two waves"
            yield WaveTrial(subject, *onset, self._compute_max_distance(onset), box=Box((abs(wavenumber),), True))
            return
        for pattern in predict_patterns(form, compute_base_scales(self.diagram.model, state)):
            name, box = f"{subject}, {pattern.name}", Box(tuple(wavenumber * HEXAGON_WAVENUMBERS))
            if 0 < pattern.rate < self._compute_max_distance(onset, 1.0):
                shifted = offset_parameters(at, direction, pattern.rate)
                yield PatternTrial(name, shifted, at, state, form, pattern, box=box)
            else:
                self.untested.append(f"{name}: they are predicted only outside the window, or at a large amplitude")

    def _build_normal_form(self, curve: Branch, vertex: int, at: dict[str, float]) -> NormalForm:
        """Return the stored coefficients of a vertex. The cubic one is nan if a quadratic term dominates."""
        model, cubic = self.window.equations, complex(curve.cubic[vertex])
        if curve.wavenumber is not None and self.domain.has_continuous_spectrum:
            model = with_wavenumbers(model, np.abs(curve.wavenumber[[vertex]]))
        values, states, zero = model.with_parameters(at).values[None], curve.equilibrium[[vertex]], np.zeros(1, int)
        if curve.kind == "steady" and compute_simple_forms(model, values, states, zero, zero, ()).quadratic[0] != 0:
            cubic = complex(math.nan)
        linear, omega = dict(zip(at, curve.linear[vertex].tolist(), strict=True)), float(curve.omega[vertex])
        if curve.wavenumber is not None and curve.mode:
            modes, omegas = np.array([[self.domain.find_mode_index(curve.mode)]]), np.array([[omega]])
            (form,) = compute_normal_forms(model, curve.kind, values, states, modes, omegas, list(at), zero)
            form.cubic[0][0], form.linear[0] = cubic, linear
            return form
        shapes = build_eigenfunctions(model.with_parameters(at), [curve.vector[vertex]])
        return NormalForm(
            kind=curve.kind, modes=[curve.mode], omegas=[omega], linear=[linear], cubic=[[cubic]], constant={},
            vectors=[*map(evaluate_at_peak, shapes)] or [curve.vector[vertex].tolist()], eigenfunctions=shapes,
            coefficients={}, resonant_terms=[], species=model.species, spatial=self.domain.has_modes, unstable=0,
            shape=self.diagram.model.shape,
        )  # fmt: skip

    def _plan_both_sides(self, curve: Branch, vertex: int) -> Iterator[Trial]:
        """Test the curve's equilibria on both sides, where no simple root crosses, as at a fold or a repeated root."""
        sides = find_curve_sides(self.lookup, curve, vertex, _MAX_DISTANCE, _MIN_OUTLINE_DISTANCE)
        if sides is None:
            return
        inside, outside = sides
        yield self.boxes.build_growth_trial(f"curve {curve.id}, stable side", inside.at, inside.states[0])
        subject = f"curve {curve.id}, far side"
        if not outside.states:
            states = inside.states[0].state_vector, curve.equilibrium[vertex], outside.other_stable_states
            yield EscapeTrial(subject, outside.at, inside.at, *states, box=Box((1.0,)))
        elif outside.states[-1].roots is not None:
            yield self.boxes.build_growth_trial(subject, outside.at, outside.states[-1])

    def _plan_points(self) -> Iterator[Trial]:
        generic = []
        for point in self.diagram.points:
            has_two_wavenumbers = self.domain.has_continuous_spectrum and all(point.modes)
            fits_a_box = not self.domain.symmetry.is_directed(1) and not has_two_wavenumbers
            if point.on_boundary and point.unfolding is not None and fits_a_box:
                generic.append(point)
            elif point.on_boundary:
                reason = ", ".join(flag.name for flag in point.form.flags) or point.kind
                self.untested.append(f"point {point.id}: it has no sectors to test ({reason})")
        for point in self._truncate(generic, _MAX_POINTS, [f"point {point.id}" for point in generic]):
            yield from self._plan_sectors(point)

    def _plan_sectors(self, point: BifurcationPoint) -> Iterator[Trial]:
        form = self._restrict_form(point.form, point.at)
        onset = _Onset(point.at, point.state.state_vector, point.form, dict.fromkeys(point.at, 0.0))
        for root in range(2):
            subject = f"point {point.id}, root {root + 1} alone"
            yield from self._plan_forecast(subject, onset, forecast.predict_single_root(form, root))
        for sector in unfolding.sectors if (unfolding := compute_unfolding(form)) else ():
            subject = f"point {point.id}, sector {sector.number}"
            yield from self._plan_states(subject, onset._replace(direction=sector.direction), sector.states)

    def _compute_max_distance(self, onset: _Onset, limit: float = _MAX_DISTANCE) -> float:
        """Return how far a trial can move within the window, outside which the model may be undefined."""
        coordinates = np.array(list(onset.at.values()))
        position = self.window.to_positions(coordinates)
        step = np.array(list(onset.direction.values())) / self.window.compute_local_spans(coordinates)
        margins = np.minimum(limit, 0.9 * np.where(step > 0, 1 - position, position))
        return float((margins[step != 0] / np.abs(step[step != 0])).min(initial=math.inf))

    def _plan_forecast(self, subject: str, onset: _Onset, prediction: forecast.Forecast | None) -> Iterator[Trial]:
        if not (distance := self._compute_max_distance(onset)) > 0:
            self.untested.append(f"{subject}: outside the window")
            return
        wavenumber, coordinates = max(onset.form.wavenumbers, default=0.0), np.array(list(onset.at.values()))
        box, domain = self.boxes.build_box(onset.at, wavenumber)
        boxed = onset._replace(form=onset.form.restrict_to_cosines(domain))
        count = self.boxes.count_modes(domain, wavenumber)
        slopes = np.abs([list(row.values()) for row in onset.form.linear])
        sizes = np.abs(np.where(self.window.logarithmic, coordinates, self.window.high))
        sizes = np.maximum(sizes, self.window.compute_local_spans(coordinates))
        error = _FREQUENCY_ERROR * max(onset.form.omegas) + _PARAMETER_ERROR * float((slopes @ sizes).max())
        yield NormalFormTrial(subject, *boxed, distance, onset.form, prediction, count, error, box=box)


def _split_boundary(curve: Branch) -> list[_BoundarySegment]:
    changes = np.flatnonzero(np.diff(curve.on_boundary)) + 1
    cuts = sorted({0, len(curve.x) - 1, *changes.tolist(), *(vertex for vertex, _ in curve.nodes)})
    return [_BoundarySegment(curve, *ends) for ends in itertools.pairwise(cuts) if curve.on_boundary[ends[0]]]

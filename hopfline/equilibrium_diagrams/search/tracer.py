"""Trace each bifurcation curve once, however many seeds lie on it, and derive seeds for related curves."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from hopfline.continuation.chords import compute_arclengths, measure_margins
from hopfline.continuation.termination import Termination
from hopfline.continuation.tolerances import EDGE_INSET
from hopfline.equilibrium_curves import arclength, trimming
from hopfline.equilibrium_curves.bifurcation_problem import W1, ZERO, BifurcationProblem
from hopfline.equilibrium_curves.root_counter import (
    RootCounter,
    SeedCandidates,
    build_candidates,
    build_curve_limit_error,
)
from hopfline.equilibrium_curves.seeds import CurveSeeds, are_degenerate, find_corners, find_seeds, translate_by_period
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.terminal_points import TerminalPoint, locate_terminal_points
from hopfline.equilibrium_diagrams.search.sheets import Sheets
from hopfline.numerics.arrays import Bools, Floats, Ints, concatenate_tables
from hopfline.runtime import limits
from hopfline.runtime.display import Progress

# The number of points of a Hopf curve that seed the next curve of its delay family.
_TRANSLATED_POINT_COUNT = 8
# A new curve is compared with this many traced curves, those with the nearest endpoints.
_MAX_COMPARED_CURVES = 3
# Endpoints within this distance may belong to the same curve.
_SAME_ENDPOINT_TOLERANCE = 1e-3
# The asinh frequency of the seed for a Hopf curve at a Bogdanov-Takens point, just above TAKENS_W.
_TAKENS_SEED_W = 2e-3
# A piece of a curve is on a sheet if one of this many vertices is.
_TESTED_VERTEX_COUNT = 7
# The search radius for a corner, around a link that crosses it or a point where continuation stopped.
_CORNER_SEARCH_RADIUS = 0.2


class CurveTracer:
    """`is_boundary_only(source)` is whether only the stability boundary of that sheet is required."""

    def __init__(
        self, counter: RootCounter, sheets: Sheets, progress: Progress, is_boundary_only: Callable[[int], Bools]
    ) -> None:
        self._is_boundary_only = is_boundary_only
        self.solver, self.tracker, self.sheets, self.progress = counter.solver, sheets.tracker, sheets, progress
        self.counter, self.partly_ill_posed = counter, False
        self.paths: list[SolutionCurve] = []
        self.terminals: list[TerminalPoint] = []
        self.untraceable: list[SolutionCurve] = []
        # Untrimmed curves by (kind, mode), including the pieces with negative densities.
        self._traced: defaultdict[tuple[int, int], list[SolutionCurve]] = defaultdict(list)

    def trace_candidates(self, candidates: SeedCandidates) -> bool:
        """Trace every new curve that `candidates` lead to. Return whether there was one."""
        path_count = len(self.paths)
        while len(candidates.modes):
            first = len(self.paths)
            self._trace_seeds(self._convert_invasion_seeds(find_seeds(self.solver, candidates)))
            candidates = self._find_related_candidates(self.paths[first:])
        return len(self.paths) > path_count

    def trace_corners(self, points: Floats, fixed: Ints) -> bool:
        """Trace the corners of abs, min and max near `points`. Return whether a curve was new."""
        path_count = len(self.paths)
        if self.solver.switch_count:
            self._trace_seeds(find_corners(self.solver, points, fixed, _CORNER_SEARCH_RADIUS)[1])
        return len(self.paths) > path_count

    def _convert_invasion_seeds(self, seeds: CurveSeeds) -> CurveSeeds:
        """A branch point at which species vanish is a regular solution of the equations without them."""
        rows = np.flatnonzero(seeds.problems.branching)
        if not len(rows):
            return seeds
        points, fixed = self.tracker.fix_vanished_species(seeds.solutions.points[rows], seeds.problems.fixed[rows])
        invaded = fixed != seeds.problems.fixed[rows]
        rows, points, problems = rows[invaded], points[invaded], self.solver.build_problems(ZERO, fixed[invaded])
        solutions = self.solver.find_nearest_solutions(problems, points)
        same = solutions.is_near(points, _SAME_ENDPOINT_TOLERANCE)
        same[same] = ~are_degenerate(self.solver, problems.take(same), solutions.points[same])
        others = seeds.take(np.setdiff1d(np.arange(seeds.size), rows[same]))
        return concatenate_tables(others, CurveSeeds(problems, solutions).take(same))

    def _trace_seeds(self, seeds: CurveSeeds) -> None:
        # Simple roots and regular equations go first, and seeds well inside the window, where the model is defined.
        margins = measure_margins(seeds.solutions.points)
        seeds = seeds.take(np.lexsort((-margins, seeds.problems.branching, seeds.problems.first.multiplicity)))
        roots = seeds.problems.first
        groups = sorted(set(zip(roots.kind.tolist(), roots.mode.tolist(), strict=True)))
        for group_index, (kind, mode) in enumerate(groups):
            self.progress("Tracing curves", group_index, len(groups))
            group = seeds.take((roots.kind == kind) & (roots.mode == mode))
            traced = self._traced[kind, mode]
            for path in traced:
                group = _drop_seeds_on_curve(path, group)
            while (group := self._skip_seeds_off_sheets(group)).size:
                problem, seed = group.problems.get_row(0), group.solutions.take(slice(1))
                group = group.take(slice(1, None))
                path = SolutionCurve(self.solver, problem, *self.solver.trace_curve(problem, seed))
                is_short = np.ptp(path.points, axis=0).max() < arclength.OPTIONS.max_step
                if is_short and set(path.terminations) == {Termination.STALLED}:
                    self.untraceable.append(path)
                elif len(path.points) > 1:
                    group = _drop_seeds_on_curve(path, group)
                    self._add_curve(path, seed.points, traced)

    def _skip_seeds_off_sheets(self, seeds: CurveSeeds) -> CurveSeeds:
        """Drop seeds until the first is on a known sheet. Its curve then removes most others without a test."""
        count = 1
        while seeds.size and self.sheets.has_free_species:
            tested = seeds.take(slice(count))
            on_sheet = np.flatnonzero(self._find_sources(tested.problems, tested.solutions.points) >= 0)
            if len(on_sheet):
                return seeds.take(slice(on_sheet[0], None))
            seeds, count = seeds.take(slice(count, None)), 4 * count
        return seeds

    def _find_sources(self, problems: BifurcationProblem, points: Floats) -> Ints:
        """For each solution of problems with one kind of root, a known equilibrium of its sheet, or -1."""
        equilibria = self.tracker.decode_equilibria(points, problems.fixed)
        if not np.any(problems.first.is_steady | problems.first.is_corner):
            return self.sheets.find_sources(equilibria)
        # The equations of a fold also hold near vanished densities at which the model is undefined.
        defined = self.solver.is_defined(self.tracker.zero_small_species(points))
        return np.where(defined, self.sheets.find_border_sources(equilibria, problems.branching), -1)

    def _add_curve(self, path: SolutionCurve, seed: Floats, traced: list[SolutionCurve]) -> None:
        if sum(map(len, self._traced.values())) >= limits.MAX_CURVES:
            raise build_curve_limit_error()
        if _is_duplicate(path, traced):
            return
        traced.append(path)
        if path.root.is_repeated and not self._has_repeated_root(path):
            return
        if measure_margins(path.points).max() < EDGE_INSET / 2 and not _is_edge_bifurcation(path):
            return
        pieces = trimming.trim_to_signs(path, self.tracker.densities)
        pieces = [part for piece in pieces for part in trimming.trim_to_period(piece, self.tracker)]
        if self.partly_ill_posed and not path.is_border:
            pieces = [part for piece in pieces for part in trimming.trim_to_well_posed(piece, self.counter)]
        for piece in pieces:
            piece.source = self._find_piece_source(piece, seed if len(pieces) == 1 else seed[:0])
            if piece.source >= 0:
                is_trimmed = self._is_boundary_only(piece.source) and not piece.is_border
                self.paths += trimming.trim_to_stability_boundary(piece, self.counter) if is_trimmed else [piece]

    def _find_piece_source(self, piece: SolutionCurve, seed: Floats) -> int:
        """Beyond negative densities, a curve may return on a sheet that is out of scope."""
        if self.sheets.known.size == 1:
            return 0
        vertices = np.linspace(0, len(piece.points) - 1, _TESTED_VERTEX_COUNT + 2).astype(int)[1:-1]
        points = np.vstack([piece.points[vertices], seed])
        sources = self._find_sources(piece.problem.broadcast(len(points)), points)
        return int(min(sources[sources >= 0], key=lambda source: self.sheets.numbers[source], default=-1))

    def _has_repeated_root(self, path: SolutionCurve) -> bool:
        """The equations of a repeated root also hold near the poles of det / det', where there is no root."""
        rows = self.solver.solve_points(path.problem, path.points, path.vertices.tangents)
        return bool(np.rint(np.median(rows.properties["multiplicity"])) > 1)

    def _find_related_candidates(self, paths: list[SolutionCurve]) -> SeedCandidates:
        """Return candidates for the curves that `paths` end on, that start on them, and their delay translates."""
        candidates = [build_candidates(np.empty((0, self.solver.size)), 0, 0)]
        uniform, samples = self.solver.window.domain.uniform_mode, []
        for path in paths:
            fixed = path.problem.fixed
            if path.root.is_corner:
                continue
            if path.root.is_steady:
                candidates.append(build_candidates(path.get_endpoints(Termination.EQUILIBRIUM_ENDS), uniform, fixed))
            for terminal in locate_terminal_points(path, self.tracker):
                self.terminals.append(terminal)
                starts = np.tile(terminal.point, (2, 1))
                starts[:, W1] = 0.0, _TAKENS_SEED_W
                if terminal.is_takens:
                    candidates.append(build_candidates(starts, path.root.mode, fixed))
                else:
                    candidates.append(build_candidates(starts[:1], uniform, fixed))
            if path.root.is_hopf and not self._is_boundary_only(path.source):
                vertices = np.linspace(0, len(path.points) - 1, _TRANSLATED_POINT_COUNT).astype(int)
                samples.append(build_candidates(path.points[vertices], path.root.mode, fixed))
        if samples:
            candidates.append(translate_by_period(self.solver, concatenate_tables(*samples)))
        return concatenate_tables(*candidates)


def _is_duplicate(path: SolutionCurve, traced: list[SolutionCurve]) -> bool:
    """A seed just beyond the end of a traced curve leads back onto it.

    One endpoint may differ, since rounding decides where a curve stalls or touches the window's edge.
    """
    ends = np.array([other.points[[0, -1]] for other in traced]).reshape(-1, 2, 1, path.points.shape[1])
    gaps = np.abs(ends - path.points[[0, -1]])
    alike = np.array([other.terminations for other in traced], dtype=str).reshape(-1, 2, 1) == path.terminations
    same = gaps.max(axis=3) < _SAME_ENDPOINT_TOLERANCE
    meets = (same | alike).any(axis=2).all(axis=1) & same.any(axis=(1, 2))
    closest = gaps.sum(axis=3).min(axis=2).sum(axis=1).argsort()[:_MAX_COMPARED_CURVES]
    lengths = compute_arclengths(path.points)[1:]
    middle = path.points[[np.searchsorted(lengths, lengths[-1] / 2)]]
    return any(not np.isnan(traced[index].locate_points(middle)[0]) for index in closest[meets[closest]])


def _drop_seeds_on_curve(path: SolutionCurve, seeds: CurveSeeds) -> CurveSeeds:
    return seeds.take(np.isnan(path.locate_points(seeds.solutions.points))) if seeds.size else seeds


def _is_edge_bifurcation(path: SolutionCurve) -> bool:
    """Return whether a curve along an edge is a bifurcation, not a degeneracy where a rate or a length is zero."""
    at_zero = path.solver.window.is_at_zero_edge(path.points).all()
    is_long = set(path.terminations) == {Termination.EDGE} and np.ptp(path.points[:, :2], axis=0).max() > EDGE_INSET
    return bool(is_long and (path.root.is_hopf or not at_zero))

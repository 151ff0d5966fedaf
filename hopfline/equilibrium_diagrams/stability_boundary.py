"""The stability boundary of the sheets whose other curves are omitted.

The search keeps the curve segments near a stable region. This module checks the outlines of those regions, and trims
the curves to the segments that lie on them.
"""

import itertools

import numpy as np
import shapely

from hopfline.continuation.chords import compute_arclengths
from hopfline.equilibrium_curves.bifurcation_problem import stack_problems
from hopfline.equilibrium_curves.solution_curve import SolutionCurve
from hopfline.equilibrium_curves.trimming import select_boundary_pieces
from hopfline.equilibrium_diagrams.named_points import count_other_unstable_roots
from hopfline.equilibrium_diagrams.regions import Faces
from hopfline.equilibrium_diagrams.search.codim2_points import Codim2Points
from hopfline.equilibrium_diagrams.search.curve_search import CurveSearch
from hopfline.numerics.arrays import Bools

# An outline is checked this far inside, which is twice the error of its chords.
_OUTLINE_INSET = 1e-4


def check_stable_outlines(faces: Faces) -> bool:
    """Count roots along the inside of each stable face, and trace any curve that crosses it. Return whether one did."""
    search, layers = faces.search, faces.layers
    rows = np.unique(layers.rows[search.are_boundary_only(layers.sources) & (faces.root_counts.totals == 0)])
    insets = shapely.get_parts(shapely.buffer(faces.polygons[rows], -_OUTLINE_INSET, join_style="mitre"))
    positions, rings = shapely.get_coordinates(shapely.get_rings(insets), return_index=True)
    starts = np.flatnonzero(np.diff(rings) == 0)
    return len(starts) > 0 and search.check_links(positions, np.column_stack([starts, starts + 1]))


def find_boundary_segments(
    search: CurveSearch, paths: list[SolutionCurve], codim2_points: Codim2Points, traced_modes_only: bool = False
) -> list[Bools]:
    """Return, for each curve and segment, whether the curve's equilibrium is stable on one side.

    That changes only at `codim2_points`, which are vertices, so the roots are counted once between each two. With
    `traced_modes_only`, higher modes are ignored, so that the outline is closed where they can be unstable.
    """
    if not paths:
        return []
    segment_counts, midpoints = [], []
    for path in paths:
        nodes = np.unique(np.rint([0, *codim2_points.locate_on(path)[1], len(path.points) - 1]).astype(int))
        lengths = compute_arclengths(path.points)
        positions = np.interp((lengths[nodes[:-1]] + lengths[nodes[1:]]) / 2, lengths, np.arange(len(lengths)))
        segment_counts.append(np.diff(nodes))
        midpoints.append(path.solve_at(positions).points)
    sizes, points = list(map(len, midpoints)), np.vstack(midpoints)
    roots = stack_problems([path.problem for path in paths]).first.take(np.repeat(np.arange(len(paths)), sizes))
    on_boundary = ~search.counter.test_instability(points, roots.mode)[0]
    rows = np.flatnonzero(on_boundary)
    unstable = count_other_unstable_roots(search.counter, points[rows], roots.is_repeated[rows], traced_modes_only)
    on_boundary[rows] = unstable == 0
    return list(map(np.repeat, np.split(on_boundary, np.cumsum(sizes)[:-1]), segment_counts))


def is_trimmed(search: CurveSearch, path: SolutionCurve) -> bool:
    """Return whether `path` is trimmed to the boundary. A steady curve or a corner is not, as a sheet may end there."""
    return bool(search.are_boundary_only(path.source) and not path.is_border)


def trim_curves(search: CurveSearch, codim2_points: Codim2Points) -> Codim2Points:
    """Trim the curves of boundary-only sheets to the stability boundary. Return the points that remain on them."""
    paths = search.tracer.paths
    counts_before = codim2_points.count_curves(paths)
    trimmed = [path for path in paths if is_trimmed(search, path)]
    on_boundary = find_boundary_segments(search, trimmed, codim2_points, traced_modes_only=True)
    segments = map(select_boundary_pieces, trimmed, on_boundary)
    paths[:] = [path for path in paths if path not in trimmed] + list(itertools.chain(*segments))
    counts = codim2_points.count_curves(paths)
    return codim2_points.take((counts == counts_before) | (counts > codim2_points.problems.second.exists))

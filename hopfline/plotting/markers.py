"""Marker layers for bifurcation points and verification cases."""

from collections.abc import Sequence

from hopfline.diagrams.verification import CONFIRMED, CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.numerics.arrays import Floats
from hopfline.plotting import style
from hopfline.plotting.layers import Label, Markers
from hopfline.results.point import BifurcationPoint

# With more points in a figure, full-size markers would bury the curves.
MAX_LARGE_MARKERS = 14
_POINT_SYMBOLS = {
    "hopf": "o", "turing": "s", "steady": "^", "double-hopf": "o", "turing-hopf": "D", "turing-turing": "s",
    "double-zero": "s", "corner": "X", "fold": "^", "branch-point": "D", "period-doubling": "v", "torus": "p",
    "zero-hopf": "p", "bogdanov-takens": "*", "generalized-hopf": "v", "degenerate-turing": "<", "cusp": "^",
}  # fmt: skip
# Symbol, colour, size, edge width and zorder. A contradiction must be visible among the markers around a point.
_VERDICT_STYLES = {
    CONFIRMED: ("+", "#00694C", 6, 1.1, 5.5),
    INCONCLUSIVE: ("1", "#555555", 6, 1.1, 5.5),
    CONTRADICTED: ("x", style.WARNING_COLOUR, 9, 2.2, 8.5),
}


def get_point_symbol(kind: str) -> str:
    return _POINT_SYMBOLS.get(kind, "h")


def build_point_markers(
    points: Sequence[BifurcationPoint], positions: Floats, tooltips: Sequence[str], boundary_only: bool
) -> tuple[list[Markers], dict[str, Markers]]:
    """Return a marker for each point, filled if it is on the stability boundary, and their legend.

    With `boundary_only`, the other markers appear only in the chart.
    """
    is_sparse = sum(point.on_boundary or not boundary_only for point in points) <= MAX_LARGE_MARKERS
    markers, legend = [], dict[str, Markers]()
    for point, position, tooltip in zip(points, positions, tooltips, strict=True):
        symbol = get_point_symbol(point.kind)
        marker = Markers(
            id=point.id,
            group="boundary points" if point.on_boundary else "other points",
            positions=position[None],
            tooltips=[f"Point {point.id}: {tooltip}"],
            symbol=symbol,
            size=(6.5 if point.on_boundary and is_sparse else 4.5) * (1.5 if symbol == "*" else 1),
            colour="black" if point.on_boundary else "white",
            edge_colour="white" if point.on_boundary else "black",
            edge_width=0.8,
            zorder=6 + point.on_boundary,
            is_chart_only=boundary_only and not point.on_boundary,
        )
        markers.append(marker)
        if not marker.is_chart_only:
            legend.setdefault(style.format_kind(point.kind), marker)
    return markers, legend


def build_point_label(point: BifurcationPoint, marker: Markers, suffix: str = "", allow_leader: bool = False) -> Label:
    """A point on the stability boundary may always have a leader line, and is labelled in the chart too."""
    group, allow_leader = (marker.group, True) if point.on_boundary else ("", allow_leader)
    return Label(
        text=point.id + suffix, anchor="point", geometry=[marker.positions], group=group, allow_leader=allow_leader
    )


def build_verdict_markers(cases: Sequence[VerificationCase], positions: Floats) -> list[Markers]:
    """Return a layer for each verdict that occurs, which is its `id`."""
    tooltips = [
        f"Case {case.id}, {case.verdict}: {case.subject}\npredicted: {case.predicted}\nobserved: {case.observed}"
        for case in cases
    ]
    return [
        Markers(
            id=verdict,
            group=verdict,
            positions=positions[rows],
            tooltips=[tooltips[row] for row in rows],
            symbol=symbol,
            size=size,
            edge_colour=colour,
            edge_width=edge_width,
            zorder=zorder,
        )
        for verdict, (symbol, colour, size, edge_width, zorder) in _VERDICT_STYLES.items()
        if (rows := [row for row, case in enumerate(cases) if case.verdict == verdict])
    ]

"""Normal forms along the stability boundary of the line or the plane, and at its points."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely

from hopfline.continuation.chords import compute_arclengths
from hopfline.continuation.termination import Termination
from hopfline.continuation.window import Window
from hopfline.diagrams.unbounded.critical_waves import BoundaryVertices, CriticalWaveSolver
from hopfline.equilibrium_diagrams.criticality import find_sign_changes, locate_zeros
from hopfline.normal_forms.grouping import compute_signed_wavenumbers
from hopfline.normal_forms.points import compute_normal_forms
from hopfline.normal_forms.simple import SimpleForms, compute_simple_forms
from hopfline.numerics.arrays import Floats, Ints
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint, build_equilibrium_point
from hopfline.spectra.wavenumber_grid import with_wavenumbers

_CRITICALITY_CHANGE_KINDS = {"hopf": "generalized-hopf", "turing": "degenerate-turing"}
_KIND_BY_HOPF_COUNT = {0: "turing-turing", 1: "turing-hopf", 2: "double-hopf"}
_VERTEX_FIELDS = ("omega", "vector", "linear", "cubic", "wavenumber")


class BoundaryPiece(NamedTuple):
    """A boundary arc between its joints. Each end has a point name or "", and no reason if the curve continues."""

    source: Branch
    vertices: BoundaryVertices
    names: tuple[str, str]
    ends: tuple[Termination | None, Termination | None]


@dataclass
class BoundaryForms:
    """Computes normal forms, and appends new points to `points`."""

    window: Window
    solver: CriticalWaveSolver
    points: list[BifurcationPoint]

    def add_point(self, pair: BoundaryVertices, kind: str = "") -> str:
        window, omegas = self.window, np.abs(pair.roots.imag)
        order, model = np.lexsort((pair.wavenumbers, omegas == 0)), with_wavenumbers(window.equations, pair.wavenumbers)
        modes = np.searchsorted(model.layout, pair.wavenumbers[order])
        kind = kind or _KIND_BY_HOPF_COUNT[int(np.count_nonzero(omegas))]
        values, state = window.to_parameters(pair.positions[:1]), pair.states[:1]
        (form,) = compute_normal_forms(
            model, kind, values, state, modes[None], omegas[None, order], window.names, np.zeros(1, int)
        )
        point_id, at = f"P{len(self.points) + 1}", window.to_parameter_point(pair.positions[0])
        self.points.append(build_equilibrium_point(point_id, window.model, at, state[0], form, on_boundary=True))
        return self.points[-1].id

    def _compute_forms(self, kind: str, vertices: BoundaryVertices) -> tuple[Floats, SimpleForms]:
        """Return the exact frequency and the coefficients of each vertex."""
        window, (positions, states, wavenumbers, roots) = self.window, vertices
        model, values = with_wavenumbers(window.equations, wavenumbers), window.to_parameters(positions)
        roots = self.solver.build_dispersion(positions, states).find_roots(wavenumbers, roots)
        omega, modes = np.abs(roots.imag) * (kind == "hopf"), np.searchsorted(model.layout, wavenumbers)
        return omega, compute_simple_forms(model, values, states, modes, omega, window.names)

    def _insert_criticality_changes(self, kind: str, arc: BoundaryVertices) -> tuple[BoundaryVertices, dict[int, str]]:
        """Return `arc` with a vertex added at each change of criticality, and the point names of those vertices."""

        def project(indices: Floats) -> BoundaryVertices:
            return self.solver.project_to_boundary(arc.interpolate(indices))[0]

        def evaluate(_: Ints, indices: Floats) -> Floats:
            return self._compute_forms(kind, project(indices))[1].test_function

        values = self._compute_forms(kind, arc)[1].test_function
        pairs = find_sign_changes(values)
        vertices, names = arc, dict[int, str]()
        for index in locate_zeros(evaluate, pairs, values[pairs])[0]:
            zero, row = project(np.array([index])), int(index) + len(names) + 1
            if not self.window.is_at_zero_edge(zero.positions)[0]:
                zero = zero._replace(roots=1j * self._compute_forms(kind, zero)[0])
                vertices = vertices.take(slice(row)).join(zero, vertices.take(slice(row, None)))
                names[row] = self.add_point(zero, _CRITICALITY_CHANGE_KINDS[kind])
        return vertices, names

    def build_curve(self, piece: BoundaryPiece) -> Branch:
        window, source = self.window, piece.source
        vertices, names = self._insert_criticality_changes(source.kind, piece.vertices)
        (positions, states, wavenumbers, _), (omega, forms) = vertices, self._compute_forms(source.kind, vertices)
        count, values = len(positions), window.to_parameters(positions)
        signed = compute_signed_wavenumbers(window.equations, values, states, np.outer(wavenumbers, [1, 0]), omega)
        assert signed is not None
        x, y = window.to_coordinates(np.clip(positions, 0, 1)).T
        for vertex, inner, end in zip((0, -1), (1, -2), piece.ends, strict=True):
            if end == Termination.REVERSES:
                # A stationary wave has no direction, so it takes that of its neighbour.
                signed[vertex] = np.copysign(signed[vertex], signed[inner])
        first, last = (str(end or Termination.OTHER_WAVE) for end in piece.ends)
        nodes = ((0, piece.names[0]), *names.items(), (count - 1, piece.names[1]))
        # An outline has its stable region on the left.
        jump = np.full(count - 1, -int(np.abs(source.jump).max()))
        return replace(
            source, ends=(first, last), x=x, y=y, nodes=nodes, omega=omega, equilibrium=states, vector=forms.vector,
            linear=forms.linear, cubic=forms.cubic, jump=jump, on_boundary=np.ones(count - 1, bool), wavenumber=signed,
        )  # fmt: skip


class BoundaryTransition(NamedTuple):
    """A steady curve bounds stability from `start` to `position`, where it has this `state` and the point `name`."""

    start: Floats
    position: Floats
    state: Floats
    name: str


def is_steady_or_corner(curve: Branch) -> bool:
    return curve.kind not in ("hopf", "turing")


def insert_transitions(
    window: Window, curve: Branch, transitions: list[BoundaryTransition]
) -> tuple[Branch, dict[int, str]]:
    """Return the curve with a vertex for each transition, and the point names of those vertices."""
    names: dict[int, str] = {}
    for start, position, state, name in transitions:
        positions = window.to_positions(curve.vertices)
        arclengths = compute_arclengths(positions)
        start_length, length = map(shapely.LineString(positions).project, shapely.points([start, position]))
        row = int(np.clip(np.searchsorted(arclengths, length), 1, len(arclengths) - 1))
        fraction = (length - arclengths[row - 1]) / (arclengths[row] - arclengths[row - 1])
        arrays = {key: getattr(curve, key) for key in _VERTEX_FIELDS}
        arrays = {key: np.insert(a, row, a[row - 1] + fraction * (a[row] - a[row - 1]), 0) for key, a in arrays.items()}
        x, y = np.insert(curve.vertices, row, window.to_coordinates(position[None])[0], axis=0).T
        jump, on_boundary = (np.insert(flags, row, flags[row - 1]) for flags in (curve.jump, curve.on_boundary))
        beyond = on_boundary[row:] if start_length < length else on_boundary[:row][::-1]
        beyond[np.cumprod(beyond) > 0] = False
        nodes = tuple((vertex + (vertex >= row), node_name) for vertex, node_name in curve.nodes)
        arrays["equilibrium"] = np.insert(curve.equilibrium, row, state, axis=0)
        curve = replace(curve, x=x, y=y, jump=jump, on_boundary=on_boundary, nodes=nodes, **arrays)
        names = {vertex + (vertex >= row): node_name for vertex, node_name in names.items()} | {row: name}
    return curve, names

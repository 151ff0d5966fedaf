"""Recompute the stored values. Runs cover few parameter points, and no coefficient off the stability boundary.

This shares its code with `trace`, so agreement is no evidence and gives no case. A difference is a contradiction.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.verification import CONTRADICTED, VerificationCase
from hopfline.equilibrium_curves.tracker import create_solver
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.points import compute_normal_forms
from hopfline.normal_forms.simple import compute_simple_forms
from hopfline.numerics.arrays import Bools, Complexes, Ints
from hopfline.results.branch import Branch
from hopfline.results.formatting import describe_roots
from hopfline.results.point import BifurcationPoint
from hopfline.workflows.verification.claims import iterate_region_claims
from hopfline.workflows.verification.trial import build_case

# Allowed difference, relative to a coefficient and to its real part.
_RELATIVE_TOLERANCE = 0.01
# Further allowed difference, relative to the largest coefficient with the same unit.
_ROUNDING_FRACTION = 1e-5


def audit_diagram(diagram: Diagram) -> list[VerificationCase]:
    """Return a contradicted case for each region, curve and point that the stored model does not reproduce."""
    if diagram.window.domain.has_continuous_spectrum:
        return []
    return [*_audit_regions(diagram), *_audit_curves(diagram), *_audit_points(diagram)]


def _audit_regions(diagram: Diagram) -> Iterator[VerificationCase]:
    claims = [claim for claim in iterate_region_claims(diagram) if claim.state.roots is not None]
    if not claims:
        return
    samples, count = [diagram.regions[claim.region_index].sample for claim in claims], diagram.highest_mode + 1
    positions = diagram.window.to_positions(np.array([list(sample.values()) for sample in samples]))
    states = np.array([claim.state.state_vector for claim in claims])
    solver = create_solver(diagram.window, positions[0], states)
    rows, modes = np.divmod(np.arange(len(claims) * count), count)
    recounts = solver.count_roots(solver.encode_points(positions, states), rows, modes).counts.reshape(-1, count)
    for claim, sample, counts in zip(claims, samples, recounts, strict=True):
        recounted = solver.window.domain.label_root_counts({mode: int(n) for mode, n in enumerate(counts) if n})
        if counts.min() >= 0 and recounted != claim.state.roots:
            texts = claim.summary, f"recomputed: {describe_roots('counted', recounted, claim.state.profile is None)}"
            figures = {"unstable roots": (claim.state.unstable, int(counts.sum()))}
            yield build_case(claim.subject, sample, CONTRADICTED, texts, figures)


def _audit_curves(diagram: Diagram) -> Iterator[VerificationCase]:
    for curve in diagram.curves:
        rows = _find_regular_vertices(curve)
        if not len(rows):
            continue
        coordinates, window = curve.vertices[rows], diagram.window
        modes = np.full(len(rows), window.domain.find_mode_index(curve.mode))
        values, states = window.expand_coordinates(coordinates), curve.equilibrium[rows]
        forms = compute_simple_forms(window.equations, values, states, modes, curve.omega[rows], diagram.names)
        spans = window.compute_local_spans(coordinates)
        linear = _find_differences(curve.linear[rows] * spans, forms.linear * spans)
        mismatches = np.hstack([linear, _find_differences(curve.cubic[rows, None], forms.cubic[:, None])])
        if mismatches.any():
            row, column = np.argwhere(mismatches)[mismatches.sum() // 2]
            name = [*(f"linear[{axis}]" for axis in diagram.names), "cubic"][column]
            stored = np.append(curve.linear[rows[row]], curve.cubic[rows[row]])[column]
            recomputed = np.append(forms.linear[row], forms.cubic[row])[column]
            at = dict(zip(diagram.names, coordinates[row].tolist(), strict=True))
            yield _build_mismatch_case(f"curve {curve.id}", at, name, stored, recomputed)
        else:
            yield from _audit_jumps(diagram, curve, rows)


def _audit_jumps(diagram: Diagram, curve: Branch, rows: Ints) -> Iterator[VerificationCase]:
    """Check that the critical root's real part increases towards the side with more unstable roots."""
    coordinates = curve.vertices
    left_normals = np.diff(diagram.window.to_positions(coordinates), axis=0)[rows, ::-1] * [-1, 1]
    slopes = curve.linear[rows].real * diagram.window.compute_local_spans(coordinates[rows])
    normal_slopes = (left_normals * slopes).sum(axis=1)
    is_clear = np.abs(normal_slopes) > 0.9 * np.linalg.norm(left_normals, axis=1) * np.linalg.norm(slopes, axis=1)
    mismatches = rows[is_clear & (normal_slopes * curve.jump[rows] < 0)]
    # Where the curve meets another of its own kind, the slope may turn within one segment.
    if len(mismatches) > 2:
        vertex = mismatches[len(mismatches) // 2]
        at, jump = dict(zip(diagram.names, coordinates[vertex].tolist(), strict=True)), int(curve.jump[vertex])
        texts = f"jump {jump}", f"recomputed: jump {-jump}"
        yield build_case(f"curve {curve.id}", at, CONTRADICTED, texts, {"jump": (jump, -jump)})


def _find_regular_vertices(curve: Branch) -> Ints:
    """Exclude end points, special points and folds, where coefficients may be singular or rounding error."""
    if curve.kind == "corner" or (curve.kind == "steady" and not curve.jump.all()):
        return np.zeros(0, dtype=int)
    return np.setdiff1d(np.arange(len(curve.x)), [vertex for vertex, _ in curve.nodes])


def _audit_points(diagram: Diagram) -> Iterator[VerificationCase]:
    groups: dict[tuple[str, int], list[BifurcationPoint]] = {}
    for point in diagram.points:
        groups.setdefault((point.kind, len(point.modes)), []).append(point)
    for (kind, _), points in groups.items():
        values = diagram.window.expand_coordinates(np.array([list(point.at.values()) for point in points]))
        states = np.array([point.state.state_vector for point in points])
        # The two modes of a square's Turing point are one to the solver.
        distinct = slice(1 if kind == "turing" else None)
        modes = np.array([list(map(diagram.window.domain.find_mode_index, point.modes[distinct])) for point in points])
        omegas = np.array([point.omegas[distinct] for point in points])
        forms = compute_normal_forms(
            diagram.window.equations, kind, values, states, modes, omegas, diagram.names, np.zeros(len(points))
        )
        for point, form in zip(points, forms, strict=True):
            for name, stored, recomputed in itertools.islice(_compare_normal_forms(diagram, point, form), 1):
                yield _build_mismatch_case(f"point {point.id}", point.at, name, stored, recomputed)


def _compare_normal_forms(
    diagram: Diagram, point: BifurcationPoint, recomputed: NormalForm
) -> Iterator[tuple[str, complex, complex]]:
    """Yield the differing coefficients among those that determine the type of `point`."""
    stored, spans = point.form, diagram.window.compute_local_spans(np.array(list(point.at.values())))
    for name in ("quintic", "a2", "b2"):
        old, new = (form.coefficients.get(name, 0j) for form in (stored, recomputed))
        if _find_differences(np.array([[old]]), np.array([[new]])).any():
            yield name, old, new
    if len(stored.cubic) == len(recomputed.cubic) == 2:
        for j, k in np.argwhere(_find_differences(np.array(stored.cubic), np.array(recomputed.cubic), by_column=True)):
            yield f"cubic[{j}][{k}]", stored.cubic[j][k], recomputed.cubic[j][k]
        before, after = (np.array([list(row.values()) for row in form.linear]) for form in (stored, recomputed))
        for j, k in np.argwhere(_find_differences(before * spans, after * spans)):
            yield f"linear[{j}][{diagram.names[k]}]", before[j, k], after[j, k]


def _find_differences(stored: Complexes, recomputed: Complexes, by_column: bool = False) -> Bools:
    """Return where two arrays differ, never where undefined. Each row, or each column, has one unit."""
    rounding = _ROUNDING_FRACTION * np.abs(recomputed).max(axis=0 if by_column else 1, keepdims=True)
    errors, exact = stored - recomputed, np.abs([recomputed, recomputed.real])
    return (np.abs([errors, errors.real]) > _RELATIVE_TOLERANCE * exact + rounding).any(axis=0)


def _build_mismatch_case(subject: str, at: dict[str, float], name: str, old: complex, new: complex) -> VerificationCase:
    figures = {f"Re {name}": (old.real, new.real), f"Im {name}": (old.imag, new.imag)}
    return build_case(subject, at, CONTRADICTED, (f"{name} {old:.4g}", f"recomputed: {name} {new:.4g}"), figures)

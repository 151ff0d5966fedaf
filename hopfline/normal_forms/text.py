"""Plain-text descriptions of a point, and its coefficients in the scaling of the literature."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hopfline.normal_forms.coefficients import get_reference_species
from hopfline.normal_forms.equations import format_equations, round_direction
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.selection import describe_range_validity
from hopfline.normal_forms.unfolding import compute_unfolding
from hopfline.runtime.errors import InputError
from hopfline.space.geometry import Domain


class PaperScaling(NamedTuple):
    """`k1[j][p]` is T Re linear[j][p], and `k2[j][k]` is T g_k Re cubic[j][k]; None where there is no number."""

    k1: list[dict[str, float | None]]
    k2: list[list[float | None]]

    def to_dict(self) -> dict[str, Any]:
        return {"K1": self.k1, "K2": self.k2}

    def format_lines(self) -> list[str]:
        rows = []
        for j, (slopes, cubic) in enumerate(zip(self.k1, self.k2, strict=False), start=1):
            first = ", ".join(f"{_format_optional(value)} ({name})" for name, value in slopes.items())
            second = ", ".join(map(_format_optional, cubic))
            rows.append(f"z{j if len(self.k1) > 1 else ''}: K1 = {first}; K2 = {second}")
        return rows


def compute_paper_scaling(form: NormalForm, domain: Domain, time_unit: float = 1.0) -> PaperScaling:
    """Return K1 and K2 for modes of norm 1 on `domain`, with time in units of `time_unit`."""
    for name, value in (("time unit", time_unit), ("domain length", domain.compute_squared_norm(0))):
        if not 0 < value < math.inf:
            raise InputError(f"The {name} for the papers' scaling is {value:g}. It must be positive and finite.")
    # The images of a multiple root have the norm of its mode.
    weights = [1 / domain.compute_squared_norm(mode) for mode in form.modes * 3]
    for j, eigenfunction in enumerate(form.eigenfunctions):
        coefficients = eigenfunction.coefficients[form.species.index(get_reference_species(form, j))]
        weights[j] /= float(np.sum(np.abs(coefficients) ** 2))

    def scale_real_part(value: complex) -> float | None:
        return time_unit * value.real if math.isfinite(value.real) else None

    return PaperScaling(
        [{name: scale_real_part(slope) for name, slope in row.items()} for row in form.linear],
        [[scale_real_part(weight * value) for weight, value in zip(weights, row, strict=False)] for row in form.cubic],
    )


def _format_optional(value: float | None) -> str:
    return "undefined" if value is None else f"{value:.6g}"


def format_summary(form: NormalForm, equilibrium: Mapping[str, float]) -> list[str]:
    """Return the summary, followed by its range of validity at `equilibrium`."""
    return [form.summary, *(describe_range_validity(form, equilibrium) if form.case else [])]


def describe_normal_form(
    form: NormalForm, at: Mapping[str, float] | None = None, equilibrium: Mapping[str, float] | None = None
) -> list[str]:
    """Return the summary, the amplitude equations and any unfolding, as unwrapped lines."""
    undefined = any(flag.name in ("singular", "corner") for flag in form.flags)
    lines = format_summary(form, equilibrium or {})
    lines += [f"  {line}" for line in format_equations(form, at) if not undefined]
    if unfolding := compute_unfolding(form):
        reversal = ", with time reversed" if unfolding.time_reversed else ""
        lines.append(f"Scaled cubic terms: [[1, {unfolding.b:.5g}], [{unfolding.c:.5g}, {unfolding.d}]]{reversal}")
        lines.append(f"Anticlockwise, with rays along ({', '.join(f'Δ{name}' for name in form.linear[0])}):")
        for ray, sector in zip(unfolding.rays, unfolding.sectors, strict=True):
            x, y = round_direction(ray.direction, at or {})
            largest = max(abs(x), abs(y))
            lines.append(f"  ray ({x / largest:.5g}, {y / largest:.5g}): {ray.text}")
            lines.append(f"    sector {sector.number}: {sector.summary}")
    return lines

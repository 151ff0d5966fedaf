"""Describe which totals are fixed, and at which values."""

from collections.abc import Sequence

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.diagnostics import Diagnostic, build_note
from hopfline.space.domain import get_domain
from hopfline.spectra.conservation_laws import format_rounded_formula
from hopfline.spectra.relaxed import FixedTotal, get_fixed_totals, get_original_model
from hopfline.steady_states.totals import AxisRanges, build_guess_formulas, sample_parameter_values

# A total that varies by less than this fraction of its pivot is constant.
_CONSTANT_TOLERANCE = 1e-12


def describe_fixed_totals(
    model: Model, axes: AxisRanges = (), uncounted: Sequence[FixedTotal] | None = None
) -> list[Diagnostic]:
    """Return a note on the fixed totals, if any. Counts omit the zero roots of the `uncounted`, by default all."""
    original, totals, samples = get_original_model(model), get_fixed_totals(model), sample_parameter_values(model, axes)
    if not all(total.is_exact for total in totals):
        note = "The equilibria form a continuum, as where a quantity is conserved. This is the one under [equilibrium]."
        omitted = " The zero roots along the continuum are not counted, and the points have no normal form."
        return [build_note("continuum", note + omitted * (uncounted is None))]
    omitted_totals = totals if uncounted is None else uncounted
    notes = [_describe_total(original, total, samples, total in omitted_totals) for total in totals]
    if omitted_totals:
        where = "every mode" if any(total.law.is_local for total in omitted_totals) else "mode 0"
        where = f" in {where}" if get_domain(original).is_spatial else ""
        if len(omitted_totals) == 1:
            notes.append(f"The zero root that this brings{where} is not counted: stability is that at a fixed total.")
        else:
            notes.append(f"The zero roots that these bring{where} are not counted: stability is that at fixed totals.")
    return [build_note("conserved-totals", "{text}", text=" ".join(notes))] if notes else []


def _describe_total(model: Model, total: FixedTotal, samples: Floats, is_generic: bool) -> str:
    law = total.law
    cause = f"{law.format_total(model)} is conserved"
    if not is_generic:
        return f"At these values of the parameters {cause}, which brings a zero root."
    if law.is_running_integral(model):
        name = model.species[law.pivot]
        cause = f"{name} is a running mean or integral written as a differential equation, so {cause}"
    return f"{cause}, and is held at {_format_total_value(model, total, samples)}."


def _format_total_value(model: Model, total: FixedTotal, samples: Floats) -> str:
    values, pivots = model.evaluate([total.value, build_guess_formulas(model)[total.law.pivot]], samples).T
    size = np.abs(pivots).max()
    if np.ptp(values) <= _CONSTANT_TOLERANCE * max(size, np.abs(values).max()):
        return f"{values[0] if abs(values[0]) > _CONSTANT_TOLERANCE * size else 0:.10g}"
    formula = format_rounded_formula(model, total.value)
    if len(formula) > 60:
        return "the value that the formulas under [equilibrium] give"
    return min(formula, format_rounded_formula(model, total.value.expand()), key=len)

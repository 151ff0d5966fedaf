"""Kernels for the right-hand side, at the five stages of a step at once."""

import numpy as np

from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import NODES, STAGE_COUNT
from hopfline.runtime.jit import inner
from hopfline.simulation.dense_output import find_piece, interpolate_piece
from hopfline.simulation.integrator.callback import invoke_callback
from hopfline.simulation.integrator.equations import StageEquations
from hopfline.simulation.integrator.fft import project_values, synthesize_values
from hopfline.simulation.integrator.transforms import FASTMATH, add_projection, multiply_matrices, transform_to_grid
from hopfline.space.discretization.interpreter import run_tape

_MEAN = int(OperatorIndex.MEAN)


@inner
def _copy_array(source: Floats, target: Floats) -> None:
    source_flat, target_flat = source.flat, target.flat
    for j in range(source.size):
        target_flat[j] = source_flat[j]


@inner
def apply_term_operator(equations: StageEquations, term: int, coefficients: Floats, register: int) -> None:
    """Write the linear part of `term` for `coefficients` (stages, functions) to `register`."""
    operator, values = equations.terms[term, 2], equations.registers[register]
    if operator == _MEAN:
        for j in range(values.shape[1]):
            for stage in range(STAGE_COUNT):
                values[stage, j] = coefficients[stage, 0]
    elif equations.fft is not None:
        synthesize_values(equations.fft, operator, coefficients, values)
    elif equations.callback:
        _copy_array(coefficients, equations.callback_buffer)
        invoke_callback(equations.callback, operator, register)
    elif equations.halves.size and operator < _MEAN:
        folded, sign = equations.folded_operators[operator], -1.0 if operator == 1 else 1.0
        transform_to_grid(coefficients, folded, sign, equations.halves, values)
    else:
        multiply_matrices(coefficients, equations.operators[equations.matrices[term]], values)


@inner
def _load_term(equations: StageEquations, term: int, coefficients: Floats) -> None:
    apply_term_operator(equations, term, coefficients, term)
    for j in range(equations.offsets.shape[1] if equations.terms[term, 2] != _MEAN else 0):
        for stage in range(STAGE_COUNT):
            equations.registers[term, stage, j] += equations.offsets[equations.matrices[term], j]


@inner
def _apply_cutoffs(equations: StageEquations, is_delayed: bool) -> bool:
    """Lower the small values among the delayed or the present terms by their cutoffs. Return whether there are any.

    Rounding would otherwise seed a species where it is absent, as ahead of a front, and with either sign.
    """
    small_count = 0
    for term in equations.required_terms:
        cutoff, values = equations.cutoffs[equations.terms[term, 0]], equations.registers[term].flat
        if (
            cutoff > 0
            and equations.terms[term, 2] == 0
            and (equations.delays[equations.terms[term, 1]] > 0) == is_delayed
        ):
            for j in range(equations.registers[term].size):
                is_small = abs(values[j]) < 1e6 * cutoff
                values[j] = max(values[j] - cutoff, 0.0) if is_small else values[j]
                small_count += is_small
    return small_count > 0


@inner(fastmath=FASTMATH)
def _are_fluxes_defined(equations: StageEquations) -> bool:
    total = 0.0
    for register in equations.outputs[1]:
        values = equations.registers[register].flat
        for j in range(equations.registers[register].size if register >= 0 else 0):
            total += values[j]
    return abs(total) < np.inf


@inner
def _project_output(equations: StageEquations, kind: int, equation: int, coefficients: Floats) -> None:
    values = equations.registers[equations.outputs[kind, equation]]
    if kind == 0 and equations.interior < values.shape[1]:
        # A source may be undefined on the boundary.
        interior_values = equations.registers[-1]
        for stage in range(STAGE_COUNT):
            for j in range(values.shape[1]):
                interior_values[stage, j] = values[stage, j] if j < equations.interior else 0.0
        values = interior_values
    if equations.fft is not None:
        project_values(equations.fft, kind, values, coefficients)
    elif equations.callback:
        invoke_callback(equations.callback, -1 - kind, equations.outputs[kind, equation])
        _copy_array(equations.callback_buffer, coefficients)
    else:
        multiply_matrices(values, equations.projections[equations.tests[kind, equation]], coefficients)


@inner
def load_delayed_terms(
    equations: StageEquations, times: Floats, pieces: Floats, count: int, step: float, max_delay: float, scratch: Floats
) -> None:
    """Load the terms with a delay below `max_delay`. Short delays read the current step, piece `count`."""
    for term in equations.required_terms:
        delay = equations.delays[equations.terms[term, 1]]
        if 0 < delay < max_delay:
            index = find_piece(times, count + 1, times[count] + NODES[0] * step - delay)
            for stage in range(STAGE_COUNT):
                time = times[count] + NODES[stage] * step - delay
                while index < count and times[index + 1] <= time:
                    index += 1
                interpolate_piece(times, pieces, index, time, equations.terms[term, 0], scratch[stage])
            _load_term(equations, term, scratch)
    _apply_cutoffs(equations, True)


@inner
def compute_stage_rates(equations: StageEquations, stages: Floats, rates: Floats, scratch: Floats) -> None:
    """Compute the time derivatives of `stages[species, stage]`. The delayed terms must already be loaded."""
    loaded_integrand = -1
    for term in equations.required_terms:
        species = equations.terms[term, 0]
        if len(stages) <= species != loaded_integrand:
            loaded_integrand = species
            _apply_cutoffs(equations, False)
            run_tape(equations.code[: equations.rate_steps], equations.registers)
            _project_output(equations, 0, species, equations.integrand)
        if equations.delays[equations.terms[term, 1]] == 0:
            _load_term(equations, term, stages[species] if species < len(stages) else equations.integrand)
    totals, has_fluxes = rates.flat, False
    for j in range(rates.size):
        totals[j] = 0.0
    for register in equations.outputs[1]:
        has_fluxes |= register >= 0
    if has_fluxes:
        run_tape(equations.code[: equations.rate_steps], equations.registers)
    for kind in range(1 if has_fluxes else 0, -1, -1):
        # Transport seeds nothing, and the kink of a cutoff in a flux would spoil both Newton's method and the tail.
        is_changed = (kind == 0 or not _are_fluxes_defined(equations)) and _apply_cutoffs(equations, False)
        if is_changed or not has_fluxes:
            run_tape(equations.code[: equations.rate_steps], equations.registers)
        for species in range(len(stages)):
            if equations.outputs[kind, species] < 0:
                continue
            values = equations.registers[equations.outputs[kind, species]]
            if equations.halves.size:
                folded = equations.folded_projections[kind]
                add_projection(values, folded, 1.0 - 2 * kind, equations.halves, rates[species])
            else:
                _project_output(equations, kind, species, scratch)
                total, part = rates[species].flat, scratch.flat
                for j in range(scratch.size):
                    total[j] += part[j]
    for row in range(len(equations.diffusions)):
        equation, kind, term = equations.diffusions[row, 0], equations.diffusions[row, 1], equations.diffusions[row, 2]
        species, coefficient = equations.terms[term, 0], equations.registers[equations.diffusions[row, 3], 0, 0]
        for n in range(stages.shape[2]):
            decay = coefficient * equations.symbols[equations.terms[term, 2], kind, n]
            for stage in range(STAGE_COUNT):
                rates[equation, stage, n] += decay * stages[species, stage, n]

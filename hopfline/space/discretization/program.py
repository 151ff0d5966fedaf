"""A model's equations as tape instructions, independent of the grid and the parameter values."""

import math
from typing import NamedTuple

import numpy as np
import symengine as se

from hopfline.model.model import Model, cache_on_model
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.singularities.zero_limits import find_vanishing_bases, guard_zero_limits
from hopfline.model.tape import POW, Tape, build_tape
from hopfline.model.terms import Expr, SpatialOperator, X
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.runtime.errors import InputError
from hopfline.space.bases.polynomial import MatrixIndices
from hopfline.space.discretization.interpreter import run_tape
from hopfline.space.domain import get_domain


class GridProgram(NamedTuple):
    """`tape` maps terms, x and parameters to `value_count` values (sources, fluxes, integrands) and their `partials`.

    A row of `partials` is (equation, 0 for source or 1 for flux, term, register); those of the integrands come first. A
    row of `terms` is (species, delay, operator). An integrand is an additional species, and the source of its equation.
    The transforms have the operator `matrices[term]` and the projection `tests[kind, equation]`. The first
    `value_steps` instructions compute the values. An output `is_source` unless it belongs to a flux.

    A time integrator repeats only `code`, which depends on terms. Its first `rate_steps` instructions map the
    `required_terms` to the registers `outputs[kind, equation]` (-1 for zero). These exclude the `diffusions`: rows of
    the partials that are constant and diagonal, and need no grid.
    """

    tape: Tape
    partials: Ints
    terms: Ints
    matrices: Ints
    tests: Ints
    value_count: int
    is_source: Bools
    value_steps: int
    code: Ints
    rate_steps: int
    required_terms: Ints
    outputs: Ints
    diffusions: Ints


def evaluate_pointwise(
    model: Model, terms: Floats, x: Floats, with_partials: bool = True, parameters: Floats | None = None
) -> Floats:
    """Return the program's outputs (..., outputs, points) for `terms` (..., terms, points)."""
    program = get_grid_program(model)
    output_registers = program.tape.outputs[: None if with_partials else program.value_count]
    outputs = evaluate_registers(model, terms, x, with_partials, parameters)[output_registers]
    return outputs.swapaxes(0, 1).reshape(*terms.shape[:-2], len(output_registers), x.shape[-1])


def evaluate_registers(
    model: Model, terms: Floats, x: Floats, with_partials: bool = True, parameters: Floats | None = None
) -> Floats:
    """Return all registers of the program, with shape (registers, states, points).

    `x` and `parameters` may have one row for each entry of the last batch axis of `terms`.
    """
    program = get_grid_program(model)
    tape = program.tape if with_partials else program.tape._replace(code=program.tape.code[: program.value_steps])
    return _run_at_points(tape, terms, x, model.values if parameters is None else parameters)


def evaluate_parameter_partials(
    model: Model, terms: Floats, x: Floats, parameters: Floats, indices: tuple[int, ...]
) -> Floats:
    """Return the derivatives (indices, ..., values, points) of the program's values by the parameters `indices`."""
    tape = get_parameter_tape(model, indices)
    partials = _run_at_points(tape, terms, x, parameters)[tape.outputs]
    return np.moveaxis(partials.reshape(len(indices), -1, *terms.shape[:-2], x.shape[-1]), 1, -2)


def _run_at_points(tape: Tape, terms: Floats, x: Floats, parameters: Floats) -> Floats:
    count, points = terms.shape[-2], x.shape[-1]
    states, inputs = terms.reshape(-1, count, points), count + 1 + parameters.shape[-1]
    registers = np.empty((len(tape.registers), len(states), points))
    registers[inputs:] = tape.registers[inputs:, None, None]
    registers[:count] = states.swapaxes(0, 1)
    if len(states):
        rows = np.atleast_2d(parameters)
        by_row = registers.reshape(len(registers), -1, len(rows), points)
        by_row[count], by_row[count + 1 : inputs] = x, rows.T[:, None, :, None]
    run_tape(tape.code, registers)
    return registers


def _list_values(model: Model) -> list[Expr]:
    """Return the sources, fluxes and integrands. In two dimensions the equations are taken in their strong form."""
    is_planar = model.shape.dimension == 2
    formulas = (*model.equations, *[0] * len(model.species)) if is_planar else (*model.sources, *model.fluxes)
    return [se.sympify(part) for part in (*formulas, *model.integrands)]


@cache_on_model
def get_parameter_tape(model: Model, indices: tuple[int, ...]) -> Tape:
    """Return a tape from the program's inputs to the derivatives of its values by each parameter of `indices`.

    The outputs are nan if the derivatives exceed the size limit of a tape.
    """
    parts, parameters = _list_values(model), model.parameter_symbols
    inputs, bases = [*model.terms, X, *parameters], find_vanishing_bases(parts)
    slopes = [guard_zero_limits(differentiate(part, parameters[index]), bases) for index in indices for part in parts]
    try:
        return build_tape(inputs, slopes)
    except InputError:
        return build_tape(inputs, [se.RealDouble(math.nan)] * len(slopes))


@cache_on_model
def get_grid_program(model: Model) -> GridProgram:
    count, symbols = len(model.species), list(model.terms)
    terms, indices = np.array(list(model.terms.values()), dtype=np.int64), MatrixIndices.from_model(model)
    parts, is_planar = _list_values(model), model.shape.dimension == 2
    equations = count + len(model.integrands)
    roles = [(row, kind) for kind in (0, 1) for row in range(count)] + [(row, 0) for row in range(count, equations)]
    bases = find_vanishing_bases(parts)
    slopes = {
        (index, position): guard_zero_limits(differentiate(parts[index], symbols[position]), bases)
        for index in (*range(2 * count, len(parts)), *range(2 * count))
        for position in sorted(map(symbols.index, parts[index].free_symbols & model.terms.keys()))
    }
    # Without wave modes, diffusion is diagonal only to the accuracy of the eigenvectors, so it stays on the grid.
    is_diagonal = [
        action.order > 0 and not (action.dx % 2 or action.dy % 2) if is_planar else action == SpatialOperator(dx=1)
        for action in model.operators
    ]
    linear = [
        (index, position)
        for (index, position), slope in slopes.items()
        if (0 if is_planar else count) <= index < 2 * count
        and terms[position, 0] < count
        and get_domain(model).has_wave_modes
        and terms[position, 1] == 0
        and is_diagonal[terms[position, 2]]
        and slope.free_symbols <= set(model.parameter_symbols)
    ]
    remainders = list(parts)
    for index, position in linear:
        remainders[index] = remainders[index].subs({symbols[position]: 0})
    tape = build_tape([*symbols, X, *model.parameter_symbols], [*parts, *slopes.values(), *remainders])
    registers = dict(zip(slopes, tape.outputs[len(parts) :].tolist(), strict=False))
    outputs = np.where([part == 0 for part in remainders], -1, tape.outputs[-len(remainders) :].astype(np.int64))

    varying = find_dependents(tape, set(range(len(symbols))))
    for_rates = find_dependencies(tape, set(outputs.tolist()))
    for_partials = find_dependencies(tape, set(registers.values()))
    rates = tape.code[np.isin(tape.code[:, 1], list(varying & for_rates))]
    others = tape.code[np.isin(tape.code[:, 1], list(varying & for_partials - for_rates))]
    is_needed = np.isin(np.arange(len(symbols)), list(for_rates | for_partials)) | ~terms[:, 1:].any(axis=1)
    partials = [(*roles[index], term, register) for (index, term), register in registers.items()]
    by_kind = np.full((2, equations), -1)
    by_kind[tuple(np.transpose(roles)[::-1])] = outputs
    diffusions = [(*roles[index], term, registers[index, term]) for index, term in linear]
    return GridProgram(
        tape=tape._replace(outputs=tape.outputs[: -len(remainders)]),
        partials=np.array(partials, dtype=np.int64).reshape(-1, 4),
        terms=terms,
        matrices=np.array([indices.get_operator_index(term) for term in model.terms.values()], dtype=np.int64),
        tests=np.array([[0] * equations, [indices.get_flux_index(row) for row in range(equations)]], dtype=np.int64),
        value_count=len(parts),
        is_source=np.array([row[1] == 0 for row in (*roles, *partials)]),
        value_steps=int(np.count_nonzero(tape.code[:, 1] <= tape.outputs[: len(parts)].max())),
        code=np.concatenate([rates, others]),
        rate_steps=len(rates),
        required_terms=np.flatnonzero(is_needed).astype(np.int64),
        outputs=by_kind,
        diffusions=np.array(diffusions, dtype=np.int64).reshape(-1, 4),
    )


def find_dependents(tape: Tape, registers: set[int]) -> set[int]:
    """Return `registers` and all registers that are computed from them."""
    for operation, target, left, right in tape.code.tolist():
        if left in registers or (operation <= POW and right in registers):
            registers.add(target)
    return registers


def find_dependencies(tape: Tape, registers: set[int]) -> set[int]:
    """Return `registers` and all registers from which they are computed."""
    for operation, target, left, right in tape.code[::-1].tolist():
        if target in registers:
            registers.update((left, right) if operation <= POW else (left,))
    return registers

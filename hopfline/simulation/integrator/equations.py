"""A discretisation as the arrays that the stepping kernel reads, with workspace for the stages of a step."""

from typing import NamedTuple

import numpy as np

from hopfline.model.terms import OperatorIndex
from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.tableau import STAGE_COUNT
from hopfline.simulation.integrator.callback import TransformCallback
from hopfline.simulation.integrator.fft import FftPlan, build_fft_plan
from hopfline.simulation.integrator.transforms import fold_matrices
from hopfline.space.bases.matrix_free import FastTransforms
from hopfline.space.discretization.grid import Discretization
from hopfline.space.discretization.program import evaluate_registers

# For Newton's convergence, a delay below this fraction of the step acts like no delay.
SHORT_DELAY_FRACTION = 0.15


class StageEquations(NamedTuple):
    """`operators` map coefficients to terms on the grid, and `projections` map sources and fluxes back.

    `symbols[operator, kind]` is the diagonal of their product. A basis of alternating parity also has both kinds of
    matrix folded, with `halves` as workspace. A value below `cutoffs[species]` counts as zero. The first `interior`
    points are not on the boundary. The last register is workspace on the grid, and `integrand` for coefficients. On a
    matrix-free grid `fft` replaces the matrices, or in two dimensions the address `callback`, to which coefficients
    pass through `callback_buffer`. The other fields are those of the discretisation's program.
    """

    code: Ints
    rate_steps: int
    registers: Floats
    outputs: Ints
    partials: Ints
    terms: Ints
    matrices: Ints
    tests: Ints
    required_terms: Ints
    delays: Floats
    operators: Floats
    projections: Floats
    offsets: Floats
    interior: int
    integrand: Floats
    symbols: Floats
    cutoffs: Floats
    diffusions: Ints
    folded_operators: Floats
    folded_projections: Floats
    halves: Floats
    fft: FftPlan | None
    callback: int
    callback_buffer: Floats


def build_stage_equations(grid: Discretization) -> tuple[StageEquations, TransformCallback | None]:
    """Return the equations and their callback, to which the caller must hold a reference while using them."""
    program, transforms, x = grid.program, grid.transforms, grid.x
    fft, callback, buffer = None, None, np.zeros((STAGE_COUNT, grid.size))
    if isinstance(transforms, FastTransforms) and not transforms.is_plane:
        fft = build_fft_plan(grid.basis, transforms.symbols, grid.domain.symmetry.has_travelling_waves)
        x = np.zeros(len(fft.points))
    registers = np.zeros((len(program.tape.registers) + 1, STAGE_COUNT, len(x)))
    registers[:-1] = evaluate_registers(grid.model, np.zeros((len(program.terms), len(x))), x)
    if isinstance(transforms, FastTransforms) and transforms.is_plane:
        callback = TransformCallback(transforms, buffer, registers)
    operators, projections = np.zeros((2, 0, 0, 0)) if isinstance(transforms, FastTransforms) else transforms[1:3]
    folded_operators = folded_projections = np.zeros((0, 2, 0, 0))
    if 1 < grid.size == len(x) and grid.basis.alternates_in_parity and operators.size:
        folded_operators = fold_matrices(operators[: OperatorIndex.MEAN]).swapaxes(2, 3).copy()
        folded_projections = fold_matrices(projections.swapaxes(1, 2))
        if grid.size % 2:
            folded_projections[..., grid.size // 2] /= 2
    return StageEquations(
        code=program.code,
        rate_steps=program.rate_steps,
        registers=registers,
        outputs=program.outputs,
        partials=program.partials,
        terms=program.terms,
        matrices=program.matrices,
        tests=program.tests,
        required_terms=program.required_terms,
        delays=grid.delays,
        operators=np.ascontiguousarray(operators),
        projections=np.ascontiguousarray(projections),
        offsets=np.zeros((0, 0)) if transforms.offsets is None else np.ascontiguousarray(transforms.offsets),
        interior=len(x) - transforms.boundary_count,
        integrand=np.zeros((STAGE_COUNT, grid.size)),
        symbols=grid.transforms.compute_diagonals(),
        cutoffs=np.zeros(program.tests.shape[1]),
        diffusions=program.diffusions,
        folded_operators=folded_operators,
        folded_projections=folded_projections,
        halves=np.zeros((2, 2, STAGE_COUNT, folded_operators.shape[-1])),
        fft=fft,
        callback=callback.address if callback else 0,
        callback_buffer=buffer,
    ), callback

"""A model on a grid of cells, as the arrays that the stepping kernel reads.

Cell j obeys du/dt = source(centre j) + (flux(face j + 1) - flux(face j)) / spacing. So transport conserves mass.
"""

from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model, cache_on_model
from hopfline.model.terms import Mean, OperatorIndex, SpatialOperator, Term, TermTable
from hopfline.numerics.arrays import Bools, Floats, Ints
from hopfline.simulation.banded.cells import CellGrid
from hopfline.simulation.banded.stencils import CENTRES, FACES, STENCIL_WIDTH, StencilBuilder
from hopfline.space.discretization.densities import compute_uniform_terms
from hopfline.space.discretization.program import (
    evaluate_pointwise,
    evaluate_registers,
    find_dependencies,
    find_dependents,
    get_grid_program,
)

# The values of `matrix` in a load whose operator has no matrix.
LOCAL, MEAN = -1, -2
# The parts of the tape. The last computes the partials by delayed terms, which matter only for a delay within a step.
SOURCE_CODE, FLUX_CODE, DELAYED_SOURCE_CODE, DELAYED_FLUX_CODE = range(4)
# The columns of `CellEquations.loads`. Only the weights from FIRST_WEIGHT to before END_WEIGHT can be nonzero.
TERM, SPECIES, DELAY, LOCATION, MATRIX, FIRST_WEIGHT, END_WEIGHT = range(7)
# The columns of `CellEquations.partials`.
LOAD, REGISTER, SLOT = range(3)
# The columns of `CellEquations.drifts`, besides SPECIES and SLOT. A missing diffusion has the register -1.
VELOCITY, DIFFUSION = 0, 3
_SAMPLE_COUNT = 32


# Maps (location, equation, species, k) to a row of `CellEquations.derivatives`.
Slots = dict[tuple[int, int, int, int], int]


class CellEquations(NamedTuple):
    """Each row of `loads` evaluates a term at one location, by its `weights` and `offsets` or by one of `matrices`.

    Part p of the tape is `code[code_edges[p]:code_edges[p + 1]]`. It runs on `registers[location]`, where
    `outputs[location, row]` holds the source or flux of a species or integrand. `face_factors[species]` is 1 / spacing,
    and 0 at a boundary without flux. At any other, `boundary_values[species, side]` is the factor of the nearest cell
    in the value there, and a constant.

    `derivatives[slot + k, point]` is the derivative of one output by the cell of weight k of one species. Each row of
    `partials` adds to those of one slot, and row 0 stays zero. `drifts` lists the densities whose flux is exponentially
    fitted. Integrals are omitted from the Jacobian, which is therefore banded.
    """

    code: Ints
    code_edges: Ints
    registers: tuple[Floats, Floats]
    outputs: Ints
    delays: Floats
    loads: Ints
    weights: Floats
    offsets: Floats
    matrices: Floats
    face_factors: Floats
    boundary_values: Floats
    partials: Ints
    drifts: Ints
    derivatives: Floats
    is_nonnegative: Bools
    is_periodic: bool
    # Workspace: one species with its ghost cells, and the fluxes.
    padded: Floats
    fluxes: Floats


class _TapePlan(NamedTuple):
    """The part of the equations that depends on neither the grid nor the parameter values.

    `loads` has (term, location), `partials` (load, register, block), and `blocks` (location, equation, species).
    """

    code: Ints
    code_edges: Ints
    outputs: Ints
    loads: list[tuple[int, int]]
    partials: Ints
    blocks: list[tuple[int, int, int]]


@cache_on_model
def _plan_tape(model: Model) -> _TapePlan:
    program, count = get_grid_program(model), len(model.species)
    tape, terms = program.tape, list(model.terms.values())
    values = tape.outputs[: program.value_count].tolist()
    outputs = [values[:count] + values[2 * count :], values[count : 2 * count]]
    implicit = [
        (equation, location, term, register)
        for equation, location, term, register in program.partials.tolist()
        if max(equation, terms[term].species) < count and model.operators[terms[term].operator].integral is None
    ]
    varying, needed, parts = find_dependents(tape, set(range(len(terms)))), [set[int](), set[int]()], []
    for is_delayed in (False, True):
        for location in (CENTRES, FACES):
            partials = {row[3] for row in implicit if row[1] == location and (terms[row[2]].delay > 0) == is_delayed}
            added = find_dependencies(tape, partials | set(outputs[location])) - needed[location]
            parts.append(tape.code[np.isin(tape.code[:, 1], list(added & varying))])
            needed[location] |= added
    loads = [
        (term, location) for term in range(len(terms)) for location in (CENTRES, FACES) if term in needed[location]
    ]
    blocks = sorted({(location, equation, terms[term].species) for equation, location, term, _ in implicit})
    load_indices = {load: index for index, load in enumerate(loads)}
    partial_rows = [
        (load_indices[term, location], register, blocks.index((location, equation, terms[term].species)))
        for equation, location, term, register in implicit
    ]
    return _TapePlan(
        code=np.concatenate(parts),
        code_edges=np.cumsum([0, *map(len, parts)]),
        outputs=np.array([outputs[CENTRES], outputs[FACES] + [-1] * len(model.integrands)], dtype=np.int64),
        loads=loads,
        partials=np.array(partial_rows, dtype=np.int64).reshape(-1, 3),
        blocks=blocks,
    )


@cache_on_model
def has_second_order(model: Model) -> bool:
    """Return whether no derivative is above the second, so that the stencils apply."""
    table = TermTable.from_model(model)
    return all(table.compute_spatial_order(equation) <= 2 for equation in model.equations)


def find_nonnegative_species(model: Model, grid: CellGrid, is_density: Bools, magnitudes: Floats) -> Bools:
    """Return which densities stay nonnegative: where one is zero, no flux, source or boundary condition removes it."""
    count, generator = len(is_density), np.random.default_rng(0)
    species, delays, operators = get_grid_program(model).terms.T
    x, builder = generator.uniform(0, grid.length, _SAMPLE_COUNT), StencilBuilder(model, grid)
    orders = np.array([model.operators[operator].order for operator in operators])
    sizes = compute_uniform_terms(model, magnitudes, x)
    sizes[orders > 0] = np.append(magnitudes, np.ones(len(model.integrands)))[species[orders > 0], None] / grid.length
    terms = sizes * 10 ** generator.uniform(-2, 1, sizes.shape)
    terms[orders > 0] *= generator.choice([-1.0, 1.0], terms[orders > 0].shape)
    is_local = np.array([model.operators[operator].integral is None for operator in operators])
    is_own = (species == np.arange(count)[:, None]) & is_local & (model.evaluate(model.delays)[delays] == 0)
    outputs = evaluate_pointwise(model, terms * ~is_own[:, :, None], x, with_partials=False)
    sources, fluxes = outputs[np.arange(count), np.arange(2 * count).reshape(2, count)]
    is_drained = [any(builder.compute_ghost_cell(row, side, 0)[1] < 0 for side in (0, 1)) for row in range(count)]
    return is_density & ~((sources < 0) | (np.abs(fluxes) > 0)).any(axis=1) & ~np.array(is_drained)


def build_cell_equations(model: Model, grid: CellGrid, is_nonnegative: Bools) -> tuple[CellEquations, Slots]:
    """Discretize `model`, which has no distributed delay.

    The stencils are wide unless a density drifts, since exponential fitting needs narrow ones.
    """
    plan, builder, terms = _plan_tape(model), StencilBuilder(model, grid), list(model.terms.values())
    weights, offsets = (
        np.zeros((len(plan.loads), STENCIL_WIDTH, grid.count + 1)),
        np.zeros((len(plan.loads), grid.count + 1)),
    )
    drifts = _list_drifts(model, plan, is_nonnegative)
    loads, integrals = [], dict[tuple[SpatialOperator, int], int]()
    stencils: dict[tuple[Term, int], tuple[Floats, Floats]] = {}
    for load, (index, location) in enumerate(plan.loads):
        term, operator = terms[index], model.operators[terms[index].operator]
        if operator.integral is None:
            if (key := (term._replace(delay=0), location)) not in stencils:
                stencils[key] = builder.build_stencil(*key, is_wide=not len(drifts))
            weights[load, :, : grid.count + location], offsets[load, : grid.count + location] = stencils[key]
            used = np.flatnonzero(weights[load].any(axis=1))
            action = LOCAL, used[0], used[-1] + 1
        elif isinstance(operator.integral, Mean):
            action = MEAN, 0, 0
        else:
            action = integrals.setdefault((operator, location), len(integrals)), 0, 0
        loads.append((index, term.species, term.delay, location, *action))
    matrices = np.zeros((len(integrals), grid.count + 1, grid.count))
    for matrix, (operator, location) in zip(matrices, integrals, strict=True):
        matrix[: grid.count + location] = builder.build_integral_matrix(operator, location)
    face_factors = np.full((len(model.species), grid.count + 1), 1 / grid.spacing)
    if not grid.is_periodic:
        face_factors[:, [0, -1]] *= [[condition is not None for condition in pair] for pair in model.boundaries]
    boundary_values = np.zeros((len(model.species), 2, 2))
    for species, side in np.ndindex(len(model.species), 2):
        factors, constant = builder.compute_ghost_cell(species, side, 0)
        boundary_values[species, side] = (1 + factors[0]) / 2, constant / 2
    centre_registers, face_registers = (
        evaluate_registers(model, np.zeros((len(terms), len(x))), x) for x in (grid.centres, grid.faces)
    )
    load_table = np.array(loads, dtype=np.int64).reshape(-1, 7)
    slots, block_slots = _assign_slots(plan, load_table)
    drifts[:, SLOT] = block_slots[drifts[:, SLOT]]
    equations = CellEquations(
        code=plan.code,
        code_edges=plan.code_edges,
        registers=(centre_registers, face_registers),
        outputs=plan.outputs,
        delays=np.ascontiguousarray(model.evaluate(model.delays)),
        loads=load_table,
        weights=weights,
        offsets=offsets,
        matrices=matrices,
        face_factors=face_factors,
        boundary_values=boundary_values,
        partials=np.column_stack([plan.partials[:, :SLOT], block_slots[plan.partials[:, SLOT]]]),
        drifts=drifts,
        derivatives=np.zeros((len(slots) + 1, grid.count + 1)),
        is_nonnegative=is_nonnegative,
        is_periodic=grid.is_periodic,
        padded=np.zeros(grid.count + STENCIL_WIDTH),
        fluxes=np.zeros((len(model.species), grid.count + 1)),
    )
    return equations, slots


def _assign_slots(plan: _TapePlan, loads: Ints) -> tuple[Slots, Ints]:
    """Give consecutive rows to the weights that each block uses. Also return the row that weight 0 would have."""
    slots, block_slots = Slots(), np.zeros(len(plan.blocks), dtype=np.int64)
    for index, block in enumerate(plan.blocks):
        used = loads[plan.partials[plan.partials[:, SLOT] == index, LOAD]]
        first, end = int(used[:, FIRST_WEIGHT].min()), int(used[:, END_WEIGHT].max())
        block_slots[index] = slot = len(slots) + 1 - first
        slots |= {(*block, k): slot + k for k in range(first, end)}
    return slots, block_slots


def _list_drifts(model: Model, plan: _TapePlan, is_nonnegative: Bools) -> Ints:
    """Return a row for each nonnegative species whose flux depends on its own value, with its block as the slot."""
    terms, rows = list(model.terms.values()), []
    registers = {(terms[plan.loads[load][0]], block): register for load, register, block in plan.partials.tolist()}
    for block, (location, equation, species) in enumerate(plan.blocks):
        velocity, diffusion = (
            registers.get((Term(species, 0, operator), block), -1)
            for operator in (OperatorIndex.VALUE, OperatorIndex.DX)
        )
        if location == FACES and equation == species and is_nonnegative[species] and velocity >= 0:
            rows.append((velocity, species, block, diffusion))
    return np.array(rows, dtype=np.int64).reshape(-1, 4)

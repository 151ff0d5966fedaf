"""Kernels for the right-hand side on a grid of cells, and for its derivatives."""

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.runtime.jit import inner
from hopfline.simulation.banded import equations as layout
from hopfline.simulation.banded.equations import CellEquations
from hopfline.simulation.banded.nodes import Nodes, interpolate_species
from hopfline.simulation.banded.stencils import CENTRES, FACES, GHOST_COUNT
from hopfline.simulation.dense_output import find_piece
from hopfline.simulation.integrator.transforms import FASTMATH
from hopfline.space.discretization.interpreter import run_tape

# Without diffusion the flux is upwind to within the reciprocal of this cell Peclet number.
_MAX_PECLET_NUMBER = 1e12
_TINY = 1e-300


@inner
def _run_code(equations: CellEquations, part: int) -> None:
    code = equations.code[equations.code_edges[part] : equations.code_edges[part + 1]]
    run_tape(code, equations.registers[part & 1])


@inner
def copy_values(source: Floats, target: Floats) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@inner
def _fill_ghost_cells(padded: Floats, count: int) -> None:
    """Continue the cells periodically. At a boundary, no stencil reads these values."""
    for ghost in range(GHOST_COUNT):
        padded[ghost], padded[GHOST_COUNT + count + ghost] = padded[count + ghost], padded[GHOST_COUNT + ghost]


@inner(fastmath=FASTMATH)
def _apply_operator(equations: CellEquations, load: int, values: Floats) -> None:
    """Evaluate the term of `load` from `values`, which are the interior of `equations.padded`."""
    row = equations.loads[load]
    out = equations.registers[row[layout.LOCATION]][row[layout.TERM], 0]
    if row[layout.MATRIX] == layout.LOCAL:
        # Most stencils have two weights, which take one pass.
        first, offsets = row[layout.FIRST_WEIGHT], equations.offsets[load]
        left_weights, right_weights = equations.weights[load, first], equations.weights[load, first + 1]
        lefts, rights = equations.padded[first:], equations.padded[first + 1 :]
        for point in range(len(out)):
            out[point] = offsets[point] + left_weights[point] * lefts[point] + right_weights[point] * rights[point]
        for k in range(first + 2, row[layout.END_WEIGHT]):
            weights, shifted = equations.weights[load, k], equations.padded[k:]
            for point in range(len(out)):
                out[point] += weights[point] * shifted[point]
    elif row[layout.MATRIX] == layout.MEAN:
        total = 0.0
        for cell in range(len(values)):
            total += values[cell]
        for point in range(len(out)):
            out[point] = total / len(values)
    else:
        for point in range(len(out)):
            total, weights = 0.0, equations.matrices[row[layout.MATRIX], point]
            for cell in range(len(values)):
                total += weights[cell] * values[cell]
            out[point] = total


@inner
def _load_terms(equations: CellEquations, nodes: Nodes, last: int, sensitivities: Floats) -> None:
    """Evaluate the terms at node `last`. `sensitivities[delay]` receives the weight of that node in a delayed value."""
    species_count, cell_count = nodes.states.shape[1:]
    values, loaded_species, loaded_delay = equations.padded[GHOST_COUNT : GHOST_COUNT + cell_count], -1, -1
    sensitivities[0] = 1.0
    for load in range(len(equations.loads)):
        species, delay = equations.loads[load, layout.SPECIES], equations.loads[load, layout.DELAY]
        if species != loaded_species or delay != loaded_delay:
            loaded_species, loaded_delay = species, delay
            if species >= species_count:
                # Terms are sorted by species, so all terms of this integrand are already evaluated.
                _run_code(equations, layout.SOURCE_CODE)
                copy_values(equations.registers[CENTRES][equations.outputs[CENTRES, species], 0], values)
            elif delay == 0:
                copy_values(nodes.states[last, species], values)
            else:
                time = nodes.times[last] - equations.delays[delay]
                interval = find_piece(nodes.times, last, time)
                interpolate_species(nodes, interval, time, species, equations.is_nonnegative[species], values)
                sensitivities[delay] = nodes.weights[0, 0] if interval == last - 1 else 0.0
            _fill_ghost_cells(equations.padded, cell_count)
        _apply_operator(equations, load, values)


@inner(fastmath=FASTMATH)
def _compute_derivatives(equations: CellEquations, sensitivities: Floats) -> bool:
    """Compute `equations.derivatives`, and return whether a delayed term contributes."""
    entries, has_delayed_partials = equations.derivatives.flat, False
    for index in range(equations.derivatives.size):
        entries[index] = 0.0
    for row in range(len(equations.partials)):
        load, slot = equations.partials[row, layout.LOAD], equations.partials[row, layout.SLOT]
        delay = equations.loads[load, layout.DELAY]
        sensitivity = sensitivities[delay]
        if sensitivity == 0:
            continue
        if delay and not has_delayed_partials:
            has_delayed_partials = True
            _run_code(equations, layout.DELAYED_SOURCE_CODE)
            _run_code(equations, layout.DELAYED_FLUX_CODE)
        partial = equations.registers[equations.loads[load, layout.LOCATION]][
            equations.partials[row, layout.REGISTER], 0
        ]
        for k in range(equations.loads[load, layout.FIRST_WEIGHT], equations.loads[load, layout.END_WEIGHT]):
            weights, out = equations.weights[load, k], equations.derivatives[slot + k]
            for point in range(len(partial)):
                # A partial such as that of sqrt(u) is infinite where u is 0.
                finite = partial[point] if abs(partial[point]) < np.inf else 0.0
                out[point] += sensitivity * finite * weights[point]
    return has_delayed_partials


@inner(fastmath=FASTMATH)
def _fit_fluxes(equations: CellEquations, drift: int, state: Floats) -> None:
    """Add the diffusion that turns the central flux of a density into that of Scharfetter and Gummel.

    That flux is exact for the exponential profile in which drift balances diffusion, and never empties a cell. But it
    is of first order where drift dominates. So the addition is limited by the relative jump between the
    cells, which leaves the flux central for a small perturbation of a uniform state.
    """
    row, registers, count = equations.drifts[drift], equations.registers[FACES], state.shape[1]
    species, has_diffusion = row[layout.SPECIES], row[layout.DIFFUSION] >= 0
    copy_values(state[species], equations.padded[GHOST_COUNT : GHOST_COUNT + count])
    _fill_ghost_cells(equations.padded, count)
    # The faces on a boundary keep the flux that their condition gives.
    first = 0 if equations.is_periodic else 1
    velocities, diffusions = registers[row[layout.VELOCITY], 0, first:], registers[row[layout.DIFFUSION], 0, first:]
    lefts, rights = equations.padded[GHOST_COUNT - 1 + first :], equations.padded[GHOST_COUNT + first :]
    slot, fluxes = row[layout.SLOT] + GHOST_COUNT, equations.fluxes[species, first:]
    by_left, by_right = equations.derivatives[slot - 1, first:], equations.derivatives[slot, first:]
    inverse_spacing = equations.face_factors[species, 1]
    for face in range(count + 1 - 2 * first):
        speed = abs(velocities[face]) if abs(velocities[face]) < np.inf else 0.0
        conductance = diffusions[face] * inverse_spacing if diffusions[face] > 0 and has_diffusion else 0.0
        peclet = speed / (conductance + speed / _MAX_PECLET_NUMBER + _TINY)
        # The Taylor polynomial of (exp(P) - 1 - P) / P^2.
        series = 1 / 2 + peclet * (1 / 6 + peclet * (1 / 24 + peclet * (1 / 120 + peclet * (1 / 720))))
        fitted = speed * (0.5 - series / (1 + peclet * series))
        jump = rights[face] - lefts[face]
        relative_jump = jump / (rights[face] + lefts[face] + _TINY)
        # This just exceeds the addition that makes the face value the logarithmic mean, and is upwind at an empty cell.
        linear, cubic = 0.2 * speed * abs(relative_jump), 0.3 * speed * abs(relative_jump) * relative_jump**2
        limited, slope = linear + cubic, linear + 3 * cubic
        fluxes[face] += min(fitted, limited) * jump
        by_left[face] -= fitted if fitted < limited else limited + slope * (1 + relative_jump)
        by_right[face] += fitted if fitted < limited else limited + slope * (1 - relative_jump)


@inner(fastmath=FASTMATH)
def add_rates(equations: CellEquations, nodes: Nodes, last: int, sensitivities: Floats, totals: Floats) -> bool:
    """Add the right-hand side at node `last` to `totals`, and compute `equations.derivatives` there.

    Return whether a delayed term contributes to the derivatives.
    """
    _load_terms(equations, nodes, last, sensitivities)
    _run_code(equations, layout.SOURCE_CODE)
    _run_code(equations, layout.FLUX_CODE)
    has_delayed_partials = _compute_derivatives(equations, sensitivities)
    for species in range(len(totals)):
        copy_values(equations.registers[FACES][equations.outputs[FACES, species], 0], equations.fluxes[species])
    for drift in range(len(equations.drifts)):
        _fit_fluxes(equations, drift, nodes.states[last])
    for species in range(len(totals)):
        fluxes, factors, out = equations.fluxes[species], equations.face_factors[species], totals[species]
        for face in range(len(fluxes)):
            # A flux may be undefined at a boundary that it does not cross.
            fluxes[face] = fluxes[face] * factors[face] if factors[face] else 0.0
        sources, next_fluxes = equations.registers[CENTRES][equations.outputs[CENTRES, species], 0], fluxes[1:]
        for cell in range(len(out)):
            out[cell] += sources[cell] + (next_fluxes[cell] - fluxes[cell])
    return has_delayed_partials

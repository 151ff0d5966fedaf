"""The characteristic matrix Delta_n(lambda) = lambda I - sum of coefficient * exp(-lambda delay) * operator symbol.

A *linearisation* is one flat vector, so that kernels can pass, difference and store it cheaply. It holds the two
squared unit wavenumbers, a shift of the imaginary axis, the delays, the coefficients, the integral of each delay's
kernel, the panels of all kernels, the switches of abs, min and max in reverse order, and F itself. A distributed delay
has the Laplace transform of its kernel in place of the exponential.

With advection the symbols are complex. Delta is then real and of twice the size, on the cosine and sine components.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import symengine as se

from hopfline.model import tape
from hopfline.model.derivatives import build_uniform_tape, get_linear_terms
from hopfline.model.elementary import evaluate_elementary
from hopfline.model.kernels.kernel_integrals import compute_delay_mass
from hopfline.model.kernels.laplace import (
    PanelTable,
    build_panel_table,
    compute_distributed_moments,
    compute_kernel_moment,
    is_distributed_delay,
)
from hopfline.model.model import Model
from hopfline.model.terms import Expr, TermTable, find_or_append
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.numerics.lu import solve_augmented
from hopfline.runtime.jit import inner, kernel
from hopfline.space.domain import get_domain
from hopfline.space.symbols import (
    MEAN,
    STANDARD_CHAINS,
    SymbolTable,
    build_symbol_table,
    compose_actions,
    evaluate_mode_symbols,
    evaluate_symbol,
)

# Index of the real part of the counting line in a linearisation.
SHIFT = 2
# Index of the first delay in a linearisation.
DELAYS = 3
# The uniform mode has no sine component. Its rows get this artificial root.
UNIFORM_SINE_ROOT = -1.0


class LinearisedSystem(NamedTuple):
    """The linearisation tape of a model, and a workspace. A row of `entries` is (equation, species, delay, chain).

    `delayed` lists the distinct (delay, equation, species) of the delayed entries.
    """

    code: Ints
    registers: Floats
    outputs: Ints
    entries: Ints
    delayed: Ints
    kernels: PanelTable
    symbols: SymbolTable
    matrix: Complexes
    species_count: int
    width: int
    delay_count: int


def build_system(model: Model) -> LinearisedSystem:
    if "system" not in model.cache:
        table, coefficients = TermTable.from_model(model), dict[tuple[int, int, int, int], Expr]()
        domain, chains, count = get_domain(model), list(STANDARD_CHAINS), len(model.species)
        for equation, species, delays, operators, coefficient in get_linear_terms(model):
            chain = compose_actions([model.operators[index] for index in operators])
            distribution = next(filter(None, (model.distributed_delays[index] for index in delays)), None)
            for row, column, part, sign in domain.symmetry.split_chain(chain):
                delay = table.add_delay(se.Add(*(model.delays[index] for index in delays)), distribution)
                entry = equation + row * count, species + column * count, delay, find_or_append(chains, part)
                coefficients[entry] = coefficients.get(entry, 0) + sign * coefficient
        for sine in range(count, count * domain.symmetry.component_count):
            coefficients[sine, sine, 0, MEAN] = se.RealDouble(UNIFORM_SINE_ROOT)
        entries = sorted(coefficients, key=lambda entry: entry[2])
        outputs = [domain.unit_wavenumber**2, domain.unit_wavenumber_y**2, se.Integer(0), *table.delays]
        outputs += map(coefficients.get, entries)
        outputs += [compute_delay_mass(each) if each else se.Integer(1) for each in table.distributed_delays]
        symbols, panels = build_symbol_table(chains, model.shape.dimension, domain.wavevector_table, len(outputs))
        outputs += panels
        delay_kernels = list(zip(table.delays, table.distributed_delays, strict=True))
        kernels, panels = build_panel_table(delay_kernels, len(outputs))
        outputs += [*panels, *model.switches[::-1], *model.equations]
        table_rows = np.array(entries, np.int64).reshape(-1, 4)
        delayed = np.array(sorted({(delay, i, j) for i, j, delay, _ in entries if delay}), np.int64).reshape(-1, 3)
        width = max(count, int(table_rows[:, 0].max(initial=0)) + 1)
        parts = *build_uniform_tape(model, outputs), table_rows, delayed, kernels, symbols
        matrix = np.zeros((width, 2 * width), complex)
        model.cache["system"] = LinearisedSystem(*parts, matrix, count, width, len(table.delays))
    system = model.cache["system"]
    return system._replace(registers=system.registers.copy(), matrix=system.matrix.copy())


def compute_linearisations(system: LinearisedSystem, values: Floats, states: Floats) -> Floats:
    """Return one linearisation for each row of `values` and `states`."""
    result = np.empty((len(states), len(system.outputs)))
    _linearise_rows(system, np.array(values, dtype=float, order="C"), np.array(states, dtype=float, order="C"), result)
    return result


def linearise_waves(model: Model, values: Floats, states: Floats) -> tuple[LinearisedSystem, Floats]:
    """Return the system without its table of waves, and the linearisations."""
    system = build_system(model)
    return remove_wave_table(system), compute_linearisations(system, values, states)


def get_delays(system: LinearisedSystem, linear: Floats) -> Floats:
    return linear[..., DELAYS : DELAYS + system.delay_count]


def get_kernel_masses(system: LinearisedSystem, linear: Floats) -> Floats:
    return linear[..., DELAYS + system.delay_count + len(system.entries) :][..., : system.delay_count]


def is_delay_distributed(system: LinearisedSystem) -> Bools:
    return np.diff(system.kernels.first) > 0


def compute_delay_bounds(system: LinearisedSystem, linear: Floats) -> tuple[Floats, Floats]:
    """Return, for each row and delay, a bound on its gain on the imaginary axis, and its mean age."""
    zeros = np.zeros(len(linear))
    gains, moments = (compute_distributed_moments(system.kernels, linear, zeros, order)[1] for order in (0, 1))
    ages = np.divide(moments, gains, out=get_delays(system, linear).copy(), where=gains > 0)
    return np.where(is_delay_distributed(system), gains, 1.0), ages


def get_switches(system: LinearisedSystem, linear: Floats) -> Floats:
    return linear[..., system.kernels.offsets[-1] : -system.species_count][..., ::-1]


def build_coefficient_matrices(system: LinearisedSystem, linear: Floats, chain: int) -> Floats:
    """Return the matrices (..., delay, equation, species) that multiply one chain of spatial operators."""
    matrices = np.zeros((*linear.shape[:-1], system.delay_count, system.width, system.width))
    indices = np.flatnonzero(system.entries[:, 3] == chain)
    equation, species, delay = system.entries[indices, :3].T
    matrices[..., delay, equation, species] = linear[..., DELAYS + system.delay_count + indices]
    return matrices


@np.errstate(over="ignore", invalid="ignore")
def build_mode_matrices(system: LinearisedSystem, linear: Floats, mode: int) -> Floats:
    """Return A_d (..., delay, equation, species) such that Delta(lambda) = lambda I - sum_d A_d exp(-lambda tau_d)."""
    factors = evaluate_mode_symbols(system.symbols, linear, mode)[..., None, None, None]
    matrices = build_coefficient_matrices(system, linear, 0)
    for chain in set(system.entries[:, 3].tolist()) - {0}:
        factor = factors[..., chain, :, :, :]
        matrices += factor * np.where(factor == 0, 0.0, build_coefficient_matrices(system, linear, chain))
    return matrices


def compute_jacobians(system: LinearisedSystem, linear: Floats) -> Floats:
    """Return dF/dU at constant states U."""
    # With many rows, a matrix for each delay and chain would take hundreds of megabytes.
    matrices = np.zeros((*linear.shape[:-1], system.width, system.width))
    factors, masses = evaluate_mode_symbols(system.symbols, linear, 0), get_kernel_masses(system, linear)
    equations, species, delays, chains = system.entries.T
    for delay, chain in sorted(set(zip(delays.tolist(), chains.tolist(), strict=True))):
        indices, factor = np.flatnonzero((delays == delay) & (chains == chain)), factors[..., chain, None]
        coefficients = np.where(factor == 0, 0.0, linear[..., DELAYS + system.delay_count + indices])
        matrices[..., equations[indices], species[indices]] += factor * coefficients * masses[..., delay, None]
    return matrices[..., : system.species_count, : system.species_count]


@kernel
def _linearise_rows(system: LinearisedSystem, values: Floats, states: Floats, result: Floats) -> None:
    for row in range(len(states)):
        linearise(system, values[row], states[row], result[row])


@inner
def linearise(system: LinearisedSystem, values: Floats, state: Floats, linear: Floats) -> None:
    registers = system.registers
    for index in range(len(values)):
        registers[index] = values[index]
    for index in range(len(state)):
        registers[len(values) + index] = state[index]
    code = system.code
    for row in range(len(code)):
        operation, left, right = code[row, 0], registers[code[row, 2]], registers[code[row, 3]]
        if operation == tape.MUL:
            value = left * right
        elif operation == tape.ADD:
            value = left + right
        elif operation == tape.SUB:
            value = left - right
        elif operation == tape.DIV:
            value = left / right
        else:
            value = evaluate_elementary(operation, left, right)
        registers[code[row, 1]] = value
    for index in range(len(linear)):
        linear[index] = registers[system.outputs[index]]


@inner
def _fill_matrix(system: LinearisedSystem, linear: Floats, mode: int, omega: float, with_derivative: bool) -> None:
    """Write Delta(i omega) into the left half of `system.matrix`, and optionally its derivative into the right."""
    size, matrix, entries = system.width, system.matrix, system.entries
    for i in range(size):
        for j in range(2 * size if with_derivative else size):
            matrix[i, j] = 0.0
        matrix[i, i] = complex(0.0, omega)
        matrix[i, size + i] = 1.0
    current, phase, lag, point = 0, 1.0 + 0.0j, 0.0j, complex(0.0, omega)
    for row in range(len(entries)):
        if entries[row, 2] != current:
            current = entries[row, 2]
            if is_distributed_delay(system.kernels, current):
                phase = compute_kernel_moment(system.kernels, linear, current, point, 0)[0]
                lag = compute_kernel_moment(system.kernels, linear, current, point, 1)[0] if with_derivative else 0.0j
            else:
                delay = linear[DELAYS + current]
                phase = complex(math.cos(omega * delay), -math.sin(omega * delay))
                lag = delay * phase
        symbol = evaluate_symbol(system.symbols, linear, entries[row, 3], mode)
        term = linear[DELAYS + system.delay_count + row] * symbol
        matrix[entries[row, 0], entries[row, 1]] -= term * phase
        if with_derivative:
            matrix[entries[row, 0], size + entries[row, 1]] += term * lag


@inner
def evaluate_determinant(system: LinearisedSystem, linear: Floats, mode: int, omega: float, deflate: bool) -> Any:
    """Return det Delta(i omega), or with `deflate` det / det', whose zeros are simple even at a multiple root."""
    _fill_matrix(system, linear, mode, omega, deflate)
    size, matrix = system.width, system.matrix
    if size == 2 and not deflate:
        return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    determinant = solve_augmented(matrix, size, size if deflate else 0)
    if not deflate:
        return determinant
    trace = 0.0j
    for i in range(size):
        trace += system.matrix[i, size + i]
    return 0.0j if determinant == 0 else trace.conjugate() * (1.0 / (trace.real**2 + trace.imag**2))


@inner
def fill_jacobian(system: LinearisedSystem, linear: Floats, matrix: Floats) -> None:
    """Write dF/dU for a constant state U into the leading block of `matrix`."""
    for i in range(system.species_count):
        for j in range(system.species_count):
            matrix[i, j] = 0.0
    entries, first = system.entries, DELAYS + system.delay_count
    for row in range(len(entries)):
        factor = evaluate_symbol(system.symbols, linear, entries[row, 3], np.int64(0))
        if factor != 0 and entries[row, 0] < system.species_count:
            mass = linear[first + len(entries) + entries[row, 2]]
            matrix[entries[row, 0], entries[row, 1]] += factor * linear[first + row] * mass


def remove_wave_table(system: LinearisedSystem) -> LinearisedSystem:
    """Return `system` without its table of waves, so that mode n means n times the unit wavenumbers."""
    return system._replace(symbols=system.symbols._replace(wavevectors=np.zeros((0, 2))))

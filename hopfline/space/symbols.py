"""Fourier symbols: the factor by which a spatial operator multiplies a plane wave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopfline.model.kernels.convolutions import get_truncated_densities
from hopfline.model.kernels.laplace import PanelTable, build_panel_table, compute_kernel_moment, get_max_age
from hopfline.model.model import Model, cache_on_model
from hopfline.model.terms import Convolution, DistributedDelay, Expr, OperatorIndex, SpatialOperator
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.runtime.jit import inner, kernel

VALUE, MEAN = int(OperatorIndex.VALUE), int(OperatorIndex.MEAN)
# The index of the squared unit wavenumber in x, in a vector of `numbers`.
UNIT_X_INDEX = 0
# The same in y.
UNIT_Y_INDEX = 1
_DX, _DY, IS_MEAN, _SKIPS_UNIFORM, _IS_IMAGINARY, _CONVOLUTIONS = range(6)
# The angular mean takes one direction per this phase change across the kernel.
_RADIANS_PER_DIRECTION = 3.0
_MIN_DIRECTIONS = 6


class OperatorChain(NamedTuple):
    """A composition of spatial operators. `is_mean` marks any integral other than a convolution.

    With advection, `skips_uniform` excludes mode 0, and `is_imaginary` selects the imaginary part of the symbol.
    """

    dx: int = 0
    dy: int = 0
    is_mean: bool = False
    convolutions: tuple[Convolution, ...] = ()
    skips_uniform: bool = False
    is_imaginary: bool = False

    @property
    def order(self) -> int:
        return self.dx + self.dy


# The chain of each `OperatorIndex`.
STANDARD_CHAINS = (OperatorChain(), OperatorChain(dx=1), OperatorChain(dx=2), OperatorChain(is_mean=True))


def compose_actions(actions: Sequence[SpatialOperator]) -> OperatorChain:
    integrals = [action.integral for action in actions if action.integral is not None]
    convolutions = sorted((integral for integral in integrals if isinstance(integral, Convolution)), key=repr)
    orders = sum(action.dx for action in actions), sum(action.dy for action in actions)
    return OperatorChain(*orders, len(convolutions) < len(integrals), tuple(convolutions))


class SymbolTable(NamedTuple):
    """Operator chains for compiled code. A row of `chains` has the orders, three flags, and each convolution or -1.

    Convolution c has the `kernels` from c * `side_count` on: right and left in one dimension, radial in two. Mode n is
    `wavevectors[n]` times the unit wavenumbers, or n times both if that table is empty.
    """

    chains: Ints
    wavevectors: Floats
    kernels: PanelTable
    side_count: int


def build_symbol_table(
    chains: Sequence[OperatorChain], dimension: int, wavevectors: Floats, offset: int
) -> tuple[SymbolTable, list[Expr]]:
    """Return the table, and the formulas for the entries of `numbers` from index `offset` on."""
    convolutions = list(dict.fromkeys(convolution for chain in chains for convolution in chain.convolutions))
    table = np.full((len(chains), _CONVOLUTIONS + max(len(chain.convolutions) for chain in chains)), -1, np.int64)
    for row, chain in zip(table, chains, strict=True):
        row[:_CONVOLUTIONS] = chain.dx, chain.dy, chain.is_mean, chain.skips_uniform, chain.is_imaginary
        row[_CONVOLUTIONS:][: len(chain.convolutions)] = list(map(convolutions.index, chain.convolutions))
    densities = (density for convolution in convolutions for density in get_truncated_densities(convolution, dimension))
    sides = [(0, DistributedDelay(*density)) for density in densities]
    kernels, formulas = build_panel_table(sides, offset)
    return SymbolTable(table, np.array(wavevectors, float, order="C"), kernels, 1 if dimension == 2 else 2), formulas


def get_convolution_indices(symbols: SymbolTable, chain: int) -> Ints:
    indices = symbols.chains[chain, _CONVOLUTIONS:]
    return indices[indices >= 0]


def compute_chain_symbols(
    model: Model, chains: Sequence[OperatorChain], values: Floats, wavevectors: Floats
) -> Complexes:
    """Return the symbols (chains, waves) at `wavevectors` (2, waves), for one row of `values` or one per wave."""
    (kx, ky), rows = wavevectors, []
    for chain in chains:
        factor = np.ones(len(kx), complex) * ((kx == 0) & (ky == 0) if chain.is_mean else 1)
        for numbers, order in ((kx, chain.dx), (ky, chain.dy)):
            factor = factor * 1j**order * numbers**order if order else factor
        for convolution in chain.convolutions:
            wavenumbers = kx if model.shape.dimension == 1 else np.hypot(kx, ky)
            factor = factor * _compute_kernel_transforms(model, convolution, values, wavenumbers)
        rows.append(factor)
    return np.array(rows).reshape(len(chains), len(kx))


@cache_on_model
def _get_kernel_table(model: Model, convolution: Convolution) -> tuple[SymbolTable, list[Expr]]:
    return build_symbol_table([OperatorChain(convolutions=(convolution,))], model.shape.dimension, np.zeros((0, 2)), 0)


def _compute_kernel_transforms(model: Model, kernel: Convolution, values: Floats, wavenumbers: Floats) -> Complexes:
    (symbols, formulas), result = _get_kernel_table(model, kernel), np.empty(len(wavenumbers), complex)
    numbers = np.broadcast_to(model.evaluate(formulas, values), (len(wavenumbers), len(formulas)))
    _fill_kernel_transforms(symbols, np.array(numbers, order="C"), np.array(wavenumbers, float), result)
    return result


@kernel
def _fill_kernel_transforms(symbols: SymbolTable, numbers: Floats, wavenumbers: Floats, result: Complexes) -> None:
    for row in range(len(result)):
        result[row] = _transform_kernel(symbols, numbers[row], 0, wavenumbers[row])


@inner
def _transform_kernel(symbols: SymbolTable, numbers: Floats, convolution: int, wavenumber: float) -> complex:
    first, total = convolution * symbols.side_count, 0.0j
    count = 2
    if symbols.side_count == 1:
        phase_change = wavenumber * get_max_age(symbols.kernels, numbers, first)
        count = _MIN_DIRECTIONS + int(phase_change / _RADIANS_PER_DIRECTION) if 0 <= phase_change < 1e6 else 1
    for index in range(count):
        # In two dimensions Bessel's function is the mean of a cosine over the directions.
        cosine = math.cos(math.pi / 2 * (index + 0.5) / count) if symbols.side_count == 1 else 1.0 - 2 * index
        side = first + index * (symbols.side_count - 1)
        total += compute_kernel_moment(symbols.kernels, numbers, side, complex(0.0, cosine * wavenumber), 0)[0]
    return complex(total.real / count, 0.0) if symbols.side_count == 1 else total


@inner
def evaluate_symbol(symbols: SymbolTable, numbers: Floats, chain: int, mode: int) -> float:
    """Return the real or imaginary part of the symbol of `chain` on `mode`."""
    if chain == VALUE:
        return 1.0
    kx = ky = float(mode)
    if len(symbols.wavevectors):
        kx, ky = symbols.wavevectors[mode, 0], symbols.wavevectors[mode, 1]
    kx, ky = kx * kx * numbers[UNIT_X_INDEX], ky * ky * numbers[UNIT_Y_INDEX]
    if symbols.chains[chain, IS_MEAN if mode else _SKIPS_UNIFORM]:
        return 0.0
    factor = 1.0
    for _ in range(symbols.chains[chain, _DX] >> 1):
        factor *= -kx
    for _ in range(symbols.chains[chain, _DY] >> 1):
        factor *= -ky
    product = complex(0.0, math.sqrt(kx)) if symbols.chains[chain, _DX] & 1 else 1.0 + 0.0j
    for column in range(_CONVOLUTIONS, symbols.chains.shape[1]):
        if symbols.chains[chain, column] >= 0:
            product *= _transform_kernel(symbols, numbers, symbols.chains[chain, column], math.sqrt(kx + ky))
    return factor * (product.imag if symbols.chains[chain, _IS_IMAGINARY] else product.real)


def evaluate_mode_symbols(symbols: SymbolTable, numbers: Floats, mode: int) -> Floats:
    """Return the symbols (..., chains) on `mode`, for each vector of `numbers`."""
    rows = np.array(numbers.reshape(-1, numbers.shape[-1]), order="C")
    result = np.empty((len(rows), len(symbols.chains)))
    _fill_mode_symbols(symbols, rows, int(mode), result)
    return result.reshape(*numbers.shape[:-1], len(symbols.chains))


@kernel
def _fill_mode_symbols(symbols: SymbolTable, numbers: Floats, mode: int, result: Floats) -> None:
    for row in range(len(result)):
        for chain in range(result.shape[1]):
            result[row, chain] = evaluate_symbol(symbols, numbers[row], chain, mode)

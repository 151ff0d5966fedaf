"""Fast transforms of the five stages of a step, for cosines and for waves on a ring.

Two real grid values form one complex value. Each basis function then has two Fourier components, so tables of indices
and weights reduce every operator to one complex FFT of half the length. Cosines are periodic in the order of Makhoul
(1980): the even points, followed by the odd ones in reverse.

For a `plan` of None numba compiles nothing, so a run on a small grid does not wait for these kernels.
"""

import functools
from typing import NamedTuple

import numpy as np

from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.numerics.tableau import STAGE_COUNT
from hopfline.runtime.jit import inner
from hopfline.simulation.integrator.transforms import FASTMATH
from hopfline.space.bases.basis import Basis

# No Fourier component belongs to more basis functions.
_FUNCTIONS_PER_COMPONENT = 4
_SIN_60 = 0.75**0.5


class FftPlan(NamedTuple):
    """Row m of `buffer` (half the points, stages) packs the grid values at `points[2m]` and `points[2m + 1]`.

    The FFT reads its row m at `positions[m]`, and `radices` are those of its passes. For synthesis, its input at
    position m is the sum of the coefficients `functions[m]` times `synthesis[operator, m]`. Coefficient n of a
    projection is the sum of its outputs `components[n]` times `analysis[kind, n]`. In the second half of the rows,
    operator i has the sign `signs[i]`.
    """

    buffer: Complexes
    points: Ints
    positions: Ints
    radices: Ints
    twiddles: Complexes
    functions: Ints
    synthesis: Complexes
    components: Ints
    analysis: Complexes
    signs: Floats


def build_fft_plan(basis: Basis, symbols: Complexes, is_periodic: bool) -> FftPlan:
    """Return the plan for the operators with the Fourier `symbols` (operator, function)."""
    modes = basis.modes
    radices = _choose_radices(int(modes[-1]) + 1 if is_periodic else (basis.size + 1) // 2)
    half = int(np.prod(radices))
    positions = np.arange(half).reshape(radices[::-1]).T.ravel()
    points = np.arange(2 * half)
    if is_periodic:
        phases, signs = np.where((np.arange(basis.size) % 2 == 0) & (modes > 0), -1j, 1), np.ones(len(symbols))
    else:
        phases, signs = np.exp(0.25j * np.pi * modes / half), np.where(symbols.imag.any(axis=1), -1.0, 1.0)
        points = np.concatenate([points[::2], points[::-2]])
    shifts = np.exp(1j * np.pi * modes / half)

    def compute_weights(factors: Complexes) -> Complexes:
        amplitudes = factors * phases / 2
        return np.stack([amplitudes * (1 + 1j * shifts), amplitudes.conj() * (1 + 1j * shifts.conj())], axis=-1)

    components = np.column_stack([modes, -modes]) % half
    order = np.argsort(components.ravel(), kind="stable")
    rows = components.ravel()[order]
    entries = positions[rows], np.arange(len(rows)) - rows.searchsorted(rows)
    functions = np.zeros((half, _FUNCTIONS_PER_COMPONENT), np.uint64)
    synthesis = np.zeros((len(symbols), *functions.shape), complex)
    functions[entries] = order // 2
    synthesis[:, entries[0], entries[1]] = compute_weights(symbols).reshape(len(symbols), -1)[:, order]
    tests = np.array([np.ones(basis.size), -1j * basis.wavenumbers]) / (2 * half * basis.mean_squares)
    return FftPlan(
        buffer=np.zeros((half, STAGE_COUNT), complex),
        points=points.astype(np.uint64),
        positions=positions.astype(np.uint64),
        radices=np.array(radices, np.uint64),
        twiddles=np.exp(2j * np.pi * np.arange(half) / half),
        functions=functions,
        synthesis=synthesis,
        components=components.astype(np.uint64),
        analysis=compute_weights(tests),
        signs=signs,
    )


@functools.cache
def _choose_radices(min_length: int) -> tuple[int, ...]:
    """Return the factors 2, 3 and 4 of the shortest even length from `min_length` on that has no others."""
    exponents = [(twos, threes) for twos in range(1, min_length.bit_length() + 1) for threes in range(6)]
    _, twos, threes = min((2**a * 3**b, a, b) for a, b in exponents if 2**a * 3**b >= min_length)
    return (2,) * (twos % 2) + (3,) * threes + (4,) * (twos // 2)


@inner(fastmath=FASTMATH)
def _run_fft(values: Complexes, radices: Ints, twiddles: Complexes) -> None:
    """Sum the Fourier series in each column of `values` in place, by decimation in time. Radix 2 must come first."""
    length, span = np.uint64(len(values)), np.uint64(1)
    for radix in radices:
        stride = length // (radix * span)
        for offset in range(span):
            index = offset * stride
            w1, w2 = twiddles[index], twiddles[index + index]
            w3 = w1 * w2
            for group in range(stride):
                i = offset + group * radix * span
                j = i + span
                k = j + span
                if radix == 4:
                    for stage in range(STAGE_COUNT):
                        a, b = values[i, stage], w1 * values[j, stage]
                        c, d = w2 * values[k, stage], w3 * values[k + span, stage]
                        a, b, c, d = a + c, b + d, a - c, complex(d.imag - b.imag, b.real - d.real)
                        values[i, stage], values[j, stage] = a + b, c + d
                        values[k, stage], values[k + span, stage] = a - b, c - d
                elif radix == 3:
                    for stage in range(STAGE_COUNT):
                        a, b, c = values[i, stage], w1 * values[j, stage], w2 * values[k, stage]
                        d = complex(_SIN_60 * (c.imag - b.imag), _SIN_60 * (b.real - c.real))
                        b += c
                        c = complex(a.real - 0.5 * b.real, a.imag - 0.5 * b.imag)
                        values[i, stage], values[j, stage], values[k, stage] = a + b, c + d, c - d
                else:
                    for stage in range(STAGE_COUNT):
                        a, b = values[i, stage], values[j, stage]
                        values[i, stage], values[j, stage] = a + b, a - b
        span *= radix


@inner(fastmath=FASTMATH)
def synthesize_values(plan: FftPlan | None, operator: int, coefficients: Floats, values: Floats) -> None:
    """Write `operator` applied to `coefficients` (stages, functions) to `values` (stages, points)."""
    if plan is None:
        return
    buffer, functions, weights, points = plan.buffer, plan.functions, plan.synthesis[operator], plan.points
    for m in range(len(buffer)):
        i, j, k, n = functions[m, 0], functions[m, 1], functions[m, 2], functions[m, 3]
        p, q, r, s = weights[m, 0], weights[m, 1], weights[m, 2], weights[m, 3]
        for stage in range(STAGE_COUNT):
            a, b, c, d = coefficients[stage, i], coefficients[stage, j], coefficients[stage, k], coefficients[stage, n]
            real = a * p.real + b * q.real + c * r.real + d * s.real
            buffer[m, stage] = complex(real, a * p.imag + b * q.imag + c * r.imag + d * s.imag)
    _run_fft(buffer, plan.radices, plan.twiddles)
    for m in range(len(buffer)):
        sign, i, j = 1.0 if 2 * m < len(buffer) else plan.signs[operator], points[2 * m], points[2 * m + 1]
        for stage in range(STAGE_COUNT):
            value = buffer[m, stage]
            values[stage, i], values[stage, j] = sign * value.real, sign * value.imag


@inner(fastmath=FASTMATH)
def project_values(plan: FftPlan | None, kind: int, values: Floats, coefficients: Floats) -> None:
    """Write the coefficients of a source (`kind` 0), or of the derivative of a flux (`kind` 1)."""
    if plan is None:
        return
    buffer, weights, points = plan.buffer, plan.analysis[kind], plan.points
    for m in range(len(buffer)):
        # A source has the parity of operator 0, the value, and a flux that of operator 1, the derivative.
        sign, i, j = 1.0 if 2 * m < len(buffer) else plan.signs[kind], points[2 * m], points[2 * m + 1]
        position = plan.positions[m]
        for stage in range(STAGE_COUNT):
            buffer[position, stage] = complex(sign * values[stage, i], -sign * values[stage, j])
    _run_fft(buffer, plan.radices, plan.twiddles)
    for n in range(len(weights)):
        i, j, p, q = plan.components[n, 0], plan.components[n, 1], weights[n, 0], weights[n, 1]
        for stage in range(STAGE_COUNT):
            a, b = buffer[i, stage], buffer[j, stage]
            coefficients[stage, n] = p.real * a.real - p.imag * a.imag + q.real * b.real - q.imag * b.imag

"""A simulator written for the model `memory` alone: the baseline for the cost of a run with few digits.

It has central finite volumes and second-order backward differences, with transport implicit and reactions extrapolated.
"""

import numba
import numpy as np

from hopfline.numerics.arrays import Floats

_LENGTH, _PREY_DIFFUSION, _PREDATOR_DIFFUSION = 2 * np.pi, 0.6, 0.8


@numba.njit(fastmath=True, error_model="numpy")
def _solve_transport(conductance: float, drifts: Floats, shift: float, values: Floats, ratios: Floats) -> None:
    """Solve (shift - transport) x = values in place, by the Thomas algorithm. `ratios` is workspace.

    The flux from cell i to cell i + 1 is (drifts[i] + conductance) x[i] + (drifts[i] - conductance) x[i + 1].
    """
    last, diagonal, inflow = len(values) - 1, shift, 0.0
    for i in range(last):
        forward, backward = conductance + drifts[i], conductance - drifts[i]
        reciprocal = 1 / (diagonal + forward)
        values[i], ratios[i] = (values[i] + inflow) * reciprocal, backward * reciprocal
        diagonal, inflow = shift + backward - forward * ratios[i], forward * values[i]
    values[last] = (values[last] + inflow) / diagonal
    for i in range(last - 1, -1, -1):
        values[i] += ratios[i] * values[i + 1]


@numba.njit(fastmath=True, error_model="numpy")
def integrate_memory(d21: float, tau: float, until: float, cell_count: int, step: float) -> tuple[Floats, float]:
    """Return u in the first cell after each step, and the step, which is rounded so that it divides `tau`."""
    spacing, lag = _LENGTH / cell_count, max(2, round(tau / step))
    step, x = tau / lag, (np.arange(cell_count) + 0.5) * spacing
    # Ring buffers, with row k modulo their length for step k.
    u, v = np.empty((lag + 1, cell_count)), np.full((3, cell_count), 1 / 3)
    for i in range(cell_count):
        u[:, i] = (1 + 0.01 * np.cos(x[i]) + 0.01 * np.cos(1.5 * x[i]) + 0.007 * np.cos(x[i] / 2)) / 3
    series, shift = np.empty(int(until / step)), 1.5 / step
    drifts, zeros, ratios = np.zeros(cell_count), np.zeros(cell_count), np.zeros(cell_count)
    for k in range(len(series)):
        u_old, u_now, u_new = u[(k + lag) % len(u)], u[k % len(u)], u[(k + 1) % len(u)]
        v_old, v_now, v_new, delayed = v[(k + 2) % 3], v[k % 3], v[(k + 1) % 3], u[(k + 2) % len(u)]
        for i in range(cell_count - 1):
            drifts[i] = d21 / (2 * spacing**2) * (delayed[i + 1] - delayed[i])
        for i in range(cell_count):
            prey, predator = 2 * u_now[i] - u_old[i], 2 * v_now[i] - v_old[i]
            intake = prey * prey * predator / (prey * prey + 0.5 * predator * predator)
            u_new[i] = (2 * u_now[i] - 0.5 * u_old[i]) / step + prey * (1 - prey) - intake
            v_new[i] = (2 * v_now[i] - 0.5 * v_old[i]) / step + 0.5 * predator * (1 - predator / prey)
        _solve_transport(_PREY_DIFFUSION / spacing**2, zeros, shift, u_new, ratios)
        _solve_transport(_PREDATOR_DIFFUSION / spacing**2, drifts, shift, v_new, ratios)
        series[k] = u_new[0]
    return series, step


def measure_period(series: Floats, step: float, estimate: float) -> float:
    """Return the period near `estimate`, from the shift by several periods that best repeats the end of `series`."""
    window = len(series) // 6
    period_count = max(1, int(window * step / estimate))
    shifts = np.arange(*np.round(period_count * estimate / step * np.array([0.99, 1.01]) + [-2, 3]).astype(int))
    errors = np.array([np.square(series[-window:] - series[-window - shift : -shift]).sum() for shift in shifts])
    best = 1 + int(errors[1:-1].argmin())
    before, lowest, after = errors[best - 1 : best + 2]
    return float(shifts[best] + (before - after) / (2 * (before - 2 * lowest + after))) * step / period_count

"""The wavenumbers at which the spatial terms of a linearisation become comparable with its reaction terms.

They come from spectral radii and resolvents of the coefficient magnitudes. These depend only on products along feedback
loops, so the units of species and time cancel, and the results are proportional to 1/length.
"""

import numpy as np

from hopfline.model.kernels.laplace import sample_delay_kernel
from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.symbols import IS_MEAN, SymbolTable, get_convolution_indices
from hopfline.spectra.characteristic import LinearisedSystem, build_coefficient_matrices, compute_delay_bounds

# The maximum of the Bessel function J1.
_J1_MAXIMUM = 0.582
# Covers the values between samples.
_SAFETY_FACTOR = 1.05
# A term is comparable with the others once it multiplies their spectral radius by this.
_RATE_FACTOR = 2.0


def bound_kernel_transforms(symbols: SymbolTable, numbers: Floats) -> tuple[Floats, Floats]:
    """Return a and b for each row and convolution, such that the transform is at most min(a, b / k).

    Integration by parts gives b, the total variation of the kernel including the jump at its radius.
    """
    sizes, variations = np.zeros((2, len(numbers), len(symbols.kernels.first) - 1))
    for side in range(sizes.shape[1]):
        positions, widths, values = sample_delay_kernel(symbols.kernels, numbers, side)
        sizes[:, side] = (np.abs(values) * widths).sum(axis=1)
        variations[:, side] = np.abs(np.diff(values, append=0)).sum(axis=1)
        if symbols.side_count == 1:
            # The values are 2 pi r times the kernel.
            over_radius = np.divide(np.abs(values) * widths, positions, out=np.zeros(values.shape), where=positions > 0)
            variations[:, side] = _J1_MAXIMUM * (variations[:, side] + over_radius.sum(axis=1))
        else:
            variations[:, side] += np.abs(values[:, 0])
    shape = len(numbers), -1, symbols.side_count
    return _SAFETY_FACTOR * sizes.reshape(shape).sum(axis=2), _SAFETY_FACTOR * variations.reshape(shape).sum(axis=2)


class WavenumberScales:
    """The scales of each row of `linear`. `lowest` is where the first derivative or kernel begins to matter."""

    def __init__(self, system: LinearisedSystem, linear: Floats) -> None:
        kernel_sizes, kernel_variations = bound_kernel_transforms(system.symbols, linear)
        with np.errstate(all="ignore"):
            self._magnitudes = _compute_magnitudes(system, linear, kernel_sizes)
            self.reaction_rates = compute_spectral_radii(self._magnitudes[0])
            resolvents = _compute_resolvents(self._magnitudes[0], self.reaction_rates)
            self.kernel_scales = kernel_variations / kernel_sizes
            derivative_scales = [
                compute_spectral_radii(resolvents @ matrices) ** (-1 / order)
                for order, matrices in self._magnitudes.items()
                if order
            ]
        scales = np.column_stack([*derivative_scales, self.kernel_scales])
        self.lowest = np.where(scales > 0, scales, np.inf).min(axis=1, initial=np.inf)
        for row in np.flatnonzero(np.isinf(self.lowest)):
            self.lowest[row] = _fit_wavenumber({order: part[row] for order, part in self._magnitudes.items()})

    def compute_highest(self) -> Floats:
        """Return the wavenumber at which the last of the derivatives begins to matter."""
        total = sum(part * self.lowest[:, None, None] ** order for order, part in self._magnitudes.items())
        loop_gains = _compute_resolvents(np.asarray(total), compute_spectral_radii(np.asarray(total))).swapaxes(1, 2)
        identity = np.eye(loop_gains.shape[-1], dtype=bool)
        diffusion = {order: part * identity for order, part in self._magnitudes.items() if order and not order % 2}
        is_diffusive = sum(diffusion.values(), np.zeros(loop_gains.shape)).sum(axis=2) > 0
        # Between two species that diffuse, a term that is still small at their scales stays so.
        is_dominated = is_diffusive[:, :, None] & is_diffusive[:, None, :]
        highest = self.lowest
        for order, part in self._magnitudes.items():
            gains = np.where(is_dominated, diffusion.get(order, 0.0), part) * loop_gains
            if order:
                highest = np.maximum(highest, np.where(gains > 0, gains, np.inf).min(axis=(1, 2)) ** (-1 / order))
        return highest


def compute_spectral_radii(matrices: Floats) -> Floats:
    """Return the largest modulus of an eigenvalue of each matrix, or inf if it has an entry that is not finite."""
    is_finite = np.asarray(np.isfinite(matrices).all(axis=(-2, -1)))
    eigenvalues = np.linalg.eigvals(np.where(is_finite[..., None, None], matrices, 0.0))
    return np.where(is_finite, np.abs(eigenvalues).max(axis=-1), np.inf)


def compute_transitive_closure(edges: Bools) -> Bools:
    """Return whether a path, possibly empty, leads from each row index to each column index of the `edges`."""
    is_reachable = edges | np.eye(edges.shape[-1], dtype=bool)
    for _ in range(edges.shape[-1].bit_length()):
        is_reachable = is_reachable @ is_reachable
    return is_reachable


def _compute_magnitudes(system: LinearisedSystem, linear: Floats, kernel_sizes: Floats) -> dict[int, Floats]:
    """Return, by order of derivative, the magnitudes (row, equation, species) of the terms that act on a wave."""
    delay_sizes = compute_delay_bounds(system, linear)[0][..., None, None]
    magnitudes = {0: np.zeros((len(linear), system.width, system.width))}
    for chain in np.unique(system.entries[:, 3]).tolist():
        if not system.symbols.chains[chain, IS_MEAN]:
            order = int(system.symbols.chains[chain, :2].sum())
            matrices = (np.abs(build_coefficient_matrices(system, linear, chain)) * delay_sizes).sum(axis=1)
            matrices *= kernel_sizes[:, get_convolution_indices(system.symbols, chain)].prod(axis=1)[:, None, None]
            magnitudes[order] = np.maximum(magnitudes.get(order, 0.0), matrices)
    return magnitudes


def _compute_resolvents(matrices: Floats, radii: Floats) -> Floats:
    """Return (_RATE_FACTOR * radius - matrix)^-1 for non-negative matrices, or 0 where the radius is 0 or inf.

    The Neumann series has no subtraction, so an entry without a feedback loop is exactly 0 in any units.
    """
    with np.errstate(all="ignore"):
        reciprocals = np.where(radii > 0, 1 / (_RATE_FACTOR * radii), 0.0)[:, None, None]
        power = matrices * reciprocals
        series = np.eye(matrices.shape[-1]) + power
        for _ in range(matrices.shape[-1].bit_length()):
            power = power @ power
            series = series + series @ power
        return np.asarray(series * reciprocals)


def _fit_wavenumber(magnitudes: dict[int, Floats]) -> float:
    """Return the wavenumber that makes all terms most nearly equal, for a model without a reaction rate.

    It is a least-squares fit of the logarithms, in which the units of the species and of time are also unknown.
    """
    identity = np.eye(len(magnitudes[0]))
    rows = [
        [order, 1.0, *(identity[species] - identity[equation]), np.log(part[equation, species])]
        for order, part in magnitudes.items()
        for equation, species in np.argwhere((part > 0) & np.isfinite(part))
    ]
    table = np.reshape(rows, (-1, len(identity) + 3))
    return float(np.exp(np.linalg.lstsq(table[:, :-1], -table[:, -1], rcond=None)[0][0]))

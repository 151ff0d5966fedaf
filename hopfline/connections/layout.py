"""The discretization of a connecting orbit on a finite time interval."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hopfline.numerics.arrays import Floats, Ints
from hopfline.numerics.mesh import Mesh
from hopfline.space.discretization.grid import Discretization


@dataclass(frozen=True, eq=False)
class ConnectionLayout:
    """A *profile* is the deviation from the source equilibrium at `phases`, (phases, width), divided by `scales`.

    Equilibria are divided by `equilibrium_scales`. The layouts of one curve truncate the orbit differently: `limits`
    are the ends of this one in a time coordinate that they share. Beyond the limits of another layout, a profile is
    extrapolated with the `decay_rates` per unit of that coordinate.
    """

    grid: Discretization
    mesh: Mesh
    scales: Floats
    equilibrium_scales: Floats
    limits: tuple[float, float] = (0.0, 1.0)
    decay_rates: tuple[float, float] = (0.0, 0.0)

    @cached_property
    def width(self) -> int:
        return self.grid.shape[0] * self.grid.size

    @cached_property
    def units(self) -> Floats:
        return self.scales.repeat(self.grid.size)

    @cached_property
    def equilibrium_units(self) -> Floats:
        return self.equilibrium_scales.repeat(self.grid.size)

    @cached_property
    def phases(self) -> Floats:
        return np.append(0.0, self.mesh.phases)

    @property
    def extent(self) -> float:
        return self.limits[1] - self.limits[0]

    @cached_property
    def interval_rows(self) -> Ints:
        """The rows of a profile in each interval, including both ends."""
        return np.arange(0, self.mesh.size, self.mesh.degree)[:, None] + np.arange(self.mesh.degree + 1)

    def compute_increments(self, profile: Floats) -> Floats:
        """Return the derivative by the phase times the interval width, at all phases but the first."""
        return (self.mesh.element.slopes[1:] @ profile[self.interval_rows]).reshape(-1, self.width)

    def compute_slopes(self, profile: Floats) -> Floats:
        """Return the derivative by the phase, at all phases."""
        first = self.mesh.element.slopes[0] @ profile[self.interval_rows[0]] / self.mesh.widths[0]
        return np.vstack([first, self.compute_increments(profile) / self.mesh.row_widths[:, None]])

    def build_interpolation(self, phases: Floats) -> tuple[Ints, Floats]:
        """Return the rows and weights (..., degree + 1) that interpolate a profile at `phases`, clipped to [0, 1]."""
        rows, weights = self.mesh.build_interpolation(np.clip(phases, np.finfo(float).eps ** 2, 1.0))
        return rows + 1, weights

    def sample(self, profile: Floats, phases: Floats) -> Floats:
        rows, weights = self.build_interpolation(phases)
        return (weights[..., None, :] @ profile[rows])[..., 0, :]

    def to_coefficients(self, flat: Floats) -> Floats:
        """Reshape (..., width) to (..., species, functions)."""
        return flat.reshape(*flat.shape[:-1], *self.grid.shape)

    def convert_grid(self, source: "ConnectionLayout", flat: Floats) -> Floats:
        """Convert unscaled states (rows, width) from the spatial grid of `source` to this one."""
        if source.grid.size == self.grid.size:
            return flat
        return source.grid.convert(source.to_coefficients(flat), self.grid).reshape(len(flat), -1)

    def transfer_profile(self, source: "ConnectionLayout", profile: Floats, target: Floats) -> Floats:
        """Interpolate and extrapolate a `profile` of `source` that tends to the deviation `target`."""
        coordinates = self.limits[0] + self.extent * self.phases
        sampled = source.sample(profile, (coordinates - source.limits[0]) / source.extent)
        before, after = np.maximum([source.limits[0] - coordinates, coordinates - source.limits[1]], 0)[..., None]
        sampled = sampled * np.exp(-self.decay_rates[0] * before)
        sampled += (sampled - target) * np.expm1(-self.decay_rates[1] * after)
        return self.convert_grid(source, sampled * source.units) / self.units

"""Functions of x in results: a steady state, or an eigenfunction."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import InputError
from hopfline.space.bases import mapped
from hopfline.space.bases.basis import compute_legendre_norms, evaluate_legendre
from hopfline.space.domain import get_domain
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states

# The number of evenly spaced output positions. It is odd, to include the midpoint.
_OUTPUT_POINT_COUNT = 101
# A position may exceed the domain by this fraction, as a length typed with few digits does.
_BOUNDARY_TOLERANCE = 1e-6
# The sampling density of the search for a maximum.
_SAMPLES_PER_TERM = 4
# The number of Newton steps that refine a sampled maximum.
_NEWTON_STEPS = 4
# Maxima that agree to this relative tolerance count as equal.
_PEAK_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """One function of x for each of the `species`, of which the first `visible` are the user's.

    A row of `coefficients` belongs to the Legendre polynomials on the interval, scaled to a mean square of 1. If the
    model's coefficients have narrow features, it belongs to a `MappedLegendre` basis.
    """

    species: tuple[str, ...]
    visible: int
    length: float
    coefficients: Floats
    coordinate_map: mapped.CoordinateMap = mapped.IDENTITY

    @classmethod
    def from_state(cls, model: Model, state: Floats) -> "Profile | None":
        """Convert a state vector. Return None for a model with wave modes, whose steady state is constant."""
        domain = get_domain(model)
        if domain.has_wave_modes:
            return None
        coefficients = unflatten_states(np.asarray(state), len(model.species))
        return cls(model.species, model.visible_count, domain.volume, coefficients, mapped.get_coordinate_map(model))

    def __repr__(self) -> str:
        return f"<hopfline profile of {', '.join(self.species[: self.visible])} on 0 <= x <= {self.length:.6g}>"

    def __call__(self, x: Any) -> dict[str, Any]:
        """Return the values of each species at a position, or at an array of positions."""
        return dict(zip(self.species[: self.visible], self.evaluate(x), strict=False))

    @property
    def state_vector(self) -> Floats:
        return flatten_coefficients(self.coefficients)

    @property
    def x(self) -> Floats:
        return np.linspace(0, self.length, _OUTPUT_POINT_COUNT)

    def evaluate(self, x: Any) -> Floats:
        """Return the values (species, ...) at positions `x` of any shape."""
        x = np.asarray(x, dtype=float)
        if not np.all(np.abs(x / self.length - 0.5) <= 0.5 + _BOUNDARY_TOLERANCE):
            raise InputError(f"A profile has values only from x = 0 to {self.length:.10g}.")
        basis = mapped.build_legendre_basis(self.coefficients.shape[1], self.length, self.coordinate_map)
        return (self.coefficients @ basis.evaluate_functions(x.ravel())).reshape(-1, *x.shape)

    @cached_property
    def range(self) -> dict[str, tuple[float, float]]:
        """The minimum and maximum of each species."""
        rows = _to_legendre(self.coefficients[: self.visible].real, self.coordinate_map)
        return dict(zip(self.species, map(tuple, compute_extrema(rows).tolist()), strict=False))

    def find_peak_positions(self) -> Floats:
        """Return the first x at which each species is largest in magnitude."""
        series = _to_legendre(np.nan_to_num(self.coefficients), self.coordinate_map)
        return self.coordinate_map.invert(locate_peaks(series)) * self.length

    def to_json_entries(self) -> dict[str, Any]:
        """Return the keys that the profile adds to the JSON of a result."""
        return {"range": {name: list(bounds) for name, bounds in self.range.items()}, "profile": self.to_dict()}

    def to_dict(self) -> dict[str, Any]:
        """Return the values at the positions `x`, and the series. A complex number is [real, imaginary]."""

        def to_lists(rows: Floats) -> dict[str, Any]:
            parts = np.stack([rows.real, rows.imag], axis=-1) if np.iscomplexobj(rows) else rows
            return dict(zip(self.species, parts.tolist(), strict=False))

        values = to_lists(self.evaluate(self.x)[: self.visible])
        stored: dict[str, Any] = {"x": self.x.tolist(), "values": values, "legendre": to_lists(self.coefficients)}
        if self.coordinate_map.features:
            stored["coordinate_map"] = list(map(list, self.coordinate_map.features))
        return stored

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Profile":
        series = np.array(list(stored["legendre"].values()), dtype=float)
        series = series[..., 0] + 1j * series[..., 1] if series.ndim == 3 else series
        coordinate_map = mapped.CoordinateMap(tuple(map(tuple, stored.get("coordinate_map", ()))))
        return cls(tuple(stored["legendre"]), len(stored["values"]), float(stored["x"][-1]), series, coordinate_map)


def format_equilibrium(values: Mapping[str, float], profile: Profile | None, digits: int = 6) -> str:
    """Return one line with the values, or with the ranges and means of a profile."""
    if profile is None:
        return "Equilibrium: " + ", ".join(f"{name} = {value + 0:.{digits}g}" for name, value in values.items())
    return "Steady state: " + "; ".join(
        f"{name} from {low:.{digits}g} to {high:.{digits}g}, mean {values[name] + 0:.{digits}g}"
        for name, (low, high) in profile.range.items()
    )


def locate_peaks(coefficients: Floats) -> Floats:
    """Return the first position in [0, 1] of the maximum magnitude, for each row of `coefficients`."""
    series, positions, values = _sample_series(coefficients)
    magnitudes = np.abs(values)
    padded = np.pad(magnitudes, ((0, 0), (1, 1)))
    # Sampling underestimates a peak, so every local maximum near the highest is refined.
    is_local_maximum = (magnitudes >= padded[:, :-2]) & (magnitudes >= padded[:, 2:])
    rows, columns = np.nonzero(is_local_maximum & (magnitudes >= 0.8 * magnitudes.max(axis=1, keepdims=True)))
    refined, heights = _refine_maxima(series[rows], positions, columns, is_magnitude=True)
    highest = np.zeros(len(series))
    np.maximum.at(highest, rows, heights)
    peaks = np.full(len(series), 1.0)
    np.minimum.at(peaks, rows, np.where(heights >= (1 - _PEAK_TOLERANCE) * highest[rows], refined, 1.0))
    return (peaks + 1) / 2


def compute_peak_values(model: Model, values: Floats, coefficients: Floats) -> Floats:
    """Return the value of largest magnitude of each row of `coefficients`, at its row of parameter `values`."""
    series = _convert_rows(model, values, coefficients)
    return (series * evaluate_legendre(locate_peaks(series), series.shape[1])).sum(axis=1)


def compute_ranges(model: Model, values: Floats, coefficients: Floats) -> Floats:
    """Return the extrema of `coefficients` (rows, species, size), each row at its row of parameter `values`."""
    return compute_extrema(_convert_rows(model, values, coefficients))


def _convert_rows(model: Model, values: Floats, coefficients: Floats) -> Floats:
    rows = list(map(_to_legendre, coefficients, mapped.find_coordinate_maps(model, values)))
    return np.reshape(rows, coefficients.shape)


def _to_legendre(coefficients: Floats, coordinate_map: mapped.CoordinateMap) -> Floats:
    """Return the same functions as Legendre series in the mapped coordinate."""
    if not coordinate_map.features:
        return coefficients
    return coefficients @ mapped.compute_legendre_matrix(coordinate_map, coefficients.shape[-1])


def compute_extrema(coefficients: Floats) -> Floats:
    """Return the minimum and maximum (..., 2) of each row of real `coefficients`."""
    series, positions, values = _sample_series(coefficients.reshape(-1, coefficients.shape[-1]))
    extrema = np.column_stack(
        [sign * _refine_maxima(sign * series, positions, (sign * values).argmax(axis=1), False)[1] for sign in (-1, 1)]
    )
    # A boundary value of zero is computed as the truncation error of the series.
    errors = 10 * np.abs(series[:, -2:]).max(axis=1, keepdims=True) + 1e-14 * np.abs(extrema).max(axis=1, keepdims=True)
    is_zero = np.abs(extrema) < np.minimum(errors, _PEAK_TOLERANCE**0.5 * np.abs(extrema).max(axis=1, keepdims=True))
    return np.where(is_zero, 0.0, extrema + 0.0).reshape(*coefficients.shape[:-1], 2)


def _sample_series(coefficients: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the unnormalised Legendre series, Chebyshev points on [-1, 1], and the values there."""
    size = coefficients.shape[-1]
    series = coefficients * compute_legendre_norms(size)
    positions = -np.cos(np.linspace(0, np.pi, _SAMPLES_PER_TERM * size))
    return series, positions, series @ legendre.legvander(positions, size - 1).T


def _refine_maxima(series: Floats, positions: Floats, columns: Floats, is_magnitude: bool) -> tuple[Floats, Floats]:
    """Return the position and value of the maximum of each series, or its magnitude, next to `positions[columns]`."""
    size, x = series.shape[1], positions[columns]
    low, high = positions[np.maximum(columns - 1, 0)], positions[np.minimum(columns + 1, len(positions) - 1)]
    derivatives = [np.pad(legendre.legder(series, order, axis=1), ((0, 0), (0, order)))[:, :size] for order in range(3)]
    best, heights = x, np.full(len(x), -np.inf)
    for _ in range(_NEWTON_STEPS + 1):
        value, slope, curvature = (np.array(derivatives) * legendre.legvander(x, size - 1)).sum(axis=-1)
        if is_magnitude:
            curvature = (value.conj() * curvature).real + np.abs(slope) ** 2
            value, slope = np.abs(value), (value.conj() * slope).real
        # Near the maximum the values differ only by rounding, but each step still improves the position.
        is_better = value >= heights - 1e-14 * np.abs(value)
        best, heights = np.where(is_better, x, best), np.where(is_better, value, heights)
        x = np.clip(x - np.divide(slope, curvature, out=np.zeros(len(x)), where=curvature < 0), low, high)
    return best, heights

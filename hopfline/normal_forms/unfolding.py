"""The unfolding of a double Hopf, Turing-Hopf or Turing-Turing point: rays, and the sectors between them.

With mu = Re linear . dp and A = Re cubic, the radii obey r_j' = r_j (mu_j + sum_k A_jk r_k^2). A state with squared
radii s lies at mu = -A s, so each ray is the image of one direction s.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hopfline.normal_forms.classification import compute_reduced_coefficients
from hopfline.normal_forms.coefficients import get_amplitude_factor, join_with_and, name_mixed_state, name_pure_state
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Complexes
from hopfline.runtime.errors import InputError

# A bound on the rounding error in the angle of a ray.
_ANGLE_ROUNDING = 1e-10

Offset = Mapping[str, float] | Sequence[float]


class PredictedState(NamedTuple):
    """A fixed point of the equations for the radii |z_j|. Mirror images and changes of sign count as one.

    `regime` is the word that `simulate` uses. `amplitudes[j]` is the amplitude of root j's cosine in the species where
    q is 1, and `omegas[j]` its frequency. `rates` are the real parts of the eigenvalues of the equations for the radii.
    """

    name: str
    regime: str
    radii: tuple[float, ...]
    amplitudes: tuple[float, ...]
    omegas: tuple[float, ...]
    rates: tuple[float, ...]
    stable: bool

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "regime": self.regime,
            "radii": list(self.radii),
            "amplitudes": list(self.amplitudes),
            "omegas": list(self.omegas),
            "rates": list(self.rates),
            "stable": self.stable,
        }


def is_generic(form: NormalForm) -> bool:
    """Return whether `linear` and `cubic` alone determine the dynamics near the point."""
    has_extra_terms = form.has_mode_zero_terms or "quintic" in form.coefficients
    return not (has_extra_terms or form.kind in ("cusp", "bogdanov-takens") or form.has_competing_states or form.flags)


def compute_root_changes(form: NormalForm, offset: Offset) -> Complexes:
    """Return the change of each critical root at the parameter `offset` from the point."""
    names = list(form.linear[0])
    steps = dict(offset) if isinstance(offset, Mapping) else dict(zip(names, offset, strict=False))
    if set(steps) != set(names) or len(offset) != len(names) or not all(map(math.isfinite, steps.values())):
        raise InputError(f"An offset from this point is one finite number for each of: {', '.join(names)}.")
    return np.array([sum(row[name] * steps[name] for name in names) for row in form.linear], dtype=complex)


def predict_states(form: NormalForm, offset: Offset) -> list[PredictedState] | None:
    """Return the states at the parameter `offset`, the equilibrium first; None unless the point is generic."""
    return _RadialEquations(form).solve(compute_root_changes(form, offset).tolist()) if is_generic(form) else None


class _RadialEquations:
    """The equations for the radii at a generic point, in closed form: NumPy is slow for matrices of size 2.

    A single root is paired with an uncoupled, damped one, which is never excited and is left out of the results.
    """

    def __init__(self, form: NormalForm) -> None:
        self.form, self.count = form, len(form.modes)
        self.cubic = form.cubic if self.count == 2 else [[form.cubic[0][0], 0j], [0j, -1 + 0j]]
        self.omegas = [*form.omegas, 0.0][:2]
        self.factors = [get_amplitude_factor(form, j) for j in range(2)]
        names = ["equilibrium", *(name_pure_state(form, j) for j in range(self.count)), name_mixed_state(form)]
        self.labels = [
            (name, _name_regime(form, excited))
            for name, excited in zip(names, ([], [0], [1], [0, 1])[: 2**self.count], strict=False)
        ]

    def solve(self, changes: Sequence[complex]) -> list[PredictedState]:
        """Return the states at which the critical roots have these `changes`."""
        mu1, mu2 = [*changes, -1 + 0j][:2]
        (a11, a12), (a21, a22) = ((first.real, second.real) for first, second in self.cubic)
        determinant = a11 * a22 - a12 * a21
        mixed = (a12 * mu2.real - a22 * mu1.real) / determinant, (a21 * mu1.real - a11 * mu2.real) / determinant
        squares = (0.0, 0.0), (-mu1.real / a11, 0.0), (0.0, -mu2.real / a22), mixed
        exists = True, squares[1][0] > 0, squares[2][1] > 0, min(mixed) > 0
        return [self._build_state(*label, mu1, mu2, *squares[i]) for i, label in enumerate(self.labels) if exists[i]]

    def _build_state(self, name: str, regime: str, mu1: complex, mu2: complex, s1: float, s2: float) -> PredictedState:
        """`s1` and `s2` are the squared radii."""
        ((c11, c12), (c21, c22)), count = self.cubic, self.count
        root1, root2, r1, r2 = mu1 + (c11 * s1 + c12 * s2), mu2 + (c21 * s1 + c22 * s2), math.sqrt(s1), math.sqrt(s2)
        diagonal = root1.real + 2 * s1 * c11.real, root2.real + 2 * s2 * c22.real
        rates = _compute_real_parts(*diagonal, 4 * s1 * s2 * c12.real * c21.real) if count == 2 else diagonal[:1]
        return PredictedState(
            name,
            regime,
            (r1, r2)[:count],
            (self.factors[0] * r1, self.factors[1] * r2)[:count],
            (self.omegas[0] + root1.imag, self.omegas[1] + root2.imag)[:count],
            rates,
            rates[-1] < 0 and not self.form.unstable,
        )


def _name_regime(form: NormalForm, excited: Sequence[int]) -> str:
    steady_regime = "pattern" if any(form.modes[j] for j in excited) else "equilibrium"
    return (steady_regime, "periodic", "quasiperiodic")[sum(bool(form.omegas[j]) for j in excited)]


def _compute_real_parts(a: float, d: float, bc: float) -> tuple[float, ...]:
    """Return the real parts of the eigenvalues of [[a, b], [c, d]], in ascending order."""
    if bc:
        mean, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + bc
        if discriminant <= 0:
            return mean, mean
        # The smaller eigenvalue comes from the determinant, which avoids cancellation.
        larger = mean + math.copysign(math.sqrt(discriminant), mean)
        a, d = larger, (a * d - bc) / larger
    return (a, d) if a < d else (d, a)


def describe_states(states: Sequence[PredictedState]) -> str:
    """Return a text such as "homogeneous oscillation and mode-1 oscillation both stable; equilibrium unstable"."""
    stable = [state.name for state in states if state.stable]
    unstable = [state.name for state in states if not state.stable]
    text = f"{join_with_and(stable)} {'both ' * (len(stable) == 2)}stable" if stable else "nothing small is stable"
    return f"{text}; {join_with_and(unstable)} unstable" if unstable else text


class Ray(NamedTuple):
    """A half-line from the point. `kind` is "primary", "secondary" or "modulation"; `root` is the root that is critical
    on a primary ray, or excited on a secondary one. Along `direction`, mu has length 1.
    """

    kind: str
    root: int | None
    direction: dict[str, float]
    text: str


class Sector(NamedTuple):
    """Sector `number`, from 1, lies between rays `number` - 1 and `number` (ray 0 for the last), counted from 0.

    `states` are those at the offset `direction`, the middle of the sector, where mu has length 1. At s times that
    offset, amplitudes are sqrt(s) times as large, and rates s times.
    """

    number: int
    direction: dict[str, float]
    states: list[PredictedState]
    summary: str


@dataclass(frozen=True)
class Unfolding:
    """`case`, `b`, `c` and `d` are those of Guckenheimer and Holmes, in reversed time if `time_reversed`.

    Rays and sectors run anticlockwise in the user's parameters, from the edge of the quadrant mu < 0.
    """

    form: NormalForm
    case: str
    b: float
    c: float
    d: int
    time_reversed: bool
    rays: list[Ray]
    sectors: list[Sector]

    def sector_at(self, offset: Offset) -> Sector:
        """Return the sector that contains the parameter `offset` from the point."""
        (a, b), (c, d) = ([slope.real for slope in row.values()] for row in self.form.linear)
        angle, *angles = (
            _compute_angle(complex(*compute_root_changes(self.form, direction).real), a * d > b * c)
            for direction in (offset, *(ray.direction for ray in self.rays))
        )
        # A ray that coincides with the first has the angle 0 or 2 pi, as rounding decides.
        starts = np.cumsum((np.diff(angles) + _ANGLE_ROUNDING) % math.tau - _ANGLE_ROUNDING)
        return self.sectors[np.count_nonzero(starts <= angle)]

    def to_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name) for name in ("case", "b", "c", "d", "time_reversed")},
            "rays": [ray._asdict() for ray in self.rays],
            "sectors": [
                sector._asdict() | {"states": [state.to_dict() for state in sector.states]} for sector in self.sectors
            ],
        }


def compute_unfolding(form: NormalForm) -> Unfolding | None:
    """Return the unfolding of a generic point with two roots and two parameters, or None for any other."""
    if len(form.modes) != 2 or len(form.linear[0]) != 2 or not is_generic(form):
        return None
    equations, (x, y) = _RadialEquations(form), form.linear[0]
    (l11, l12), (l21, l22) = ((row[x], row[y]) for row in form.linear)
    determinant = l11.real * l22.real - l12.real * l21.real

    def compute_direction(mu: complex) -> dict[str, float]:
        mu /= abs(mu) * determinant
        return {x: l22.real * mu.real - l12.real * mu.imag + 0.0, y: l11.real * mu.imag - l21.real * mu.real + 0.0}

    sorted_rays = sorted(_list_rays(form), key=lambda ray: _compute_angle(ray[0], determinant > 0))
    rays = [Ray(kind, root, compute_direction(mu), text) for mu, kind, root, text in sorted_rays]
    units, sectors = [mu / abs(mu) for mu, *_ in sorted_rays], []
    for number, (start, end) in enumerate(itertools.pairwise([*units, units[0]]), start=1):
        middle = compute_direction(start + end)
        states = equations.solve([l11 * middle[x] + l12 * middle[y], l21 * middle[x] + l22 * middle[y]])
        sectors.append(Sector(number, middle, states, describe_states(states)))
    b, c, d = compute_reduced_coefficients(form)
    return Unfolding(form, str(form.case), b, c, d, form.cubic[0][0].real < 0, rays, sectors)


def _list_rays(form: NormalForm) -> list[tuple[complex, str, int | None, str]]:
    """Return the vector mu of each ray, as mu_1 + i mu_2, and its kind, root and text."""
    ((a11, a12), (a21, a22)), mixed = form.real_cubic, name_mixed_state(form)
    columns = complex(a11, a21), complex(a12, a22)
    rays: list[tuple[complex, str, int | None, str]] = []
    for j, axis in enumerate((1j, 1 + 0j)):
        name = name_pure_state(form, j)
        rays += [(mu, "primary", j, f"the {name} meets the equilibrium") for mu in (axis, -axis)]
        rays.append((-columns[j], "secondary", j, f"the {mixed} meets the {name}"))
    if a11 * a22 < 0 < a11 * a22 - a12 * a21:
        text = f"the {mixed} starts to be modulated slowly; higher orders decide on which side, and how that ends"
        rays.append((-columns[0] * abs(a22) - columns[1] * abs(a11), "modulation", None, text))
    return rays


def _compute_angle(mu: complex, preserves_orientation: bool) -> float:
    """Return the angle of mu_1 + i mu_2 from the edge of the quadrant mu < 0, anticlockwise in the parameters."""
    along, across = (-mu.real, -mu.imag) if preserves_orientation else (-mu.imag, -mu.real)
    return math.atan2(across + 0.0, along) % math.tau

"""The coefficients of a normal form. Its classification and predictions are derived from them on demand."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hopfline.model.terms import Shape
from hopfline.normal_forms.monomials import Powers
from hopfline.space.domain import DOMAIN_TYPES
from hopfline.space.labels import Mode
from hopfline.space.profile import Profile
from hopfline.space.symmetry import Symmetry, get_symmetry

# A number below this fraction of its operands has no reliable sign.
DEGENERACY_TOLERANCE = 1e-7


class ResonantTerm(NamedTuple):
    """A term in the equation of `root`; `powers` are those of z1, conj(z1), z2 and conj(z2)."""

    root: int
    powers: Powers
    coefficient: complex


@dataclass(frozen=True)
class NormalFormCoefficients:
    """z_j' = (i omegas[j] + sum_p linear[j][p] dp) z_j + sum_k cubic[j][k] z_j |z_k|^2 + further terms.

    `vectors[j]` is q_j, by `species`. `constant[p]` multiplies dp in the equation of a zero root of mode 0.
    `coefficients` has the further terms by name; docs/normal-forms.md lists them. A Bogdanov-Takens point has no
    `linear` or `cubic`. `unstable` counts the other roots with positive real part. On a corner of abs, min or max,
    `corner` names the switches that vanish. At a nonuniform steady state, `eigenfunctions[j]` is q_j(x), and
    `vectors[j]` its value at the peak of its first species.

    If a root is multiple by symmetry, `cubic` has a row for each wave; `has_extra_waves` means that still more waves
    are critical. With advection no root is multiple, and a wave with a positive wavenumber travels to the left.
    """

    kind: str
    modes: list[Mode]
    omegas: list[float]
    linear: list[dict[str, complex]]
    cubic: list[list[complex]]
    constant: dict[str, float]
    coefficients: dict[str, complex]
    resonant_terms: list[ResonantTerm]
    vectors: list[list[complex]]
    species: tuple[str, ...]
    spatial: bool
    unstable: int
    corner: str = ""
    eigenfunctions: tuple[Profile, ...] = ()
    shape: Shape = Shape.INTERVAL
    wavenumbers: tuple[float, ...] = ()
    has_extra_waves: bool = False
    has_advection: bool = False

    def __post_init__(self) -> None:
        # Files do not distinguish a point from an interval, other than by `spatial`.
        if self.shape is Shape.POINT:
            object.__setattr__(self, "shape", Shape.INTERVAL)

    @property
    def symmetry(self) -> Symmetry:
        return get_symmetry(self.shape, self.has_advection)

    @property
    def mode_heading(self) -> str:
        return DOMAIN_TYPES[self.shape].mode_heading

    @property
    def has_numbered_modes(self) -> bool:
        return self.spatial and not DOMAIN_TYPES[self.shape].has_continuous_spectrum

    def format_modes(self, digits: int) -> list[str]:
        """Return the entry of each critical root in a table column with `mode_heading`."""
        pairs = itertools.zip_longest(self.modes, self.wavenumbers, fillvalue=0)
        return [DOMAIN_TYPES[self.shape].format_mode(mode, wavenumber, digits) for mode, wavenumber in pairs]

    @property
    def is_hexagonal(self) -> bool:
        return len(self.cubic) == 3

    @property
    def has_competing_states(self) -> bool:
        """Whether its single root is multiple by symmetry, so that several states bifurcate together."""
        return len(self.cubic) > 1 and self.kind in ("hopf", "turing")

    @property
    def real_cubic(self) -> list[list[float]]:
        return [[value.real for value in row] for row in self.cubic]

    @property
    def has_mode_zero_terms(self) -> bool:
        """Whether a zero root of mode 0 causes constant or quadratic terms. A symmetry can exclude them."""
        has_terms = any([*self.constant.values(), *self.coefficients.values()])
        return has_terms and "quadratic" in self.coefficients and not self.is_hexagonal

    def is_complex(self, j: int) -> bool:
        """Return whether amplitude `j` is complex."""
        root_index = min(j, len(self.modes) - 1)
        return bool(self.omegas[root_index]) or (self.symmetry.has_travelling_waves and bool(self.modes[root_index]))


class Degeneracy(NamedTuple):
    """A reason why the generic unfolding does not apply, with the resonant terms that cause it."""

    name: str
    text: str
    terms: tuple[ResonantTerm, ...] = ()


class Classification(NamedTuple):
    case: str | None
    summary: str
    # A short description, for a case whose name does not describe the dynamics.
    outcome: str = ""
    flags: tuple[Degeneracy, ...] = ()


def classify_as_degenerate(*flags: Degeneracy) -> Classification:
    reasons = "; ".join(f"{flag.name}: {flag.text}" for flag in flags)
    return Classification(None, f"{reasons}; the generic unfolding does not apply", flags=flags)


def classify_vanishing(*quantities: str) -> Classification:
    return classify_as_degenerate(*(Degeneracy("degenerate", f"{quantity} vanishes") for quantity in quantities))


def has_zero_real_part(value: complex) -> bool:
    return abs(value.real) <= DEGENERACY_TOLERANCE * abs(value)


def name_pure_state(form: NormalFormCoefficients, j: int) -> str:
    """Return the name of the state in which only root `j` is excited."""
    mode, omega = form.modes[j], form.omegas[j]
    prefix = f"mode-{mode} " if form.has_numbered_modes else ""
    if not omega:
        return f"{prefix}pattern" if mode else "shifted equilibrium"
    if form.symmetry.is_directed(mode):
        return f"{prefix}wave to the {'left' if form.wavenumbers[j] > 0 else 'right'}"
    mode_prefix = "" if not form.spatial else f"mode-{mode} " if mode else "homogeneous "
    has_equal_modes = len(form.modes) == 2 and form.modes[0] == form.modes[1] and all(form.omegas)
    speed_prefix = "" if not has_equal_modes else "slow " if omega == min(form.omegas) else "fast "
    return f"{speed_prefix}{mode_prefix}oscillation"


def name_mixed_state(form: NormalFormCoefficients) -> str:
    """Return the name of the state in which both roots are excited."""
    return ("mixed pattern", "mixed oscillation", "quasiperiodic oscillation")[sum(map(bool, form.omegas))]


def get_reference_species(form: NormalFormCoefficients, j: int) -> str:
    """Return the species in which the amplitude of root `j` is measured: the one whose component of q is 1."""
    return min(zip(form.vectors[j], form.species, strict=True), key=lambda pair: abs(pair[0] - 1) > 1e-12)[1]


def get_amplitude_factor(form: NormalFormCoefficients, j: int) -> int:
    """Return the amplitude in the reference species at |z| = 1. A complex amplitude is z plus its conjugate."""
    return 2 if form.is_complex(j) else 1


def join_with_and(names: Sequence[str]) -> str:
    """Return a list such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))

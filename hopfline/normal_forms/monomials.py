"""The combinatorics of a normal form: the waves of each monomial, and the resonant ones.

Root j has the coordinates 2j and 2j + 1: z and its conjugate for a Hopf root or a single wave, z alone for another
simple zero root, and z and z' for a double one. Modes and frequencies are integer vectors with units that differ
between points, so one plan serves all points with the same integer relations.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

Vector = tuple[int, ...]
Powers = tuple[int, ...]


def negate_vector(vector: Vector) -> Vector:
    return tuple(-entry for entry in vector)


def expand_cosine_product(mode: Vector, x_entry_count: int) -> frozenset[Vector]:
    """Return the plane waves whose mean is a product of cosines. The first `x_entry_count` entries belong to x."""
    first, second = mode[:x_entry_count], mode[x_entry_count:]
    return frozenset(x + y for x in (first, negate_vector(first)) for y in (second, negate_vector(second)))


def multiply_wave_sets(factors: Iterable[frozenset[Vector]], entry_count: int) -> frozenset[Vector]:
    """Return the plane waves in a product of sums of waves."""
    waves = {(0,) * entry_count}
    for factor in factors:
        waves = {tuple(map(sum, zip(wave, other, strict=True))) for wave in waves for other in factor}
    return frozenset(waves)


class CriticalRoot(NamedTuple):
    """`mode` is a product of cosines whose first `x_entry_count` entries are in x, or one plane wave if that is 0."""

    mode: Vector
    frequency: Vector
    is_double_zero: bool
    x_entry_count: int

    @property
    def is_complex(self) -> bool:
        return any(self.frequency) or (not self.x_entry_count and any(self.mode))

    @property
    def waves(self) -> frozenset[Vector]:
        return expand_cosine_product(self.mode, self.x_entry_count) if self.x_entry_count else frozenset([self.mode])


Roots = tuple[CriticalRoot, ...]


class MonomialWave(NamedTuple):
    """The monomial with `powers`, times exp(i k x) for the signed `mode`."""

    powers: Powers
    mode: Vector

    def reflect(self) -> "MonomialWave":
        return MonomialWave(self.powers, negate_vector(self.mode))


def is_negative(vector: Vector) -> bool:
    return vector < negate_vector(vector)


def _add_vectors(first: Vector, second: Vector, factor: int = 1) -> Vector:
    return tuple(a + factor * b for a, b in zip(first, second, strict=True))


def build_monomial(root_count: int, *coordinates: int) -> Powers:
    """Return the powers of the product of `coordinates`."""
    return tuple(coordinates.count(index) for index in range(2 * root_count))


def build_cubic_monomial(roots: Roots, j: int, k: int) -> Powers:
    """Return the powers of z_j |z_k|^2."""
    return build_monomial(len(roots), 2 * j, 2 * k, 2 * k + roots[k].is_complex)


def list_mode_zero_terms(steady: int, oscillating: Sequence[bool]) -> dict[str, tuple[int, Powers]]:
    """Return the equation and monomial of each quadratic term caused by a zero root of mode 0, by name."""
    count, other = len(oscillating), 1 - steady
    terms = {"quadratic": (steady, build_monomial(count, 2 * steady, 2 * steady))}
    if count == 2:
        terms["feedback"] = (steady, build_monomial(count, 2 * other, 2 * other + oscillating[other]))
        terms["coupling"] = (other, build_monomial(count, 2 * other, 2 * steady))
    return terms


def generate_monomials(roots: Roots, degree: int) -> Iterator[Powers]:
    used = [2 * j + k for j, root in enumerate(roots) for k in range(1 + (root.is_complex or root.is_double_zero))]
    return (build_monomial(len(roots), *chosen) for chosen in itertools.combinations_with_replacement(used, degree))


@cache
def conjugate_monomial(roots: Roots, powers: Powers) -> Powers:
    return tuple(powers[index ^ roots[index // 2].is_complex] for index in range(len(powers)))


@cache
def compute_frequency(roots: Roots, powers: Powers) -> Vector:
    total = (0,) * len(roots[0].frequency)
    for j, root in enumerate(roots):
        total = _add_vectors(total, root.frequency, powers[2 * j] - powers[2 * j + 1])
    return total


@cache
def compute_modes(roots: Roots, powers: Powers) -> frozenset[Vector]:
    """Return the signed modes in a product of the roots' modes."""
    waves = [wave_set for root in roots for wave_set in (root.waves, frozenset(map(negate_vector, root.waves)))]
    factors = (wave_set for wave_set, power in zip(waves, powers, strict=True) for _ in range(power))
    return multiply_wave_sets(factors, len(roots[0].mode))


def _generate_divisors(powers: Powers) -> Iterator[Powers]:
    return itertools.product(*(range(power + 1) for power in powers))


@cache
def list_factorizations(roots: Roots, wave: MonomialWave, degree: int) -> list[tuple[MonomialWave, MonomialWave]]:
    """Return the factorizations of `wave` into a product of `degree` - 1 factors and one more."""
    factorizations = []
    for last in _generate_divisors(wave.powers):
        rest = _add_vectors(wave.powers, last, -1)
        for mode in sorted(compute_modes(roots, last)) if any(last) and sum(rest) >= degree - 1 else ():
            if (rest_mode := _add_vectors(wave.mode, mode, -1)) in compute_modes(roots, rest):
                factorizations.append((MonomialWave(rest, rest_mode), MonomialWave(last, mode)))
    return factorizations


@cache
def find_resonant_root(roots: Roots, wave: MonomialWave) -> int | None:
    """Return the index of the root with the mode and frequency of `wave`, or None."""
    frequency = compute_frequency(roots, wave.powers)
    return next((j for j, root in enumerate(roots) if root.frequency == frequency and wave.mode in root.waves), None)


@cache
def find_conjugate_representative(roots: Roots, wave: MonomialWave) -> MonomialWave | None:
    """Return the conjugate of `wave` if that is the one of the pair that is solved for, and otherwise None."""
    other = MonomialWave(conjugate_monomial(roots, wave.powers), negate_vector(wave.mode))
    is_mirrored = find_resonant_root(roots, wave) is None and find_resonant_root(roots, other) is not None
    return other if is_mirrored or is_negative(compute_frequency(roots, wave.powers)) else None


class Coupling(NamedTuple):
    """The time derivative of `source` contains a wave `weight` times, through the term `powers` of equation `root`.

    `is_conjugate` selects the conjugate equation. If `powers` is None, the term is z' of a double root.
    """

    source: MonomialWave
    weight: int
    root: int
    powers: Powers | None
    is_conjugate: bool


@cache
def list_couplings(roots: Roots, wave: MonomialWave) -> list[Coupling]:
    """Return the contributions of other waves to `wave` through lower-degree terms of the normal form."""
    result = []
    for j, root in enumerate(roots):
        plain, second = build_monomial(len(roots), 2 * j), build_monomial(len(roots), 2 * j + 1)
        if root.is_double_zero and wave.powers[2 * j + 1]:
            source = _add_vectors(_add_vectors(wave.powers, second, -1), plain)
            result.append(Coupling(MonomialWave(source, wave.mode), source[2 * j], j, None, False))
        for part in _generate_divisors(wave.powers):
            for is_conjugate in (False, True)[: 1 + root.is_complex]:
                powers = conjugate_monomial(roots, part) if is_conjugate else part
                has_frequency = compute_frequency(roots, powers) == root.frequency
                in_normal_form = has_frequency and root.mode in compute_modes(roots, powers)
                index = 2 * j + (is_conjugate or root.is_double_zero)
                source = _add_vectors(_add_vectors(wave.powers, part, -1), build_monomial(len(roots), index))
                if in_normal_form and 2 <= sum(part) < sum(wave.powers) and wave.mode in compute_modes(roots, source):
                    result.append(Coupling(MonomialWave(source, wave.mode), source[index], j, powers, is_conjugate))
    return result

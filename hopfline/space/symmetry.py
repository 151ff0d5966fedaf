"""Spatial symmetry groups: the fundamental cell, Bloch blocks, images and neutral directions of a state.

A state that contains only multiples of mode m has m cells. Multiplication by it couples mode n to n + m and n - m, so
its perturbations split into blocks: the modes congruent to r or -r modulo m. On a rectangle this applies to each axis.
A cell and a block are labelled by their lowest mode; the block of the state itself is 0.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from hopfline.model.terms import Shape
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.space.bases.basis import Basis
from hopfline.space.labels import Mode, join_mode, split_mode
from hopfline.space.symbols import OperatorChain

# The number of trial centers of a periodic pattern, per mode.
_CENTERS_PER_MODE = 32


def get_block_label(cell: int, mode: int) -> int:
    """Return the lowest mode of the block that contains `mode`, along one axis."""
    return min(mode % cell, -mode % cell) if cell else mode


def find_common_cell(modes: Iterable[Mode]) -> Mode:
    """Return the smallest cell that contains all `modes`. The integer 0 is compatible with any mode."""
    return join_mode([math.gcd(*axis) for axis in itertools.zip_longest(*map(split_mode, modes), fillvalue=0)])


class Symmetry:
    """A group that acts on the states of a model. This one is trivial; a subclass adds elements."""

    has_travelling_waves: ClassVar[bool] = False
    # Mode n spans this multiple of n half wavelengths.
    half_waves_per_mode: ClassVar[int] = 1
    # The number of real amplitudes per species, cosine and sine, that the linearisation couples within a mode.
    component_count: ClassVar[int] = 2
    # The odd derivative orders that contribute to the linearisation at a uniform state.
    odd_orders: ClassVar[tuple[int, ...]] = (1,)

    def is_directed(self, mode: Mode) -> bool:
        """Return whether the left- and right-travelling waves of `mode` have different roots."""
        return bool(mode and self.odd_orders)

    def reduce_symbols(self, symbols: Complexes) -> Any:
        """Return the part of the Fourier `symbols` that enters the linearisation at a uniform state."""
        return symbols if self.odd_orders else symbols.real

    def split_chain(self, chain: OperatorChain) -> list[tuple[int, int, OperatorChain, int]]:
        """Return the action of `chain` on the components of a mode, as (row, column, chain, sign) entries."""
        if chain.is_mean:
            return [] if chain.order else [(0, 0, chain, 1)]
        is_odd, on_waves = chain.dx % 2 or chain.dy % 2, chain._replace(skips_uniform=True)
        entries = [(0, 0, chain, 1), (1, 1, on_waves, 1)] if chain.convolutions or not is_odd else []
        if chain.convolutions or is_odd:
            imaginary_part = on_waves._replace(is_imaginary=True)
            entries += [(0, 1, imaginary_part, 1), (1, 0, imaginary_part, -1)]
        return [entry for entry in entries if max(entry[:2]) < self.component_count]

    def list_blocks(self, cell: Mode, max_modes: Sequence[int]) -> list[Mode]:
        """Along an axis on which the state is constant, each mode up to that axis's entry of `max_modes` is a block."""
        axes = zip(split_mode(cell), max_modes, strict=False)
        labels = (range((count // 2 if count else max_mode) + 1) for count, max_mode in axes)
        return [join_mode(block) or 0 for block in itertools.product(*labels)]

    def get_block_mode(self, block: Mode) -> Mode:
        return abs(block) if self.has_travelling_waves else block

    def get_block_multiplicity(self, cell: Mode, block: Mode) -> int:
        return 1

    def count_neutral_directions(self, cell: Mode, block: Mode) -> int:
        """Return the number of zero roots that the group causes in `block`."""
        return 0

    def compute_neutral_directions(self, basis: Basis, coefficients: Floats) -> list[Floats]:
        """Return the tangents of the group orbit of a state, in the `basis` of the whole domain."""
        return []

    def negates(self, old_cell: Mode, new_cell: Mode) -> bool:
        """Return whether an element fixes a state on `old_cell` and negates a perturbation that leads to `new_cell`."""
        return False

    def list_branching_images(self, cell: Mode, block: Mode) -> list[int]:
        """Return the images of a pattern from which cosines of `block` bifurcate; -1 is its shift by one cell."""
        return [1]

    def list_distinct_signs(self, modes: Sequence[Mode]) -> list[tuple[int, ...]]:
        """Return the sign combinations of `modes`, modulo the group and permutations of the modes."""
        representatives = {
            max(tuple(sorted((action * signs).tolist(), reverse=True)) for action in self._list_sign_actions(modes))
            for signs in itertools.product((1, -1), repeat=len(modes))
        }
        return sorted(representatives, reverse=True)

    def _list_sign_actions(self, modes: Sequence[Mode]) -> list[Ints]:
        return [np.ones(len(modes), int)]

    def center_pattern(self, basis: Basis, coefficients: Floats, modes: Ints) -> tuple[Floats, Ints]:
        """Return the cosine amplitudes and modes of the image of a pattern that is most nearly even about x = 0."""
        return coefficients, modes


class Reflection(Symmetry):
    """The reflection of each axis. It negates the odd modes, and decouples cosines from sines."""

    component_count, odd_orders = 1, ()

    def negates(self, old_cell: Mode, new_cell: Mode) -> bool:
        axes = itertools.zip_longest(split_mode(old_cell), split_mode(new_cell), fillvalue=0)
        return any(new % 2 and old // new % 2 == 0 for old, new in axes)

    def _list_sign_actions(self, modes: Sequence[Mode]) -> list[Ints]:
        indices = np.array(list(map(split_mode, modes)))
        return [(-1) ** (indices @ axes) for axes in itertools.product((0, 1), repeat=indices.shape[1])]


class Translation(Symmetry):
    """The translations of a ring, the line or the plane. A shift by half a wavelength negates any mode."""

    has_travelling_waves, half_waves_per_mode = True, 2

    def compute_neutral_directions(self, basis: Basis, coefficients: Floats) -> list[Floats]:
        x, weights = basis.get_quadrature()
        return [basis.build_projector(x, weights)(coefficients @ basis.evaluate_derivatives(x))]

    def negates(self, old_cell: Mode, new_cell: Mode) -> bool:
        return bool(new_cell) and old_cell // new_cell % 2 == 0

    def _list_sign_actions(self, modes: Sequence[Mode]) -> list[Ints]:
        return [sign * np.ones(len(modes), int) for sign in (1, -1)]

    def center_pattern(self, basis: Basis, coefficients: Floats, modes: Ints) -> tuple[Floats, Ints]:
        amplitudes = basis.compute_complex_amplitudes(coefficients)
        modes = np.arange(amplitudes.shape[1])
        rotations = np.exp(1j * np.outer(np.linspace(0, np.pi, _CENTERS_PER_MODE * len(modes)), modes))
        scaled = amplitudes / (np.abs(amplitudes).sum(axis=1, keepdims=True) + np.finfo(float).tiny)
        asymmetries = sum(np.square((rotations * row).imag).sum(axis=1) for row in scaled)
        return (amplitudes * rotations[np.argmin(asymmetries)]).real, modes


class TranslationReflection(Translation, Reflection):
    """Both together. The sines have the same roots as the cosines in all but two blocks of an even pattern.

    Those two are labelled by the negative of their lowest mode. The block -cell contains the translation.
    """

    def list_blocks(self, cell: Mode, max_modes: Sequence[int]) -> list[Mode]:
        return super().list_blocks(cell, max_modes) + ([-cell, -cell // 2][: 2 - cell % 2] if cell else [])

    def get_block_multiplicity(self, cell: Mode, block: Mode) -> int:
        return 2 if block > 0 and 2 * block != cell else 1

    def count_neutral_directions(self, cell: Mode, block: Mode) -> int:
        return int(block == -cell != 0)

    def list_branching_images(self, cell: Mode, block: Mode) -> list[int]:
        # The sines about a maximum are the cosines about a minimum.
        if block < 0:
            return [-1]
        is_pitchfork = self.negates(cell, find_common_cell([cell, block]))
        return [1, -1][: self.get_block_multiplicity(cell, block) if is_pitchfork else 1]


@functools.cache
def get_symmetry(shape: Shape, has_advection: bool = False) -> Symmetry:
    """Return the group of a domain. An interval without wave modes has one cell and block, so its group is unused."""
    if shape in (Shape.RING, Shape.LINE, Shape.PLANE):
        return Translation() if has_advection else TranslationReflection()
    return Reflection()

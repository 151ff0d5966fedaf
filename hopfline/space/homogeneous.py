"""The ring, the rectangle, the line and the plane."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.terms import Expr, Shape
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.space.bases.basis import CONSTANT_BASIS, Basis, CosineBasis, FourierBasis
from hopfline.space.bases.fourier import evaluate_fourier_series
from hopfline.space.bases.tensor_basis import TensorProductBasis, build_cell_basis
from hopfline.space.geometry import Domain
from hopfline.space.labels import Mode, ModePair
from hopfline.space.rectangle import tabulate_rectangle_modes
from hopfline.space.separation import find_asymmetry, has_uniform_states, is_isotropic
from hopfline.space.symmetry import Symmetry, get_symmetry

_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class HomogeneousDomain(Domain):
    """A domain other than the interval. Its equations must be independent of the position."""

    whole_cell, wavenumber_columns = None, ("wavenumber", "wavenumber2")

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        if not has_uniform_states(model):
            raise InputError(
                f"On a {self.model.shape} the equations and [equilibrium] cannot depend on the position. Use an "
                "interval for a habitat."
            )

    @property
    def symmetry(self) -> Symmetry:
        return get_symmetry(self.model.shape, bool(find_asymmetry(self.model)))

    def can_continue(self, kind: str) -> bool:
        return kind == "pattern" and not self.has_continuous_spectrum and not self.symmetry.is_directed(1)

    def validate_separability(self) -> None:
        if self.model.shape.dimension == 2 and (reason := find_asymmetry(self.model)):
            raise InputError(
                f"{self.model.name} has {reason}, which hopfline cannot treat by modes on a {self.model.shape}. "
                "Use one dimension to analyse it, or the plane to simulate it."
            )

    def compute_wavenumbers(self, modes: Any) -> Floats:
        """Return the wavenumbers of `modes` along the longer side."""
        return np.asarray(modes) * self.symmetry.half_waves_per_mode * np.pi / max(self._lengths)

    def build_basis(self, size: int, cell: Mode | None = None) -> Basis:
        if cell is not None:
            return self._build_cell_basis(size, cell) if cell else CONSTANT_BASIS
        if self.model.shape.dimension == 1:
            return FourierBasis(size, self._lengths[0])
        return TensorProductBasis(size, self._lengths[0], self._lengths[-1], self.symmetry.has_travelling_waves)

    def _build_cell_basis(self, size: int, cell: Mode) -> Basis:
        return CosineBasis(size, self._lengths[0] / (2 * cell))

    def build_uniform_grid(self, count: int) -> Floats:
        if self.model.length is None:
            return np.zeros(1)
        return self.build_basis(1).build_uniform_grid(0, count - 1)

    def randomize_phases(self, amplitudes: Floats, generator: np.random.Generator) -> Floats:
        # In two dimensions any sines are modes of their own.
        if self.model.shape.dimension == 2:
            return amplitudes
        phases = generator.random(amplitudes.shape)
        phases[0] = 0
        return amplitudes * np.exp(2j * np.pi * phases)

    def superpose_modes(self, amplitudes: Floats, x: Floats) -> Floats:
        """In one dimension, complex `amplitudes` specify the phases."""
        if self.model.shape.dimension == 2:
            return self.build_basis(len(amplitudes)).evaluate(amplitudes.T, x)
        if np.isrealobj(amplitudes):
            # Phases that step by the golden angle leave the sum without symmetry, and differ between the columns.
            modes, columns = np.indices(amplitudes.shape)
            amplitudes = amplitudes * np.exp(2j * np.pi * _GOLDEN_RATIO * modes * (modes + columns))
        return evaluate_fourier_series(amplitudes.T, x / self._lengths[0])

    def estimate_max_norms(self, amplitudes: Floats) -> Floats:
        positions = self.build_basis(len(amplitudes)).build_uniform_grid(32 // self.model.shape.dimension**2, 0)
        return np.abs(self.superpose_modes(amplitudes, positions)).max(axis=1)

    @property
    def _lengths(self) -> list[float]:
        if self.model.length is None:
            raise InputError(f"A {self.model.shape} is simulated in a periodic box. Give its length under [domain].")
        return self.model.evaluate(self.side_lengths).tolist()


class RingDomain(HomogeneousDomain):
    """Mode n is the waves exp(2 pi i n x / length) and its conjugate."""

    functions_per_mode = 2

    @property
    def unit_wavenumber(self) -> Expr:
        return 2 * math.pi / self.side_lengths[0]

    def get_root_multiplicity(self, mode: int) -> int:
        return self.symmetry.get_block_multiplicity(0, mode)

    def describe_boundary(self) -> str:
        return "periodic ends"

    def compute_squared_norm(self, mode: Mode) -> float:
        return self.volume


class RectangleDomain(HomogeneousDomain):
    """Modes are indexed by increasing wavenumber, for the aspect ratio in the model's `layout`."""

    uniform_label = ModePair((0, 0))

    @property
    def unit_wavenumber_y(self) -> Expr:
        return math.pi / self.side_lengths[1]

    def build_basis(self, size: int, cell: Mode | None = None) -> Basis:
        self.validate_separability()
        return super().build_basis(size, cell)

    def _build_cell_basis(self, size: int, cell: Mode) -> Basis:
        (length, width), (x_count, y_count) = self._lengths, cell
        domain_aspect = self.model.layout.aspect if self.model.layout else width / length
        aspect = 0.0 if not y_count else domain_aspect * x_count / y_count if x_count else math.inf
        return build_cell_basis(size, length / (x_count or 1), width / (y_count or 1), aspect)

    def list_equivalent_labels(self, label: Mode) -> list[Mode]:
        return self.get_labels(self.find_mode_index(label))

    def list_labels(self, max_mode: int) -> Sequence[Mode]:
        lengths = np.hypot(*(self.wavevector_table * self.compute_wavevector_units(self.model.values)).T)
        count = np.count_nonzero(lengths <= self.compute_wavenumbers(max_mode + 0.5))
        return [self.get_labels(mode)[0] for mode in np.argsort(lengths, kind="stable")[:count].tolist()]

    @property
    def wavevector_table(self) -> Floats:
        """Empty until `with_mode_layout` is applied; only the uniform mode is known before that."""
        return tabulate_rectangle_modes(*self.model.layout)[0] if self.model.layout else super().wavevector_table

    @property
    def _reference_units(self) -> Floats:
        return np.array([1.0, 1 / self.model.layout.aspect])

    def get_labels(self, mode: int) -> list[Mode]:
        return list(tabulate_rectangle_modes(*self.model.layout)[1][mode])

    def find_mode_index(self, label: Mode) -> int:
        table = tabulate_rectangle_modes(*self.model.layout)[1]
        if (mode := next((mode for mode, labels in enumerate(table) if label in labels), None)) is None:
            raise ComputationError(f"mode {label} is beyond those that are listed")
        return mode


class UnboundedDomain(HomogeneousDomain):
    """The line or the plane. The wavenumber grid in the model's `layout` represents the continuum of modes."""

    unit_wavenumber = unit_wavenumber_y = se.Integer(1)
    has_continuous_spectrum, mode_heading = True, "wavenumber"

    @property
    def wavevector_table(self) -> Floats:
        return np.outer(self.model.layout or (), [1.0, 0.0])

    def get_labels(self, mode: int) -> list[Mode]:
        return [int(mode > 0)]

    def describe_boundary(self) -> str:
        return ""

    def with_finite_size(self) -> Model:
        return replace(self.model, length=se.Integer(1), width=None)

    def compute_squared_norm(self, mode: Mode) -> float:
        """Return the norm per unit length or area. A length only sizes the box of a simulation."""
        return 1.0

    def validate_separability(self) -> None:
        super().validate_separability()
        if self.model.shape is Shape.PLANE and not is_isotropic(self.model):
            raise InputError(
                "In the plane the equations must treat all directions alike. Write them with lap, div and grad, or "
                "use a rectangle."
            )

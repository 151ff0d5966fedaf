"""The interface of a domain: its modes for linear analysis, and its basis for nonuniform states."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.terms import Expr, make_parameter_symbol
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.space.bases.basis import Basis
from hopfline.space.bases.fourier import evaluate_fourier_series
from hopfline.space.labels import Mode, split_mode
from hopfline.space.symbols import compose_actions, compute_chain_symbols
from hopfline.space.symmetry import Symmetry, get_symmetry


@dataclass(frozen=True)
class Domain(ABC):
    """The modes of a model's domain, and the basis for its other states, at the model's parameter values."""

    model: Model

    is_spatial: ClassVar[bool] = True
    # Whether every wavenumber is a mode. Analyses then sample them, and report only the first instability.
    has_continuous_spectrum: ClassVar[bool] = False
    # What identifies a mode in tables, and the further columns of a CSV file.
    mode_heading: ClassVar[str] = "mode"
    wavenumber_columns: ClassVar[tuple[str, ...]] = ()
    # The number of functions in the basis of the whole domain, per mode.
    functions_per_mode: ClassVar[int] = 1
    # The spatially constant mode. Only in this mode can the equilibrium itself fold or branch.
    uniform_mode: ClassVar[int] = 0
    uniform_label: ClassVar[Mode] = 0
    # The cell of a state without symmetry. None if its basis is not that of a reflection-symmetric cell.
    whole_cell: ClassVar[int | None] = 1

    @property
    def symmetry(self) -> Symmetry:
        return get_symmetry(self.model.shape)

    def is_uniform(self, modes: Any) -> Any:
        """Return whether a mode, or each of an array of modes, is spatially constant."""
        return modes == self.uniform_mode

    def is_sampled(self, modes: Any) -> Any:
        """Return whether a mode, or each of an array of modes, is only a sample of a continuum of wavenumbers."""
        return (modes != self.uniform_mode) & self.has_continuous_spectrum

    @property
    def side_lengths(self) -> tuple[Expr, ...]:
        """The side lengths, as expressions in the parameters."""
        return tuple(size for size in (self.model.length, self.model.width) if size is not None)

    @property
    def volume(self) -> float:
        """The integral of 1 over the domain."""
        return float(self.model.evaluate(self.side_lengths).prod())

    @property
    def has_wave_modes(self) -> bool:
        """Whether the equations and boundary conditions are homogeneous, so that the basis consists of the modes."""
        return True

    @property
    def has_modes(self) -> bool:
        """Whether results distinguish modes. Without space, or without wave modes, only mode 0 exists."""
        return self.is_spatial and self.has_wave_modes

    @property
    def has_numbered_modes(self) -> bool:
        return self.has_modes and not self.has_continuous_spectrum

    @classmethod
    def format_mode(cls, mode: Mode, wavenumber: float, digits: int) -> str:
        """Return the entry of a table under `mode_heading`."""
        return f"{wavenumber:.{digits}g}" if cls.has_continuous_spectrum else str(mode)

    def get_reported_max_mode(self, max_mode: int) -> int | None:
        return None if self.has_continuous_spectrum else max_mode

    def describe(self) -> str:
        return f"{self.model.shape}" + " where left and right differ" * self.symmetry.is_directed(1)

    def describe_boundary(self) -> str:
        """Return the boundary conditions as a phrase, or "" if the domain has no boundary."""
        return f"no flux {'wherever no condition is given' if self.model.trees['boundary'] else 'through the ends'}"

    @property
    def unit_wavenumber(self) -> Expr:
        """The wavenumber of mode 1, as a formula in the parameters."""
        return math.pi / self.side_lengths[0]

    @property
    def unit_wavenumber_y(self) -> Expr:
        return se.Integer(0)

    @property
    def wavevector_table(self) -> Floats:
        """The wavevector of each mode in units of the unit wavenumbers. Empty if mode n is n units."""
        return np.zeros((0, 2))

    def get_wavevectors(self, modes: Ints) -> Floats:
        """Return the wavevectors (..., 2) of `modes` in those units. They are integers on a bounded domain."""
        table = self.wavevector_table
        return table[modes] if len(table) else np.stack([modes, 0 * modes], axis=-1)

    def get_labels(self, mode: int) -> list[Mode]:
        """Return the labels of `mode` in results. Several labels share a mode if their wavenumbers are equal."""
        return [int(mode)]

    def list_equivalent_labels(self, label: Mode) -> list[Mode]:
        """Return the labels that have the same roots as `label`, including itself."""
        return [label]

    def find_mode_index(self, label: Mode) -> int:
        return int(label)

    def get_root_multiplicity(self, mode: int) -> int:
        """Return the multiplicity that symmetry gives each root under one label of `mode`."""
        return 1

    def get_label_multiplicity(self, label: Mode) -> int:
        """Return the number of reported roots per root of a label from `list_labels`."""
        return self.get_root_multiplicity(label) * len(self.list_equivalent_labels(label))

    def list_labels(self, max_mode: int) -> Sequence[Mode]:
        """Return one label per set of equal roots, by increasing wavenumber up to `max_mode` times the first."""
        return self.list_modes(max_mode)

    def label_root_counts(self, counts: Mapping[int, int]) -> dict[Mode, int]:
        """Convert root counts by mode index to root counts by label, with multiplicity."""
        totals = {mode: count * self.get_root_multiplicity(mode) for mode, count in counts.items()}
        return {label: total for mode, total in totals.items() for label in self.get_labels(mode)}

    def get_mode_multiplicities(self, count: int) -> Ints:
        """Return the number of reported roots per computed root, for the first `count` modes."""
        return np.array([self.get_root_multiplicity(mode) * len(self.get_labels(mode)) for mode in range(count)])

    def find_cutoff_modes(self, wavenumbers: Floats, units: Floats) -> Ints:
        """For each row of `units`, return a mode after which all tabulated modes have at least that wavenumber."""
        lengths = np.hypot(*(self.wavevector_table * self._reference_units).T)
        with np.errstate(all="ignore"):
            scale_factors = np.where(units > 0, self._reference_units / units, 0.0).max(axis=1)
        return np.searchsorted(lengths, wavenumbers * scale_factors) - 1

    @property
    def _reference_units(self) -> Floats:
        """The unit wavenumbers for which `wavevector_table` is sorted by wavenumber."""
        return np.ones(2)

    def can_continue(self, kind: str) -> bool:
        """Return whether a nonuniform "pattern" or "orbit" can be continued. A uniform orbit always can."""
        return True

    def with_finite_size(self) -> Model:
        """Return a model that can be simulated, and has the same uniform states."""
        return self.model

    def map_positions(self, basis: Basis, cell: Mode, x: Floats) -> Floats:
        """Map positions `x` of this domain to the domain of a state, which may have another size."""
        if not cell:
            return x
        sides = zip(split_mode(cell), basis.factors, self.build_basis(1).factors, strict=True)
        x_scale, *y_scales = (
            count * cell_basis.length * self.symmetry.half_waves_per_mode / domain_basis.length
            for count, cell_basis, domain_basis in sides
        )
        return x.real * x_scale + 1j * x.imag * y_scales[0] if y_scales else x * x_scale

    def validate_separability(self) -> None:  # noqa: B027
        """Raise InputError if the linearisation does not separate into this domain's modes."""

    def list_modes(self, max_mode: int) -> range:
        """Return the indices of the existing modes up to `max_mode`."""
        return range(min(max_mode + 1, len(self.wavevector_table) or max_mode + 1) if self.has_modes else 1)

    @abstractmethod
    def build_basis(self, size: int, cell: Mode | None = None) -> Basis:
        """Return a basis of `size` functions for all states, or for those on `cell`. For cell 0 it is the constant."""

    def compute_wavenumbers(self, modes: Any) -> Floats:
        return np.asarray(modes) * self.compute_unit_wavenumber(self.model.values)

    def compute_unit_wavenumber(self, values: Floats) -> Floats:
        """Return the wavenumber of mode 1 at parameter `values` of shape (..., parameters)."""
        return self.model.evaluate([self.unit_wavenumber], values)[..., 0]

    def compute_wavevector_units(self, values: Floats) -> Floats:
        """Return the unit wavenumbers in x and y, with shape (2, rows)."""
        return self.model.evaluate([self.unit_wavenumber, self.unit_wavenumber_y], values).T

    def compute_symbols(self, wavevectors: Floats, values: Floats, units: Floats) -> Complexes:
        """Return the Fourier symbol of each operator (rows) at `wavevectors` (2, columns), given in `units`."""
        chains = [compose_actions([action]) for action in self.model.operators]
        return compute_chain_symbols(self.model, chains, values, wavevectors * units)

    def compute_symbol_log_derivatives(self, name: str, values: Floats) -> Floats:
        """Return the logarithmic derivative of the symbols with respect to parameter `name`, excluding kernels."""
        units = self.unit_wavenumber, self.unit_wavenumber_y
        slopes = [unit if unit == 0 else unit.diff(make_parameter_symbol(name)) / unit for unit in units]
        return np.array([action[:2] for action in self.model.operators]) @ self.model.evaluate(slopes, values).T

    def build_uniform_grid(self, count: int) -> Floats:
        """Return `count` positions along each axis, including the boundaries."""
        return np.linspace(0, self.volume, count)

    def compute_squared_norm(self, mode: Mode) -> float:
        """Return the integral over the domain of the square of `mode` at amplitude 1."""
        return self.volume / 2 ** np.count_nonzero(mode)

    def randomize_phases(self, amplitudes: Floats, generator: np.random.Generator) -> Floats:
        """Give `amplitudes` (modes, columns) random phases, if `superpose_modes` lets each mode have one."""
        return amplitudes

    def superpose_modes(self, amplitudes: Floats, x: Floats) -> Floats:
        """Return the sums (columns, positions) of the first modes, given `amplitudes` (modes, columns)."""
        return evaluate_fourier_series(amplitudes.T, x / (2 * self.volume))

    def estimate_max_norms(self, amplitudes: Floats) -> Floats:
        """Return the maximum magnitude of each such sum, to within a percent."""
        return np.abs(self.superpose_modes(amplitudes, self.build_uniform_grid(16 * len(amplitudes)))).max(axis=1)

"""The arrays on which the finite-volume kernel works, and the conversion of its steps to dense output."""

import functools
import math

import numpy as np

from hopfline.model.model import Model
from hopfline.model.parsing.reader import load_model
from hopfline.numerics.arrays import Bools, Floats
from hopfline.numerics.tableau import POWER_COUNT
from hopfline.simulation.banded import bdf
from hopfline.simulation.banded.band_system import build_band_system
from hopfline.simulation.banded.cells import CellGrid
from hopfline.simulation.banded.equations import SPECIES, build_cell_equations
from hopfline.simulation.banded.nodes import MAX_DEGREE, Nodes, fit_pieces, group_steps
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.integrator.species_stats import SPECIES_STATS_DTYPE
from hopfline.space.bases.basis import CONSTANT_BASIS, Basis

# Each piece of the initial history becomes two cubics.
_INTERVALS_PER_PIECE = 2 * MAX_DEGREE
# The first step after a change of grid, relative to the one before. The change excites the fast modes.
_RESTART_STEP_FRACTION = 0.01
# Transport restores the shape of a drifting density, so most of its error decays within a few steps. In a front that
# reactions drive, it is a shift, which persists.
_MIN_PERSISTENCE_WITH_DRIFT = 0.2
# The weights of the operation counts in `work`, roughly in seconds.
_STEP_WORK, _OPERATION_WORK = 5e-7, 2e-10


class FiniteVolumeStepper:
    """Continues `history` with steps on `grid`. It updates `species_stats` in place.

    `model` has no distributed delay. The species that are `is_nonnegative` are kept so.
    """

    def __init__(
        self, model: Model, grid: CellGrid, history: DenseOutput, species_stats: Floats, is_nonnegative: Bools
    ) -> None:
        self.grid, self._stats, self._is_nonnegative = grid, species_stats, is_nonnegative
        self._controls = np.zeros(1, dtype=bdf.CONTROL_DTYPE)
        self.control = self._controls[0]
        for limit in ("max_step", "reaction_step", "spatial_limit", "mean_spatial_limit"):
            self.control[limit] = math.inf
        self._get_projector = functools.lru_cache(maxsize=1)(CellGrid.build_projector)
        self.set_model(model)
        history = history.slice_from(history.times[-1] - self._equations.delays.max())
        count = len(history.pieces) * _INTERVALS_PER_PIECE
        times = np.interp(np.arange(count + 1) / _INTERVALS_PER_PIECE, np.arange(len(history.times)), history.times)
        states = grid.sample_series(history.basis, history.evaluate(times), is_nonnegative)
        stencils = (np.arange(count + 1) // MAX_DEGREE)[:, None] + [0, 1]
        self._nodes = Nodes(times, states, MAX_DEGREE * stencils, np.zeros((POWER_COUNT, POWER_COUNT)))
        self.control["count"] = self._batch_start = count

    @property
    def state(self) -> Floats:
        return self._nodes.states[self.control["count"]]

    @property
    def step_count(self) -> int:
        """The number of steps in the last batch."""
        return int(self.control["count"]) - self._batch_start

    @property
    def mean_spatial_error(self) -> float:
        """The mean over the steps of the last batch of the relative truncation error in space."""
        return float(self.control["spatial_error_sum"] / max(self.control["check_count"], 1))

    @property
    def work_per_attempt(self) -> float:
        """The cost of an attempted step, roughly in seconds, from its operation counts."""
        equations, band = self._equations, self._system.band
        per_cell = 2 * len(equations.code) + 15 * len(equations.loads) + 100 * len(self._stats)
        operations = self.grid.count * per_cell + equations.matrices.size + band.size * (10 + band.shape[1])
        return _STEP_WORK + _OPERATION_WORK * operations

    def set_model(self, model: Model) -> None:
        self.model, count = model, len(self._stats)
        self._equations, slots = build_cell_equations(model, self.grid, self._is_nonnegative)
        self._system = build_band_system(self._equations, slots)
        predicted, corrections = np.zeros((2, count, self.grid.count))
        motions, changes, defects = np.zeros((3, count))
        sensitivities, persistences = np.zeros(len(model.delays)), np.ones(count)
        persistences[self._equations.drifts[:, SPECIES]] = _MIN_PERSISTENCE_WITH_DRIFT
        self._workspace = bdf.BdfWorkspace(
            predicted, corrections, sensitivities, motions, changes, defects, persistences
        )

    def set_grid(self, grid: CellGrid) -> None:
        """Resample the solution, and restart at first order."""
        self._trim_nodes(0)
        self._nodes = self._nodes._replace(states=self.grid.resample(self._nodes.states, grid, self._is_nonnegative))
        self.grid, self.control["degree"] = grid, 0
        self.control["step"] *= _RESTART_STEP_FRACTION
        self.set_model(self.model)

    def take_batch(self, until: float, max_step_count: int) -> int:
        """Take steps towards `until`, and return the kernel's exit code."""
        control = self.control
        self._trim_nodes(max_step_count)
        self._batch_start = int(control["count"])
        control["max_count"], control["attempts"] = self._batch_start + max_step_count, 0
        control["max_spatial_error"] = control["spatial_error_sum"] = control["check_count"] = 0
        arrays = self._equations, self._system, self._nodes, self._workspace, self._stats, self._controls
        return int(bdf.take_steps(*arrays, float(until)))

    def build_dense_output(self, basis: Basis) -> DenseOutput:
        """Return the steps of the last batch as series in `basis`."""
        edges = np.empty(self.step_count + 1, dtype=np.int64)
        count = group_steps(self._nodes.times, self._batch_start, int(self.control["count"]), edges)
        pieces = np.empty((count, len(self._stats), POWER_COUNT, self.grid.count))
        fit_pieces(self._nodes, edges, pieces)
        series = self._get_projector(self.grid, basis)(pieces.reshape(-1, self.grid.count))
        return DenseOutput(basis, self._nodes.times[edges[: count + 1]], series.reshape(*pieces.shape[:3], -1))

    def _trim_nodes(self, spare_count: int) -> None:
        """Keep the nodes that the delays and the next predictor need, followed by `spare_count` unused ones."""
        times, end = self._nodes.times, int(self.control["count"]) + 1
        earliest = int(times[:end].searchsorted(times[end - 1] - self._equations.delays.max()))
        first = max(0, earliest - 2 * MAX_DEGREE)
        arrays = []
        for array in self._nodes[:3]:
            size = end - first + spare_count
            arrays.append(array[:size] if size <= len(array) else np.empty((size, *array.shape[1:]), array.dtype))
            arrays[-1][: end - first] = array[first:end]
        times, states, stencils = arrays
        stencils[: end - first] -= first
        self._nodes = Nodes(times, states, stencils, self._nodes.weights)
        self.control["count"] = end - first - 1


@functools.cache
def precompile_kernels() -> None:
    """Compile or load the stepping kernel. On first use, another process meanwhile compiles the spectral one."""
    model, stats = load_model('[equations]\nu = "-u"\n[domain]\nlength = 1'), np.zeros(1, SPECIES_STATS_DTYPE)
    history = DenseOutput(CONSTANT_BASIS, np.array([-1.0, 0.0]), np.zeros((1, 1, POWER_COUNT, 1)))
    FiniteVolumeStepper(model, CellGrid(8, 1.0, False), history, stats, np.zeros(1, bool)).take_batch(0.0, 0)

"""The result of a simulation, and its file."""

import json
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hopfline.model.model import Model
from hopfline.model.parsing.reader import restore_model
from hopfline.numerics.arrays import Floats
from hopfline.numerics.tableau import POWER_COUNT
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic, restore_diagnostics
from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import ComputationError, InputError, suggest_choice
from hopfline.runtime.files import PathLike
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.regime_summary import RegimeSummary
from hopfline.simulation.status import RunStatus
from hopfline.space.bases.basis import Basis, restore_basis
from hopfline.space.bases.tensor_basis import restore_product_basis
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode, parse_mode

FORMAT_VERSION = 2


@dataclass(frozen=True, eq=False, repr=False)
class Run(Diagnosed, FigureDisplayMixin):
    """A solution sampled at `times`, and the regime that it reached. `run["u"]` gives u at `times` and `x`.

    `envelope[0]` and `envelope[1]` bound the first cosine amplitudes (times, species, modes) since the sample
    before. `end` holds the last steps in full, from which another run can start.
    """

    model: Model
    status: RunStatus
    message: str
    diagnostics: list[Diagnostic]
    outcome: RegimeSummary
    steps: int
    tolerance: float
    spatial_error: float
    times: Floats
    basis: Basis
    coefficients: Floats
    envelope: Floats
    end: DenseOutput

    @property
    def complete(self) -> bool:
        """Whether the run reached its end time. Its warnings only qualify the result."""
        return self.status == RunStatus.FINISHED

    @property
    def regime(self) -> str:
        """One of equilibrium, pattern, periodic, quasiperiodic, irregular and unsettled."""
        return self.outcome.regime

    @property
    def mode(self) -> Mode:
        return self.outcome.mode

    @property
    def period(self) -> float | None:
        return self.outcome.period

    @property
    def wave(self) -> str | None:
        """On a ring, "travelling" or "standing" if the run ends in such a wave."""
        return self.outcome.wave

    @property
    def texture(self) -> str | None:
        """In two dimensions: stripes, spots, holes, squares or mixed, unless the first species ends uniform."""
        return self.outcome.texture

    @property
    def time(self) -> float:
        """The time reached."""
        return float(self.end.times[-1])

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species[: self.model.visible_count]

    @property
    def x(self) -> Floats:
        """Evenly spaced points, including the boundaries; a single 0 without a domain."""
        dimension = self.model.shape.dimension
        is_spatial = get_domain(self.model).is_spatial
        return np.unique(self.basis.build_uniform_grid(dimension, 64).real) if is_spatial else np.zeros(1)

    @property
    def y(self) -> Floats | None:
        """Evenly spaced points along y, or None unless the domain has two dimensions."""
        return np.unique(self.basis.build_uniform_grid(2, 64).imag) if self.model.shape.dimension == 2 else None

    def values(self, species: str, x: Floats | None = None, y: Floats | None = None) -> Floats:
        """Return a species at `times` and at the points `x`, by default `self.x`; in two dimensions also at `y`."""
        max_x = self.basis.length if get_domain(self.model).is_spatial else None
        x, default_y = self.x if x is None else _read_positions("x", x, max_x), self.y
        coefficients = self._get_coefficients(species)
        if default_y is None:
            return self.basis.evaluate(coefficients, x)
        y = default_y if y is None else _read_positions("y", y, default_y[-1])
        return self.basis.evaluate(coefficients, np.add.outer(x, 1j * y).ravel()).reshape(-1, len(x), len(y))

    def __getitem__(self, species: str) -> Floats:
        return self.values(species)

    def modes(self, species: str) -> Floats:
        """Return a species' amplitudes of cos(n pi x / length), at `times` (rows) and by n (columns).

        On a ring they are the moduli of the waves, regardless of phase.
        """
        return self.basis.compute_cosine_amplitudes(self._get_coefficients(species), self.basis.size)

    def _get_coefficients(self, species: str) -> Floats:
        if species not in self.model.species:
            raise InputError(f"The run has no species {species!r}. {suggest_choice(str(species), self.species)}")
        return self.coefficients[:, self.model.species.index(species)]

    def to_dict(self) -> dict[str, Any]:
        """Return the summary that `hopfline simulate --json` prints."""
        return {
            "model": self.model.name,
            "parameters": dict(self.model.parameters),
            "status": self.status.value,
            "message": self.message,
            **self.serialize_diagnostics(),
            "time": self.time,
            **asdict(self.outcome),
            "resolution": self.basis.size,
            "spatial_error": self.spatial_error,
            "tolerance": self.tolerance,
            "steps": self.steps,
        }

    def save(self, path: PathLike) -> None:
        """Write an HDF5 file. If that fails, any existing file stays intact."""
        from hopfline.runtime import hdf5

        with hdf5.create_file(path, "run", FORMAT_VERSION) as file:
            file["model"], file["summary"] = self.model.text, json.dumps(self.to_dict(), allow_nan=False)
            file["t"], file["x"] = self.times, self.x
            file["coefficients"], file["envelope"] = self.coefficients, self.envelope
            file["end/t"], file["end/pieces"] = self.end.times, self.end.pieces
            file.attrs.update(self.basis.get_file_attributes())
            if self.y is not None:
                file["y"] = self.y
            for name in self.species:
                file[f"values/{name}"] = self[name]

    def __repr__(self) -> str:
        period = f", period {self.period:.6g}" if self.period else ""
        state = self.regime if self.complete else self.status.value
        return f"<hopfline run of {self.model.name!r} to t = {self.time:g}: {state}, mode {self.mode}{period}>"


def _read_positions(name: str, values: Floats, length: float | None) -> Floats:
    positions = np.atleast_1d(np.asarray(values, dtype=float))
    if length is not None and not ((positions >= 0) & (positions <= length * (1 + 1e-12))).all():
        raise InputError(f"{name} must lie in the domain, from 0 to {length:g}.")
    return positions


class RunError(ComputationError):
    """A run did not finish, or cannot be trusted. `run` holds what was computed."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.run = run

    def __str__(self) -> str:
        return self.run.message


def load_run(path: PathLike) -> Run:
    """Read a file that `Run.save` or `hopfline simulate` wrote."""
    from hopfline.runtime import hdf5

    with hdf5.open_file(path, "run", FORMAT_VERSION) as file:
        summary = json.loads(file["summary"][()])
        model = restore_model(file["model"][()].decode(), str(summary["model"]), dict(summary["parameters"]))
        arrays = [np.asarray(file[key], float) for key in ("t", "coefficients", "envelope", "end/t", "end/pieces")]
        times, coefficients, envelope, edges, pieces = arrays
        basis = restore_basis(file.attrs["basis"], coefficients.shape[2], float(file.attrs["length"]))
        if model.shape.dimension == 2:
            width, is_periodic = float(file.attrs["width"]), bool(file.attrs["periodic"])
            basis = restore_product_basis(basis.size, basis.length, width, is_periodic)
        count, summary["mode"] = len(model.species), parse_mode(summary["mode"])
        if not (
            coefficients.shape == (*times.shape, count, basis.size)
            and envelope.shape[:-1] == (2, len(times), count)
            and pieces.shape[:-1] == (len(edges) - 1, count, POWER_COUNT)
            and all(array.size and np.isfinite(array).all() for array in arrays)
            and max(basis.size, pieces.shape[-1]) <= basis.max_size
            and (np.diff(edges) > 0).all()
            and 0 < basis.length < np.inf
        ):
            raise ValueError("its arrays do not fit together")
        return Run(
            model=model,
            status=RunStatus(summary["status"]),
            message=str(summary["message"]),
            diagnostics=restore_diagnostics(summary),
            outcome=RegimeSummary(**{key: summary[key] for key in summary.keys() & RegimeSummary.__annotations__}),
            steps=int(summary["steps"]),
            tolerance=float(summary["tolerance"]),
            spatial_error=float(summary["spatial_error"]),
            times=times,
            basis=basis,
            coefficients=coefficients,
            envelope=envelope,
            end=DenseOutput(basis.with_size(pieces.shape[-1]), edges, pieces),
        )


def format_regime(run: Run) -> str:
    parts = [run.regime, *filter(None, [run.wave and f"{run.wave} wave", run.texture])]
    parts += [f"mode {run.mode}"] if get_domain(run.model).has_modes and run.regime != "equilibrium" else []
    parts += [f"period {run.period:.6g}"] if run.period else []
    return ", ".join(parts)

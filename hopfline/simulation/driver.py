"""`simulate`: validate the arguments, run the simulation, and write checkpoints."""

import itertools
import os
import time
from contextlib import suppress
from pathlib import Path

from hopfline.model.model import Model, parse_number
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model, restore_model
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import ComputationError, InputError, check_integer
from hopfline.runtime.files import PathLike, derive_path, get_base_name
from hopfline.runtime.outputs import check_output, hold_output_locks
from hopfline.runtime.process_state import defer_interrupts
from hopfline.simulation.initial import Initial, build_initial_condition, load_initial
from hopfline.simulation.run import Run, RunError
from hopfline.simulation.simulation import DEFAULT_TOLERANCE, Simulation
from hopfline.simulation.status import MAX_END_TIME, MAX_SAMPLE_COUNT, MIN_END_TIME, RunStatus
from hopfline.space.bases.basis import MAX_BASIS_SIZE
from hopfline.space.domain import get_domain

_CHECKPOINT_SECONDS = 2.0
# Indexed by the dimension of the domain.
_DEFAULT_SAMPLE_COUNTS = 2000, 2000, 100
# The transform along the longer side is a dense matrix, which takes about 0.4 MB per unit of this ratio.
_MAX_ASPECT_RATIO = 2000


@hold_output_locks()
def simulate(
    model: ModelLike,
    until: float | str,
    *,
    params: Parameters = None,
    initial: Initial = None,
    output: PathLike | None = None,
    seed: int = 0,
    tolerance: float = DEFAULT_TOLERANCE,
    resolution: int | None = None,
    samples: int | None = None,
    progress: Progress = ignore_progress,
) -> Run:
    """Integrate a model from t = 0 to `until`, and classify the regime that it reaches.

    `initial` is "u = expression" strings or a mapping, in x, t, the parameters, `u_eq` and `noise`; or an earlier run
    or its file, with the parameter values that were set for it; or a state of `branches`, with its value of the axis.
    Values in `params` take precedence. By default it is the equilibrium with 1% of noise drawn from `seed`.
    `resolution` fixes the number of grid points, which is otherwise adaptive. The result holds `samples` time
    intervals: by default 2000, or 100 in two dimensions.

    A blow-up, an ill-posed problem, a negative density or too coarse a grid raises `RunError`, whose `run` holds the
    partial result. `output` is written in either case.
    """
    if isinstance(initial, State) and initial.kind == "equilibrium":
        initial = initial.profile
    inputs = [model, *(initial if isinstance(initial, list | tuple) else [initial])]
    model = load_model(load_model(model, initial.at) if isinstance(initial, State) else model, params)
    until, tolerance = parse_number(until, "until"), parse_number(tolerance, "tolerance")
    check_until(until)
    if not 1e-11 <= tolerance <= 1e-2:
        raise InputError(f"tolerance is {tolerance:g}. Give a value from 1e-11 to 0.01.")
    check_integer("seed", seed, 0, 2**63)
    samples = _DEFAULT_SAMPLE_COUNTS[model.shape.dimension] if samples is None else samples
    check_integer("samples", samples, 1, MAX_SAMPLE_COUNT)
    if resolution is not None:
        max_size = get_domain(model).build_basis(1).max_size if model.shape.dimension == 2 else MAX_BASIS_SIZE
        check_integer("resolution", resolution, 4, max_size)
    writer = None if output is None else _CheckpointWriter(output, inputs)
    initial, inherited = load_initial(initial), list[Diagnostic]()
    if isinstance(initial, Run):
        model, inherited = _inherit_parameters(model, initial, params)
    model.check_ranges()
    _check_aspect_ratio(model)
    condition = build_initial_condition(model, initial, seed)
    condition = condition._replace(diagnostics=[*inherited, *condition.diagnostics])
    simulation = Simulation(model, condition, tolerance=tolerance, resolution=resolution, samples=samples)

    def on_batch() -> None:
        progress("Simulating", simulation.time, until)
        stop_if_interrupted()
        if writer is not None and simulation.status == RunStatus.UNFINISHED and simulation.time < until:
            writer.checkpoint_if_due(simulation)

    try:
        # The state is consistent only between batches of steps.
        with defer_interrupts() as stop_if_interrupted:
            simulation.advance(until, callback=on_batch)
    except KeyboardInterrupt as interrupt:
        if writer is not None:
            simulation.build_run().save(writer.partial)
            interrupt.add_note(f"The run up to t = {simulation.time:g} is in '{writer.partial}'.")
        raise
    run = simulation.build_run()
    if writer is not None:
        writer.finish(run)
    if not run.complete:
        raise RunError(run)
    return run


def check_until(until: float) -> None:
    if not MIN_END_TIME <= until <= MAX_END_TIME:
        raise InputError(f"until is {until:g}. Give an end time from {MIN_END_TIME:g} to {MAX_END_TIME:g}.")


def _check_aspect_ratio(model: Model) -> None:
    if model.shape.dimension == 2:
        lengths = [basis.length for basis in get_domain(model).build_basis(1).factors]
        if (ratio := max(lengths) / min(lengths)) > _MAX_ASPECT_RATIO:
            raise InputError(
                f"The domain's aspect ratio is {ratio:.6g}, above the limit of {_MAX_ASPECT_RATIO} for a simulation. "
                "Use one dimension."
            )


def _inherit_parameters(model: Model, run: Run, params: Parameters) -> tuple[Model, list[Diagnostic]]:
    """Return `model` with the values that were set for `run` and are not set again, and a warning that lists them."""
    overridden = {*_get_changed_parameters(model), *map(model.resolve_parameter_name, params or {})}
    inherited = {
        name: value
        for name, value in _get_changed_parameters(run.model).items()
        if name not in overridden and model.parameters.get(name, value) != value
    }
    listed = ", ".join(f"{name} = {value:.15g}" for name, value in inherited.items())
    text = "Parameter values kept from the earlier run: {values}. Set a parameter again to change it."
    diagnostics = [build_warning("inherited-parameters", text, values=listed)] if inherited else []
    return model.with_parameters(inherited), diagnostics


def _get_changed_parameters(model: Model) -> dict[str, float]:
    """Return the parameter values that differ from those in the model's text."""
    defaults = restore_model(model.text, model.name, None).parameters
    return {name: value for name, value in model.parameters.items() if value != defaults.get(name, value)}


def _find_partial_path(target: Path) -> Path:
    """Return the first unused name of FILE.partial.h5, FILE.partial2.h5, ..."""
    suffix = target.name.removeprefix(get_base_name(target))
    paths = (derive_path(target, f".partial{count if count > 1 else ''}{suffix}") for count in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path))


class _CheckpointWriter:
    """Writes whole files only, since an HDF5 file may be corrupt if the process is killed while appending.

    An unfinished run goes to `partial`, so that it never replaces an existing file.
    """

    def __init__(self, output: PathLike, inputs: list[object]) -> None:
        self.target = check_output(output, "run", inputs)
        self.partial = _find_partial_path(self.target) if os.path.exists(self.target) else self.target
        self._next_checkpoint_time = time.monotonic() + _CHECKPOINT_SECONDS
        self._saved_until: float | None = None

    def checkpoint_if_due(self, simulation: Simulation) -> None:
        if (started := time.monotonic()) >= self._next_checkpoint_time:
            self._save(simulation.build_run(), self.partial)
            self._next_checkpoint_time = time.monotonic() + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - started))

    def finish(self, run: Run) -> None:
        self._save(run, self.target)
        if self.partial != self.target and self._saved_until is not None:
            with suppress(OSError):
                os.unlink(self.partial)

    def _save(self, run: Run, path: Path) -> None:
        try:
            run.save(path)
        except ComputationError as error:
            if self._saved_until is None:
                raise
            note = f"The run up to t = {self._saved_until:g} is in '{self.partial}'."
            raise ComputationError(f"{error} {note}") from error
        if run.status == RunStatus.UNFINISHED:
            self._saved_until = run.time


def precompile_kernels() -> None:
    """Compile or load the kernels of a run."""
    Simulation(load_model('[equations]\nu = "-u"'), lambda x, t: x[None] * 0 + 1, samples=1).advance(1.0)

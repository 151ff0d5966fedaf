import os
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli.options import json_option, load_model_argument, parse_assignments, set_option
from hopfline.cli.output import (
    print_json,
    print_line,
    print_notes,
    print_table,
    print_warnings,
    print_wrapped,
    show_progress,
)
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.runtime.outputs import check_output

if TYPE_CHECKING:
    from hopfline.model.model import Model
    from hopfline.results.state import State
    from hopfline.simulation.run import Run


@click.command()
@click.argument("model")
@click.option("--until", required=True, metavar="T", help="The time at which the run ends.")
@click.option(
    "--initial",
    multiple=True,
    metavar="SPECIES=EXPR|FILE.h5",
    help='A history in x, t, u_eq and noise, as in "u=u_eq + 0.01*cos(x/2)". Repeats; species left out start at '
    "the equilibrium. Or an earlier run to continue from, with its --set values, or a file of `branches`.  "
    "[default: the equilibrium with 1% noise]",
)
@click.option(
    "--state",
    "state_id",
    metavar="ID",
    help="With a file of `branches`: a point such as S1, or a branch such as B1 at the axis's value in --set.  "
    "[default: the stable pattern or orbit there]",
)
@set_option
@click.option("-o", "--output", metavar="FILE.h5", help="Save the run, for `hopfline plot` or to continue from.")
@click.option("--seed", default=0, show_default=True, help="The seed of the noise.")
@click.option("--tolerance", default=1e-5, show_default=True, help="The error of a step, relative to its change.")
@click.option("--resolution", type=int, help="The number of grid points.  [default: follows the solution]")
@click.option("--samples", type=int, help="The number of time intervals saved.  [default: 2000; 100 in two dimensions]")
@json_option
def simulate(model: str, state_id: str | None, settings: tuple[str, ...], as_json: bool, **kwargs: Any) -> None:
    """Integrate the full equations and name the regime reached."""
    from hopfline.simulation import driver
    from hopfline.simulation.run import RunError

    loaded_model, initial, output = load_model_argument(model, settings), kwargs["initial"], kwargs["output"]
    if output is not None:
        check_output(output, "run", [model, *initial])
    state, values = _load_initial_state(loaded_model, initial, state_id, parse_assignments(settings, "--set"))
    if state is not None:
        kwargs["initial"] = state
    try:
        with show_progress() as progress:
            run = driver.simulate(loaded_model, params=values, progress=progress, **kwargs)
    except RunError as error:
        print_warnings(error.run.warnings)
        if as_json:
            print_json(error.run.to_dict())
        raise ComputationError(f"{error}" + (f" What was computed is in '{output}'." if output else "")) from error
    print_warnings(run.warnings)
    if as_json:
        print_json(run.to_dict())
    else:
        if state is not None:
            ((axis, value),) = state.at.items()
            print_line(f"From the {state.kind} {state.id}, at {axis} = {value:.6g}.")
        _print_summary(run, output)


def _load_initial_state(
    model: "Model", initial: tuple[str, ...], state_id: str | None, settings: dict[str, str]
) -> tuple["State | None", dict[str, float]]:
    """If `initial` is a file of `branches`, return its state, otherwise None; and the parameter values for the run."""
    overrides = {key: model.parameters[key] for key in map(model.resolve_parameter_name, settings)}
    if len(initial) != 1 or not _is_branches_file(initial[0]):
        if state_id is not None:
            raise InputError("--state names a pattern or an orbit in a file of `branches`. Give that as --initial.")
        return None, overrides
    from hopfline.diagrams.branches import load_branches

    result = load_branches(initial[0])
    is_point = state_id is not None and state_id.strip().upper() in {point.id for point in result.points}
    axis = model.resolve_parameter_name(result.x.name)
    state = result.state(state_id) if is_point else result.state(state_id, **{axis: model.parameters[axis]})
    stored_values = result.model.parameters | state.at
    return state, {key: value for key, value in stored_values.items() if key in model.parameters} | overrides


def _is_branches_file(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    from hopfline.diagrams.branches import BRANCHES_KIND
    from hopfline.runtime import hdf5

    return hdf5.read_kind(path) == BRANCHES_KIND


def _print_summary(run: "Run", output: str | None) -> None:
    from hopfline.simulation.run import format_regime
    from hopfline.space.domain import get_domain
    from hopfline.steady_states.nonuniform.boundary_notes import describe_boundary_conditions

    outcome, is_spatial = run.outcome, get_domain(run.model).is_spatial
    print_line(f"{run.model.name} at t = {run.time:g}: {format_regime(run)}")
    if outcome.reason:
        print_wrapped(f"Not settled: {outcome.reason}. Run for longer.")
    header = ["species", "lowest", "highest", *(["lowest at x = 0", "highest at x = 0"] if is_spatial else [])]
    bounds = {name: outcome.range[name] + outcome.range_at_x0[name] for name in run.species}
    rows = [[name, *(f"{bound:.6g}" for bound in values)] for name, values in bounds.items()]
    print_table(header, [row[: len(header)] for row in rows])
    print_line(f"{run.steps} steps" + (f" on up to {run.basis.size} grid points." if run.basis.size > 1 else "."))
    print_notes(note.message for note in describe_boundary_conditions(run.model))
    if output:
        print_line(f"Saved to {output}. `hopfline plot {output}` draws it.")

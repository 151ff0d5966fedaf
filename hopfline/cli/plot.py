import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli.options import parse_assignments
from hopfline.cli.output import exit_on_warnings, print_line, print_notes
from hopfline.cli.saving import DerivedFigure
from hopfline.runtime.errors import InputError
from hopfline.runtime.outputs import check_output

if TYPE_CHECKING:
    from hopfline.diagrams.branches import Branches
    from hopfline.diagrams.diagram import Diagram
    from hopfline.diagrams.scanning import Scan
    from hopfline.results.state import State


@click.command()
@click.argument("file")
@click.option("-o", "--output", metavar="FILE.png|pdf|svg|gif", help="A GIF animates a run.  [default: FILE.png]")
@click.option("--point", metavar="ID", help="Draw the unfolding (P1) or the state (S1) at this point, to FILE-ID.png.")
@click.option("--modes", metavar="0,1,2", help="Draw only these modes' curves or branches; on a rectangle, 1:0,2:1.")
@click.option("--boundary-only", is_flag=True, help="Draw a diagram's stability boundary, and no other curve.")
@click.option("--no-verdicts", is_flag=True, help="Leave out the marks of `verify`.")
@click.option("--show", metavar="u|min:u|mean:u|period", help="The vertical axis of branches.  [default: a maximum]")
@click.option("--state", metavar="ID", help="Draw the state with this id in `query`, such as B1, to FILE-ID.png.")
@click.option("--at", metavar="NAME=VALUE", help="Draw the state or steady profile here.  [default: what is stable]")
def plot(
    file: str,
    output: str | None,
    modes: str | None,
    state: str | None,
    at: str | None,
    no_verdicts: bool,
    **kwargs: Any,
) -> None:
    """Draw a saved result, or one point or state of it."""
    from hopfline.diagrams.branches import Branches
    from hopfline.diagrams.diagram import Diagram
    from hopfline.diagrams.scanning import Scan
    from hopfline.plotting.drawing import plot as draw
    from hopfline.simulation.run import Run
    from hopfline.space.labels import parse_mode
    from hopfline.steady_states.base import has_constant_base_state
    from hopfline.workflows.loading import load

    if modes is not None and not all(re.fullmatch(r" *[0-9]{1,9}(:[0-9]{1,9})? *", mode) for mode in modes.split(",")):
        raise InputError(f"--modes takes whole numbers with commas, as in 0,1,2, not {modes[:60]!r}.")
    if kwargs["point"] is not None and (state is not None or at is not None):
        raise InputError("--point names one state, and --state or --at another. Give one.")
    result = subject = load(file)
    name, notes, steady_states = "", list[str](), dict[str, "State"]()
    if isinstance(result, Diagram | Scan | Branches):
        if kwargs["point"] is not None:
            name = result.point(kwargs["point"]).id
        elif at is not None and not has_constant_base_state(result.model):
            steady_states, notes = _select_steady_states(result, at, state)
    if steady_states:
        subject, name = steady_states, "state" if state is None else "-".join(steady_states)
    elif state is not None or at is not None:
        if not isinstance(result, Branches):
            raise InputError("--state and --at choose a pattern or an orbit, which only a file of `branches` holds.")
        subject = result.state(state, **parse_assignments([] if at is None else [at], "--at"))
        name = subject.id
    # The id comes from the file, so it must not be able to name another directory.
    tag = re.sub(r"[^\w-]", "_", f"-{name}") if name else ""
    kwargs["modes"] = None if modes is None else [parse_mode(mode.split(":")) for mode in modes.split(",")]
    is_default = not (tag or no_verdicts) and all(value in (None, False) for value in kwargs.values())
    options: dict[str, Any] = {} if is_default else kwargs | {"verdicts": not no_verdicts}
    if output:
        output_path = check_output(output, "figure", [file])
        draw(subject, output_path, **options)
    else:
        figure = DerivedFigure(Path(file), tag=tag)
        figure.draw(subject, **options)
        output_path = figure.path
    print_notes(notes)
    print_line(f"Saved {output_path}.")
    exit_on_warnings([] if isinstance(result, Run) else result.warnings)


def _select_steady_states(
    result: "Diagram | Scan | Branches", at_text: str, state_id: str | None
) -> tuple[dict[str, "State"], list[str]]:
    """Return the steady profiles to draw (by default the primary and the stable ones), and a note on any others."""
    from hopfline.diagrams.branches import Branches
    from hopfline.normal_forms.coefficients import join_with_and
    from hopfline.plotting.drawing import is_steady_profile
    from hopfline.results.state import index_states_by_id

    states = index_states_by_id(result.states_at(**parse_assignments(at_text.split(","), "--at")))
    steady = {key: state for key, state in states.items() if is_steady_profile(state)}
    requested_id = None if state_id is None else state_id.strip().upper()
    selected = {key: state for key, state in steady.items() if requested_id in (None, key.upper(), state.branch)}
    if isinstance(result, Branches) and (not selected or (state_id is None and len(steady) < len(states))):
        return {}, []
    if not selected:
        advice = f"Choose from: {', '.join(steady)}." if steady else "Choose other parameter values."
        quoted_id = f"{state_id[:60]!r} " if state_id else ""
        raise InputError(f"No steady state {quoted_id}was found at {at_text[:60]}. {advice}")
    if state_id is None:
        # The first state is the diagram's primary equilibrium.
        selected = {key: state for row, (key, state) in enumerate(selected.items()) if state.stable or row == 0}
    others = ", ".join(key for key in steady if key not in selected)
    note = f"The figure shows {join_with_and(list(selected))}. --state draws any other: {others}."
    return selected, [note] if others else []

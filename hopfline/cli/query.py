from typing import TYPE_CHECKING, Any

import click

from hopfline.cli.options import json_option, parse_assignments
from hopfline.cli.output import exit_on_warnings, print_json, print_line, print_table, print_wrapped

if TYPE_CHECKING:
    from hopfline.diagrams.diagram import Diagram
    from hopfline.model.model import Model
    from hopfline.results.state import State


@click.command()
@click.argument("file")
@click.option("--at", "items", required=True, multiple=True, metavar="NAME=VALUE[,NAME=VALUE]", help="Axis values.")
@json_option
def query(file: str, items: tuple[str, ...], as_json: bool) -> None:
    """List the states at given parameter values, and their stability."""
    from hopfline.diagrams.diagram import Diagram
    from hopfline.diagrams.queries import coerce_result
    from hopfline.results.state import index_states_by_id

    result = coerce_result(file)
    at = parse_assignments(",".join(items).split(","), "--at")
    states = index_states_by_id(result.states_at(**at))
    if as_json:
        document: dict[str, Any] = {}
        if isinstance(result, Diagram):
            document = result.region_at(**at).to_dict() | {"equilibrium_at": result.equilibrium_at(**at)}
        document["states"] = [state.to_dict() | {"id": name} for name, state in states.items()]
        print_json(document | result.serialize_diagnostics())
    elif isinstance(result, Diagram):
        if len(states) > _print_region(result, at):
            print_line()
            _print_states(result.model, states)
        if result.secondary is not None:
            if not any(state.stable for state in states.values()):
                print_line("No stable state is known there. `hopfline simulate` shows what happens.")
            _print_unexplored_branches(result, at)
    elif states:
        _print_states(result.model, states)
    else:
        print_line("No state was found there.")
    exit_on_warnings(result.warnings)


def _print_states(model: "Model", states: dict[str, "State"]) -> None:
    from hopfline.diagrams.listing import tabulate_states

    listing = tabulate_states(model, list(states.values()))
    print_table(listing.header, [[name, *row[1:]] for name, row in zip(states, listing.rows, strict=True)])
    if listing.header[-1] != model.species[model.visible_count - 1]:
        print_line("--json gives the other species.")


def _print_unexplored_branches(diagram: "Diagram", at: dict[str, str]) -> None:
    import shapely

    from hopfline.diagrams.state_map import build_polygon

    position = shapely.Point(diagram.parse_position(at))
    for part in diagram.map:
        if part.beyond and build_polygon(diagram.window, part).covers(position):
            print_wrapped(f"What branches off {' and '.join(part.beyond)} may be stable there too. The map lacks it.")


def _print_region(diagram: "Diagram", at: dict[str, str]) -> bool:
    """Print the region and the primary equilibrium, and return whether that equilibrium exists."""
    from hopfline.space.profile import format_equilibrium

    region, state = diagram.region_at(**at), diagram.equilibrium_at(**at)
    print_wrapped(f"{f'Region {region.id}' if region.id else 'Counted there'}: {region.summary}.")
    if state:
        visible = dict(list(state.items())[: diagram.model.visible_count])
        print_line(format_equilibrium(visible, diagram.equilibria_at(**at)[0].profile))
    return bool(state)

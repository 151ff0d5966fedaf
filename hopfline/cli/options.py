"""Options and arguments that several commands share."""

import re
import shlex
from collections import Counter
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

import click

from hopfline.cli.output import print_warnings
from hopfline.runtime.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from hopfline.model.model import Model

# The separator before a further NAME=VALUE in one argument. "==" is a comparison.
_ASSIGNMENT_SEPARATOR = re.compile(r"(?<![\s,;])[\s,;]+(?=[^\W\d]\w*\s*=(?!=))")

set_option = click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Change a parameter. Repeats.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document and nothing else.")
modes_option = click.option(
    "--max-modes", type=int, metavar="N", help="Highest mode to trace.  [default: all that can be unstable]"
)
equilibria_option = click.option(
    "--equilibria",
    type=click.Choice(["stable", "all", "connected"]),
    help="Beside the chosen equilibrium, follow those that are stable somewhere, all, or none.  [default: stable]",
)
no_plot_option = click.option("--no-plot", is_flag=True, help="Do not draw FILE.png beside it.")
x_option = click.option("--x", metavar="NAME=LOW:HIGH", help="The x axis.  [default: the model file's]")
y_option = click.option("--y", metavar="NAME=LOW:HIGH", help="The y axis.  [default: the model file's]")


def add_scaling_options(command: Any) -> Any:
    command = click.option("--time-unit", metavar="NAME", help="For K1 and K2, rescale time by this delay.")(command)
    return click.option("--paper-scaling", is_flag=True, help="Add K1 and K2, for cosines of norm 1.")(command)


def open_cluster(scheduler: str | None, workers: int | None) -> "AbstractContextManager[Executor | None]":
    """Return the executor for --scheduler, or a null context if the option is absent."""
    if scheduler is None:
        return nullcontext()
    if workers is not None:
        raise InputError("--workers counts local processes, and a cluster has its own. Give it or --scheduler.")
    from hopfline.runtime.workers.cluster import connect_cluster

    return connect_cluster(scheduler)


def check_repeated_options(command: click.Command, arguments: list[str], parent: click.Context) -> None:
    """Raise InputError if `arguments` repeat a single-valued option, of which click would silently take the last."""
    # With resilient parsing, other usage errors are left to click's own pass.
    context = click.Context(command, parent, resilient_parsing=True)
    _, _, occurrences = command.make_parser(context).parse_args(list(arguments))
    for option, count in Counter(occurrences).items():
        if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
            has_y_axis = any(parameter.name == "y" for parameter in command.params)
            advice = "Use --y for the second axis." if option.name == "x" and has_y_axis else "Give it once."
            raise InputError(f"{'/'.join(option.opts)} is given {count} times, but takes one value. {advice}")


def parse_assignments(items: Iterable[str], option: str) -> dict[str, str]:
    """Parse the `name=value` pairs of a repeated option."""
    pairs: dict[str, str] = {}
    for item in items:
        name, equals, value = (part.strip() for part in item.partition("="))
        if not (name and equals and value):
            raise InputError(f"{option} takes NAME=VALUE, not {item!r}.")
        if len(parts := _ASSIGNMENT_SEPARATOR.split(item.strip())) > 1:
            corrected = ("," if option == "--at" else f" {option} ").join(map(shlex.quote, parts))
            raise InputError(f"{option} {item[:200]!r} has several assignments. Write {option} {corrected[:300]}")
        if name in pairs:
            raise InputError(f"{option} gives '{name}' twice. Remove one.")
        pairs[name] = value
    return pairs


def load_model_argument(name: str, settings: Iterable[str]) -> "Model":
    """Load the model given by MODEL and --set, and print its warnings."""
    from hopfline.model.parsing.reader import load_model

    model = load_model(name, parse_assignments(settings, "--set"))
    print_warnings(model.warnings)
    return model

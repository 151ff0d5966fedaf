"""Build a Model from a file, a bundled name or text."""

import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from hopfline import data
from hopfline.model.model import Model
from hopfline.model.parsing.boundaries import read_boundaries
from hopfline.model.parsing.calculus import compute_term_closure
from hopfline.model.parsing.definitions import Definition, check_no_recursion
from hopfline.model.parsing.document import ModelDocument, parse_document
from hopfline.model.parsing.expand import RESERVED_FORMS
from hopfline.model.parsing.expressions import FUNCTIONS, evaluate_constant
from hopfline.model.parsing.integrals import IntegralExpander
from hopfline.model.parsing.syntax import normalize_typography, parse_equation, parse_expression
from hopfline.model.singularities.piecewise import find_switches
from hopfline.model.terms import Convolution, Shape
from hopfline.runtime import limits
from hopfline.runtime.diagnostics import Diagnostic, build_warning
from hopfline.runtime.errors import InputError, suggest_choice
from hopfline.runtime.files import PathLike

ModelLike = Model | PathLike
Parameters = Mapping[str, float | str] | None
_SHAPE_HINTS = {
    **dict.fromkeys(("circle", "periodic"), 'Write "ring".'),
    "square": 'Write "rectangle", with a width equal to the length.',
    **dict.fromkeys(("disc", "disk", "torus", "sphere"), 'In two dimensions there are "rectangle" and "plane".'),
}


def load_model(model: ModelLike, params: Parameters = None) -> Model:
    """Load a model from a path, a bundled name or multi-line text, and apply `params`."""
    if isinstance(model, Model):
        return model.with_parameters(params)
    if not isinstance(model, str | os.PathLike):
        raise InputError("A model is a file name, a bundled name or the text of a model file.")
    specification = os.fspath(model)
    if "\n" in specification:
        return restore_model(specification, "model", params)
    if os.path.isfile(specification):
        return _read_file(Path(specification)).with_parameters(params)
    if specification in (names := data.list_model_names()):
        return restore_model(data.read_model_text(specification), specification, params)
    hint = suggest_choice(specification, names)
    raise InputError(f"'{specification}' is neither a file nor a bundled model. {hint}")


def restore_model(text: str, name: str, params: Parameters, allows_coordinate_map: bool = True) -> Model:
    """Rebuild a model from stored `text`, and apply `params`."""
    model = _parse_model(text, name).with_parameters(params)
    return model if allows_coordinate_map else replace(model, allows_coordinate_map=False, cache={})


def _read_file(path: Path) -> Model:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.MAX_MODEL_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"'{path}' is an HDF5 file. This command needs a model file or a bundled name.")
    if len(raw) > limits.MAX_MODEL_BYTES:
        raise InputError(f"'{path}' is larger than the limit of {limits.MAX_MODEL_BYTES} bytes for a model file.")
    hint = "Save it with the encoding UTF-8. `hopfline models memory` prints a model file to start from."
    try:
        text = raw.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line_number = error.object.count(b"\n", 0, error.start) + 1
        raise InputError(f"'{path}' is not UTF-8 text: line {line_number} has an invalid byte. {hint}") from error
    # NUL is valid UTF-8, and is every other byte of ASCII text that was saved as UTF-16.
    if "\0" in text:
        raise InputError(f"'{path}' is not UTF-8 text: it contains NUL bytes. {hint}")
    return _parse_model(text, os.fsencode(path.name).decode(errors="replace"))


@functools.lru_cache(maxsize=16)
def _parse_model(text: str, name: str) -> Model:
    document = parse_document(text, name)
    _check_names(document, name)
    try:
        return _build_model(document, text, name)
    except RecursionError:
        message = f"{name}: with definitions written out, nesting passes the limit of {limits.MAX_NESTING}."
        raise InputError(message) from None


def _check_names(document: ModelDocument, name: str) -> None:
    if not document["equations"]:
        raise InputError(f"{name} has no [equations]. `hopfline models memory` prints a model file to start from.")
    for section, noun, limit in (
        ("equations", "species", limits.MAX_SPECIES),
        ("parameters", "parameters", limits.MAX_PARAMETERS),
    ):
        if len(document[section]) > limit:
            raise InputError(f"{name} has {len(document[section])} {noun}. The limit is {limit}.")
    reserved = {"t", "pi", *FUNCTIONS, *RESERVED_FORMS, *(["x"] if "domain" in document else [])}
    declared: dict[str, str] = {}
    for section in ("equations", "parameters", "definitions"):
        for key, entry in document[section].items():
            if key in reserved:
                raise entry.make_error(f"'{key}' is reserved. Choose another name.")
            if key in declared:
                raise entry.make_error(f"'{key}' is already declared under [{declared[key]}]. Rename one.")
            declared[key] = section
            # An argument may shadow t and x, like any name that the file declares.
            if conflicts := sorted(reserved.intersection(entry.arguments) - {"t", "x"}):
                raise entry.make_error(f"'{conflicts[0]}' is reserved. Choose another name for the argument.")
    for key, entry in document["equilibrium"].items():
        if key not in document["equations"]:
            raise entry.make_error(f"'{key}' is not a species. {suggest_choice(key, document['equations'])}")


def _parse_shape(document: ModelDocument, name: str) -> Shape:
    """Return the shape of the domain, and check that its required sizes are given."""
    if "domain" not in document:
        return Shape.POINT
    domain, choices = document["domain"], [shape.value for shape in Shape if shape.dimension]
    shape_name = normalize_typography(domain["shape"].text).strip().lower() if "shape" in domain else Shape.INTERVAL
    if shape_name not in choices:
        hint = _SHAPE_HINTS.get(shape_name) or suggest_choice(shape_name, choices)
        raise domain["shape"].make_error(f"unknown shape {shape_name[:60]!r}. {hint}")
    shape = Shape(shape_name)
    if "length" not in domain and shape not in (Shape.LINE, Shape.PLANE):
        raise InputError(f'{name}: [domain] needs length = "...". Leave the section out for a model without space.')
    if shape is Shape.RECTANGLE and "width" not in domain:
        raise InputError(f'{name}: a rectangle needs width = "..." under [domain], beside its length.')
    if "width" in domain and shape.dimension < 2:
        raise domain["width"].make_error(f'the shape "{shape}" has no width. Remove it, or write shape = "rectangle".')
    return shape


def _generate_diagnostics(expander: IntegralExpander, name: str, unused: Sequence[str]) -> Iterator[Diagnostic]:
    for key in unused:
        template = "{name}: '{key}' is declared but unused: no equation depends on it."
        yield build_warning("unused-name", template, name=name, key=key)
    yield from dict.fromkeys(expander.diagnostics)
    if expander.shape.dimension == 2 and "dy" not in expander.forms_used and (node := expander.forms_used.get("dx")):
        template = (
            "{location}: dx(...) acts along x alone, but the {shape} has two dimensions. "
            "For taxis or diffusion in both, write div(v*grad(u)) for dx(v*dx(u))."
        )
        yield build_warning("dx-without-dy", template, location=node.source.location, shape=str(expander.shape))
    if expander.singularities.exceeded_step_limit:
        template = (
            "{name} has too many fractions to search all for removable singularities. "
            "One that reads 0/0, such as x/(1 - exp(-x)) at 0, may be undefined there and inaccurate nearby."
        )
        yield build_warning("singularity-search-limit", template, name=name)


def _build_model(document: ModelDocument, text: str, name: str) -> Model:
    shape = _parse_shape(document, name)
    arities = {key: len(entry.arguments) for key, entry in document["definitions"].items()}
    trees = {
        section: {
            key: parse_expression(entry.text, entry.location, arities)
            for key, entry in document[section].items()
            if (section, key) != ("domain", "shape")
        }
        for section in ("equations", "parameters", "definitions", "domain", "equilibrium")
    }
    # A parameter that depends on other parameters is treated as a definition.
    declared = {key for section in ("equations", "parameters", "definitions") for key in trees[section]}
    dependent = {
        key: tree
        for key, tree in trees["parameters"].items()
        if tree.collect_names() - {"pi", "π"} or tree.collect_names("call") & declared
    }
    trees["definitions"] |= dependent
    trees["parameters"] = {key: tree for key, tree in trees["parameters"].items() if key not in dependent}
    parameters = {key: evaluate_constant(tree) for key, tree in trees["parameters"].items()}
    arguments = dict.fromkeys(dependent, ()) | {key: entry.arguments for key, entry in document["definitions"].items()}
    definitions = {key: Definition(key, arguments[key], tree) for key, tree in trees["definitions"].items()}
    check_no_recursion({key: function for key, function in definitions.items() if function.arguments})
    expander = IntegralExpander(list(trees["equations"]), list(parameters), definitions, shape)
    equation_trees = list(trees["equations"].values())
    parts = [*map(expander.expand_equation, equation_trees), *expander.hidden_equations]
    error_nodes = equation_trees + equation_trees[-1:] * len(expander.hidden_equations)
    equations = [expander.combine_fluxes(part, tree) for part, tree in zip(parts, error_nodes, strict=True)]
    sizes = {key: expander.build_constant(tree, f"the {key}") for key, tree in trees["domain"].items()}
    boundaries = read_boundaries(document["boundary"], expander, parts, sizes.get("length"))
    unused = [key for key in [*parameters, *trees["definitions"]] if key not in expander.used_names]
    guess = expander.build_guesses(trees["equilibrium"])
    # A name that only [equilibrium] uses may set a conserved total.
    unreferenced = [key for key in unused if key not in expander.used_names]
    for tree in dependent.values():
        expander.build_constant(tree, "a parameter")

    conditions = {key: entry for key, entry in document["boundary"].items() if "=" in entry.text}
    trees["boundary"] = {key: parse_equation(entry.text, entry.location, arities) for key, entry in conditions.items()}
    table = expander.table
    groups, terms, integrands = compute_term_closure(table, len(parts), [equations, *zip(*parts, strict=True)])
    constants = [*table.delays, *sizes.values(), *(delay.span for delay in filter(None, table.distributed_delays))]
    constants += [part for pair in boundaries for condition in filter(None, pair) for part in condition]
    convolutions = [integral for *_, integral in table.operators if isinstance(integral, Convolution)]
    constants += [convolution.radius for convolution in convolutions if convolution.radius is not None]
    return Model(
        text=text,
        name=name,
        title=document[""]["title"].text if "title" in document[""] else "",
        source=document[""]["source"].text if "source" in document[""] else "",
        species=tuple(expander.species),
        visible_count=len(equation_trees),
        parameters=parameters,
        defaults=parameters,
        terms=terms,
        equations=groups[0],
        sources=groups[1],
        fluxes=groups[2],
        y_fluxes=groups[3],
        integrands=integrands,
        delays=tuple(table.delays),
        distributed_delays=tuple(table.distributed_delays),
        operators=tuple(table.operators),
        memory_times=tuple(expander.memory_times),
        shape=shape,
        length=sizes.get("length"),
        width=sizes.get("width"),
        boundaries=boundaries,
        switches=find_switches([*groups[0], *integrands, *constants]),
        guess=guess,
        window={key: entry.text for key, entry in document["diagram"].items()},
        trees=trees,
        arguments=arguments,
        restore=restore_model,
        unused=tuple(unused),
        diagnostics=tuple(_generate_diagnostics(expander, name, unreferenced)),
    )

"""Parse [boundary] into a condition for each species and boundary."""

import re
from collections.abc import Mapping, Sequence

import symengine as se

from hopfline.model.parsing.document import BOUNDARY_SIDES, ModelEntry
from hopfline.model.parsing.expand import FluxForm
from hopfline.model.parsing.expressions import differentiate, is_finite, substitute
from hopfline.model.parsing.integrals import IntegralExpander
from hopfline.model.parsing.syntax import SourceText, SyntaxNode, normalize_typography, parse_equation
from hopfline.model.terms import BoundaryCondition, BoundaryPair, Expr, Shape, TermTable, X, collect_coefficients
from hopfline.runtime.errors import suggest_choice

NO_FLUX: BoundaryPair = (None, None)
_ZERO = se.Integer(0)
_HOMOGENEOUS_DIRICHLET = BoundaryCondition(se.Integer(1), _ZERO, _ZERO)
_NO_BOUNDARY_REASONS = {
    Shape.POINT: "a model without a [domain] has no boundaries",
    Shape.RECTANGLE: "a rectangle has no flux through its sides",
}
_CONDITION_HINTS = {
    "dirichlet": 'Write "{0} = 0", or another value.',
    "absorbing": 'Write "{0} = 0".',
    "neumann": 'Write "dx({0}) = 0", or "no-flux" for no total flux.',
    "robin": 'Write both conditions, as in {{ left = "dx({0}) = b*{0}", right = "dx({0}) = -b*{0}" }}.',
    "danckwerts": 'Write it out, as in {{ left = "d*dx({0}) = q*{0}", right = "dx({0}) = 0" }}.',
    "periodic": 'Remove [boundary], and write shape = "ring" under [domain].',
}


def read_boundaries(
    entries: Mapping[str, ModelEntry], expander: IntegralExpander, parts: Sequence[FluxForm], length: Expr
) -> tuple[BoundaryPair, ...]:
    """Return the conditions of all species. A key of `entries` is "species", "species.left" or "species.right"."""
    visible = expander.species[: len(expander.species) - len(expander.hidden_equations)]
    for key, entry in entries.items():
        if expander.shape is not Shape.INTERVAL:
            reason = _NO_BOUNDARY_REASONS.get(expander.shape, f"a {expander.shape} has no boundaries")
            raise entry.make_error(f"{reason}. Remove [boundary], or change the shape.")
        if (name := key.partition(".")[0]) not in visible:
            raise entry.make_error(f"'{name}' is not a species. {suggest_choice(name, visible)}")
    if not entries:
        return (NO_FLUX,) * len(parts)
    table, conditions = expander.table, list[BoundaryPair]()
    for index, name in enumerate(visible):
        part = parts[index]
        sides = zip(_get_species_entries(name, entries, table, part), (_ZERO, length), strict=True)
        left, right = (_parse_condition(entry, expander, index, part, x) if entry else None for entry, x in sides)
        conditions.append((left, right))
    for (memory_input, node), part in zip(expander.memory_inputs, expander.hidden_equations, strict=True):
        conditions.append(NO_FLUX if part.flux == 0 else _inherit_conditions(memory_input, node, table, conditions))
    conditions = _normalize_no_flux(conditions, table, parts)
    if any(map(any, conditions)) and any(_exceeds_order(table, part, 2) for part in parts):
        raise next(iter(entries.values())).make_error(
            "equations above the second order take no-flux boundaries only, at which all odd derivatives vanish. "
            'Remove [boundary], or write shape = "ring" under [domain].'
        )
    return tuple(conditions)


def _exceeds_order(table: TermTable, part: FluxForm, order: int) -> bool:
    return table.compute_spatial_order(part.source) > order or table.compute_spatial_order(part.flux) >= order


def _get_species_entries(
    name: str, entries: Mapping[str, ModelEntry], table: TermTable, part: FluxForm
) -> list[ModelEntry | None]:
    """Return the entries for the left and right boundary of species `name`."""
    sides = [entries.get(f"{name}.{side}") for side in BOUNDARY_SIDES]
    one_sided = [entry for entry in sides if entry]
    if name in entries and one_sided:
        raise one_sided[0].make_error(f"'{name}' has a condition for both boundaries already. Remove one.")
    if len(one_sided) == 1 and _exceeds_order(table, part, 1):
        missing = BOUNDARY_SIDES[sides.index(None)]
        hint = f'Add one, such as {missing} = "no-flux".'
        raise one_sided[0].make_error(f"the condition of '{name}' at the {missing} boundary is missing. {hint}")
    return sides if one_sided else [entries.get(name)] * 2


def _parse_condition(
    entry: ModelEntry, expander: IntegralExpander, index: int, part: FluxForm, position: Expr
) -> BoundaryCondition | None:
    name, table = expander.species[index], expander.table
    keyword = re.sub(r"[-_ ]", "", normalize_typography(entry.text).lower())
    if keyword in ("noflux", "zeroflux"):
        return None
    if not has_diffusion(table, index, part):
        hint = "Remove the condition."
        if part.flux != 0 or table.compute_spatial_order(part.source):
            hint = f"For an inflow, add a small diffusion d*lap({name}) to its equation, and give both conditions."
        raise entry.make_error(f"'{name}' has no diffusion, so it takes no boundary condition. {hint}")
    if "=" not in entry.text:
        hint = _CONDITION_HINTS.get(keyword, 'Write "no-flux", or an equation such as "{0} = 0" or "dx({0}) = -b*{0}".')
        raise SourceText(entry.text, entry.location).make_error(0, f"a condition is an equation. {hint.format(name)}")
    tree = parse_equation(entry.text, entry.location, expander.arities)
    residual = substitute(expander.build_expression(tree), {X: position})
    local_symbols = [table.add_species(index, 0, order) for order in (0, 1)]
    for symbol, term in table.find_terms(residual):
        if term.species != index and term.species < len(expander.species):
            raise tree.make_error(
                f"the condition of '{name}' names '{expander.species[term.species]}', but may contain only {name}, "
                f'dx({name}) and parameters. For a total flux of zero, taxis included, write "no-flux".'
            )
        if symbol not in local_symbols:
            raise tree.make_error(f"only {name} and dx({name}) are allowed: no delay, integral or higher derivative.")
    value, slope = (_round_to_zero(differentiate(residual, symbol)) for symbol in local_symbols)
    if any(map(table.find_terms, (value, slope, *residual.atoms(se.Piecewise)))):
        raise tree.make_error(f"a condition must be linear: a*{name} + b*dx({name}) = c, with a, b, c in parameters.")
    if value == 0 and slope == 0:
        raise tree.make_error(f"this says nothing about '{name}', or contradicts itself. Use {name} or dx({name}).")
    condition = BoundaryCondition(value, slope, _round_to_zero(-residual.subs(dict.fromkeys(local_symbols, 0))))
    if not all(map(is_finite, condition)):
        raise tree.make_error("this condition is undefined at a boundary.")
    return condition


def _round_to_zero(expression: Expr) -> Expr:
    return expression if collect_coefficients(expression) else _ZERO


def has_diffusion(table: TermTable, index: int, part: FluxForm) -> bool:
    """Whether the equation of a species contains a second or higher derivative of that species."""
    return any(
        term.species == index
        and table.operators[term.operator].integral is None
        and table.compute_spatial_order(symbol) >= min_order
        for expression, min_order in ((part.source, 2), (part.flux, 1))
        for symbol, term in table.find_terms(expression)
    )


def _inherit_conditions(
    memory_input: Expr, node: SyntaxNode, table: TermTable, boundaries: Sequence[BoundaryPair]
) -> BoundaryPair:
    """Return the conditions of a diffusing memory: those of its input species, as for a Green's function."""
    terms = dict(table.find_terms(memory_input))
    species = table.find_species(memory_input)
    is_local = all(not term.operator and term.species in species for term in terms.values())

    def get_condition(side: int) -> BoundaryCondition | None:
        conditions = [boundaries[index][side] for index in species]
        if not any(conditions) or (is_local and memory_input in terms):
            return next(iter(conditions), None)
        if is_local:
            zeros = {symbol: _ZERO for symbol, term in terms.items() if _is_zero_value(boundaries[term.species][side])}
            if substitute(memory_input, zeros) == 0:
                return _HOMOGENEOUS_DIRICHLET
        raise node.make_error(
            "the boundary condition of this diffusing memory is ambiguous. Write it as a species, "
            'w = "d*lap(w) + (... - w)/tau", and give that a condition under [boundary].'
        )

    return get_condition(0), get_condition(1)


def _normalize_no_flux(
    boundaries: Sequence[BoundaryPair], table: TermTable, parts: Sequence[FluxForm]
) -> list[BoundaryPair]:
    """Replace zero-derivative conditions that are equivalent to no flux by None, so that the modes remain cosines."""
    fluxes, sides = [part.flux for part in parts], []
    for conditions in zip(*boundaries, strict=True):
        no_flux = find_no_flux_species(table, fluxes, conditions)
        sides.append([None if index in no_flux else condition for index, condition in enumerate(conditions)])
    return list(zip(*sides, strict=True))


def _is_zero_value(condition: BoundaryCondition | None) -> bool:
    return condition is not None and bool(condition.slope == 0 and condition.constant == 0)


def is_homogeneous_neumann(condition: BoundaryCondition | None) -> bool:
    """Whether `condition` is no flux or a zero derivative."""
    return condition is None or bool(condition.value == 0 and condition.constant == 0)


def find_no_flux_species(
    table: TermTable, fluxes: Sequence[Expr], conditions: Sequence[BoundaryCondition | None]
) -> set[int]:
    """Return the largest set of homogeneous Neumann species whose fluxes vanish if their odd derivatives do."""
    candidates = {index for index, condition in enumerate(conditions) if is_homogeneous_neumann(condition)}
    while True:
        odd_derivatives = {
            symbol: _ZERO
            for symbol, term in table.terms.items()
            if table.operators[term.operator].dx % 2 and table.find_species(symbol) <= candidates
        }
        remaining = {index for index in candidates if substitute(fluxes[index], odd_derivatives) == 0}
        if remaining == candidates:
            return candidates
        candidates = remaining

"""Describe the boundary conditions of an interval, where they differ from the usual zero Neumann condition."""

import symengine as se

from hopfline.model.model import Model, extend_terms, format_formula
from hopfline.model.parsing.boundaries import find_no_flux_species, has_diffusion, is_homogeneous_neumann
from hopfline.model.parsing.document import BOUNDARY_SIDES
from hopfline.model.parsing.expand import FluxForm
from hopfline.model.parsing.expressions import differentiate
from hopfline.model.terms import BoundaryCondition, OperatorIndex, Term, TermTable
from hopfline.runtime.diagnostics import Diagnostic, build_note
from hopfline.space.domain import get_domain

# The same Robin condition at both boundaries is a sink at one and a source at the other, often by mistake.
_SOURCE_TEMPLATE = (
    "dx points to the right at both ends, so the condition of {name} makes the {side} end a source. "
    'For a loss at both, write {{ left = "dx({name}) = b*{name}", right = "dx({name}) = -b*{name}" }}.'
)


def describe_boundary_conditions(model: Model) -> list[Diagnostic]:
    if get_domain(model).has_wave_modes:
        return []
    table, conditions, advice, sources = TermTable.from_model(model), [], "", []
    neumann_species = [find_no_flux_species(table, model.fluxes, side) for side in zip(*model.boundaries, strict=True)]
    for species, (left, right) in enumerate(model.boundaries[: model.visible_count]):
        name, texts = model.species[species], {}
        for side, condition, neumann in zip(BOUNDARY_SIDES, (left, right), neumann_species, strict=True):
            if condition is None and species not in neumann:
                texts[side] = f"no total flux of {name}{_format_flux(model, species)}"
                if has_diffusion(table, species, FluxForm(model.sources[species], model.fluxes[species])):
                    advice = ' For a zero slope instead, as at an outflow, write "dx(...) = 0" under [boundary].'
            elif condition is not None and not is_homogeneous_neumann(condition):
                texts[side] = _format_condition(model, species, condition)
        if len(set(texts.values())) < len(texts):
            conditions.append(f"{texts[BOUNDARY_SIDES[0]]} at both ends")
        else:
            conditions += [f"{text} at the {side} end" for side, text in texts.items()]
        if left is not None and left == right and (product := float(model.evaluate([left.value * left.slope])[0])):
            sources.append(build_note("boundary-source", _SOURCE_TEMPLATE, name=name, side=BOUNDARY_SIDES[product < 0]))
    note = build_note("boundary-conditions", "Boundary conditions: {text}." + advice, text="; ".join(conditions))
    return [note, *sources] if conditions else sources


def _format_flux(model: Model, species: int) -> str:
    """Format the total flux. A term A lap(u) that is not written as a divergence contributes A dx(u)."""
    table, source = TermTable.from_model(model), se.sympify(model.sources[species])
    diffusive = [
        differentiate(source, symbol) * table.add_term(term._replace(operator=OperatorIndex.DX))
        for symbol, term in table.find_terms(source)
        if term.operator == OperatorIndex.DXX
    ]
    text = format_formula(extend_terms(model, table), se.Add(model.fluxes[species], *diffusive))
    return f" ({text} = 0)" if len(text) < 80 else ""


def _format_condition(model: Model, species: int, condition: BoundaryCondition) -> str:
    table = TermTable.from_model(model)
    value, slope = (table.add_term(Term(species, 0, operator)) for operator in (OperatorIndex.VALUE, OperatorIndex.DX))
    sides = se.Add(condition.value * value, condition.slope * slope), condition.constant
    return " = ".join(format_formula(extend_terms(model, table), side) for side in sides)

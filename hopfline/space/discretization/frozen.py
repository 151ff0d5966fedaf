"""Frozen-coefficient linearisation at each grid point, which governs the limit of short waves."""

import numpy as np

from hopfline.model.model import Model, cache_on_model
from hopfline.model.terms import SpatialOperator
from hopfline.numerics.arrays import Floats
from hopfline.space.discretization.grid import Discretization
from hopfline.space.discretization.program import evaluate_pointwise, get_grid_program
from hopfline.space.symbols import STANDARD_CHAINS, OperatorChain, compose_actions

# Indices on the order axis: three derivative orders and the integral. The chains of `list_extra_chains` follow.
VALUE, SLOPE, DIFFUSION, INTEGRAL = range(4)


def compute_frozen_matrices(grid: Discretization, terms: Floats) -> Floats:
    """Return the matrices [delay, ..., point, order, equation, species] at `terms`. Undefined entries are zero."""
    outputs = evaluate_pointwise(grid.model, terms, grid.x, True, grid.parameters)
    return assemble_frozen_matrices(grid, outputs[..., grid.program.value_count :, :])


def assemble_frozen_matrices(grid: Discretization, partials: Floats) -> Floats:
    """Return the same matrices from the `partials` of a linearisation."""
    partials, species_count = partials[..., : grid.x.shape[-1] - grid.transforms.boundary_count], grid.shape[0]
    partials = np.where(np.isfinite(partials), partials, 0.0)
    equation_count, table = grid.program.tests.shape[1], grid.program.terms.tolist()
    (chains, steps), (*batch, _, point_count) = _plan_assembly(grid.model), partials.shape
    matrices = np.zeros((len(grid.delays), *batch, point_count, len(chains), equation_count, species_count))
    partial_rows = grid.program.partials.tolist()
    for row, inner, order in steps:
        equation, _, term, _ = partial_rows[row]
        species, delay, _ = table[term]
        if inner is None:
            matrices[delay, ..., order, equation, species] += partials[..., row, :]
        else:
            matrices[..., order, equation, :] += partials[..., row, :, None] * matrices[..., inner, species, :]
    return matrices[..., :species_count, :]


def list_extra_chains(model: Model) -> list[OperatorChain]:
    """Return the chains with a convolution, or with a derivative above the second."""
    return _plan_assembly(model)[0][len(STANDARD_CHAINS) :]


@cache_on_model
def _plan_assembly(model: Model) -> tuple[list[OperatorChain], list[tuple[int, int | None, int]]]:
    """Return the chains, and (row of the partials, chain inside the integrand or None, complete chain) triples."""
    program, steps = get_grid_program(model), []
    chains_by_equation: dict[int, dict[OperatorChain, list[SpatialOperator]]] = {}
    for row, (equation, kind, term, _) in enumerate(program.partials.tolist()):
        species, _, operator = program.terms[term].tolist()
        outer = [SpatialOperator(dx=kind), model.operators[operator]]
        # The divergence of an integral is nonlocal, and of the order of a reaction term.
        if kind and compose_actions(outer).is_mean:
            continue
        is_integrand = species >= len(model.species)
        for inner, actions in chains_by_equation.get(species, {}).items() if is_integrand else [(None, [])]:
            chain = compose_actions(outer + actions)
            chain = STANDARD_CHAINS[INTEGRAL] if chain.is_mean else chain
            chains_by_equation.setdefault(equation, {})[chain] = outer + actions
            steps.append((row, inner, chain))
    chains = [*STANDARD_CHAINS, *sorted({chain for *_, chain in steps} - set(STANDARD_CHAINS), key=repr)]
    index = chains.index
    return chains, [(row, None if inner is None else index(inner), index(chain)) for row, inner, chain in steps]

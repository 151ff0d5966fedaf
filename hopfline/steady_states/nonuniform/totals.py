"""Fix the conserved totals of a model without wave modes at the values that [equilibrium] implies."""

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.parsing.expressions import substitute
from hopfline.model.terms import Expr, X
from hopfline.numerics.arrays import Floats
from hopfline.space.bases.basis import compute_gauss_rule
from hopfline.space.discretization.frozen import VALUE
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.spectra.conservation_laws import ConservationLaw, find_conservation_laws
from hopfline.spectra.nonuniform.linear import freeze_coefficients_at
from hopfline.spectra.relaxed import RelaxedModel
from hopfline.steady_states import totals

# Gauss nodes for the mean of a guess that depends on x.
_QUADRATURE_NODE_COUNT = 48
# Size of the grid on which the reaction rates are estimated.
_SAMPLE_GRID_SIZE = 6


def find_closed_laws(model: Model, samples: Floats) -> list[ConservationLaw]:
    """Return the laws among the species without boundary conditions. Any other has a flux through a boundary."""
    closed = [index for index, boundary_pair in enumerate(model.boundaries) if not any(boundary_pair)]
    laws = [law for law in find_conservation_laws(model, samples, closed) if not law.transits] if closed else []
    return [law for law in laws if not any(X in weight.free_symbols for weight in law.weights.values())]


def fix_profile_totals(model: Model, axes: totals.AxisRanges = ()) -> Model:
    """Return a model with isolated profiles, as `fix_constant_totals` does for equilibria."""
    if isinstance(model, RelaxedModel):
        return model
    samples = totals.sample_parameter_values(model, axes)
    if not (laws := find_closed_laws(model, samples)):
        return model
    grid = Discretization(model, _SAMPLE_GRID_SIZE)
    states = np.zeros((len(samples), grid.size * len(model.species)))
    states[:, : len(model.species)] = grid.species_scales
    max_rate = np.abs(freeze_coefficients_at(grid, samples, states)[..., VALUE, :, :]).sum(axis=(0, -1)).max()
    values = [(law, _compute_total_value(model, law)) for law in laws]
    return totals.build_relaxed_model(model, model, totals.build_totals(values, float(max_rate), is_exact=True))


def _compute_total_value(model: Model, law: ConservationLaw) -> Expr:
    totals.require_guessed(model, law, law.weights, "a steady state")
    guess, length = totals.build_guess_formulas(model), get_domain(model).side_lengths[0]
    value = se.Add(*(weight * guess[species] for species, weight in law.weights.items()))
    if law.is_local or X not in value.free_symbols:
        return value
    nodes = zip(*(part.tolist() for part in compute_gauss_rule(_QUADRATURE_NODE_COUNT)), strict=True)
    return se.Add(*(weight * substitute(value, {X: fraction * length}) for fraction, weight in nodes))

"""The base state of any model: a constant equilibrium if the domain has wave modes, and otherwise a profile."""

from collections.abc import Sequence

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import compute_state_scales, estimate_species_scales
from hopfline.model.singularities.corners import require_linearisation
from hopfline.model.terms import make_parameter_symbol
from hopfline.numerics.arrays import Floats
from hopfline.space.domain import get_domain
from hopfline.space.separation import is_homogeneous
from hopfline.spectra.nonuniform.linear import compute_species_norms
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.steady_states.constant.problem import ConstantProblem
from hopfline.steady_states.equilibria import Equilibrium
from hopfline.steady_states.nonuniform.problem import ProfileProblem
from hopfline.steady_states.nonuniform.totals import fix_profile_totals
from hopfline.steady_states.search import SteadyStateProblem, find_steady_state
from hopfline.steady_states.signs import SignAnalysis
from hopfline.steady_states.totals import AxisRanges, fix_constant_totals


def has_constant_base_state(model: Model) -> bool:
    return get_domain(model).has_wave_modes


def _build_problem(model: Model) -> SteadyStateProblem:
    return ConstantProblem(model) if has_constant_base_state(model) else ProfileProblem(model)


def fix_totals(model: Model, axes: AxisRanges = ()) -> Model:
    """Return the model with its conserved totals fixed, so that its base states are isolated."""
    return fix_constant_totals(model, axes) if has_constant_base_state(model) else fix_profile_totals(model, axes)


def has_effect(model: Model, name: str) -> bool:
    """Return whether an equation or a conserved total depends on the parameter `name`."""
    if name not in model.unused:
        return True
    return any(make_parameter_symbol(name) in total.value.free_symbols for total in get_fixed_totals(fix_totals(model)))


def require_analysable(model: Model) -> None:
    get_domain(model).validate_separability()
    require_linearisation(model, is_homogeneous(model) and not model.has_boundary_conditions)


def find_base_state(model: Model, with_all_species: bool = False) -> Equilibrium:
    return find_steady_state(_build_problem(model), with_all_species)


def continue_base_state(model: Model, start: Floats, end: Floats, state: Floats) -> Floats | None:
    return _build_problem(model).continue_state(start, end, state)


def analyse_signs(model: Model, values: Floats) -> SignAnalysis:
    return _build_problem(model).sign_analysis(model, values)


def compute_base_scales(model: Model, states: Floats) -> Floats:
    """Return a positive scale for each species, relative to which its changes are measured."""
    return compute_state_scales(compute_species_norms(states, len(model.species)), estimate_species_scales(model))


def count_undelayed_unstable(model: Model, states: Sequence[Floats]) -> list[int]:
    """Return the number of unstable eigenvalues of each state without delays; for a constant state, in mode 0."""
    jacobians = map(_build_problem(model).compute_jacobian, states)
    return [int((np.linalg.eigvals(jacobian).real > 0).sum()) for jacobian in jacobians]

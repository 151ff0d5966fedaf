"""Give a perturbed history the conserved totals of its equilibrium, without which it could not return there."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.derivatives import build_uniform_tape, get_state_symbols
from hopfline.model.model import Model, add_undelayed_terms
from hopfline.model.scales import estimate_species_scales
from hopfline.model.tape import evaluate_tape
from hopfline.numerics.arrays import Floats
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.history import HistoryFunction, get_history_duration, project_history
from hopfline.space.bases.basis import compute_gauss_rule
from hopfline.space.discretization.grid import Discretization
from hopfline.space.domain import get_domain
from hopfline.spectra.conservation_laws import ConservationLaw, find_conservation_laws

# Enough Gauss nodes for a history with a dozen periods in one delay.
_QUADRATURE_NODE_COUNT = 64
# Each iteration multiplies the error by about the relative size of the perturbation.
_ITERATION_COUNT = 6
# Relative singular value below which the scaled laws count as linearly dependent.
_SINGULAR_VALUE_CUTOFF = 1e-13
# Relative singular value above which a Jacobian is regular beyond doubt.
_MIN_REGULAR_SINGULAR_VALUE = 1e-7


def restore_equilibrium_totals(
    model: Model, history: HistoryFunction, state: Floats, modes: int
) -> HistoryFunction | DenseOutput:
    """Return `history`, or if the model has conservation laws its first `modes` with the totals of `state`."""
    domain = get_domain(model)
    if domain.has_wave_modes:
        if _has_regular_jacobian(model, state):
            return history
        laws = find_conservation_laws(model, model.values[None], range(len(model.species)))
    else:
        from hopfline.steady_states.nonuniform.totals import find_closed_laws

        laws = [law for law in find_closed_laws(model, model.values[None]) if not law.is_local]
    if not laws:
        return history
    basis = domain.build_basis(1)
    if domain.is_spatial:
        # On a ring each mode has a cosine and a sine.
        basis = basis.with_resolved_index(int(basis.with_size(2 * modes).modes.searchsorted(modes)))
    projected = project_history(model, history, basis, get_history_duration(model), tolerance=1e-8)
    return project_onto_totals(model, laws, projected, state)


def _has_regular_jacobian(model: Model, state: Floats) -> bool:
    """Any conservation law makes the Jacobian of the constant states singular. This is far cheaper than a search."""
    scales, count = estimate_species_scales(model), len(model.species)
    jacobian = Discretization(model, 1, 0).linearize(state[None, :count, None]).compute_jacobians().sum(axis=0)
    if not np.isfinite(jacobian).all():
        return False
    singular_values = np.linalg.svd(jacobian * scales / scales[:, None], compute_uv=False)
    # With one species there is no other singular value to show that this one is rounding error.
    return count > 1 and bool(singular_values[-1] > _MIN_REGULAR_SINGULAR_VALUE * singular_values[0])


def project_onto_totals(
    model: Model, laws: Sequence[ConservationLaw], history: DenseOutput, state: Floats, totals: Floats | None = None
) -> DenseOutput:
    """Shift `history` by a function of x so that `laws` have the values `totals`, by default those at `state`.

    The shift has minimum norm relative to the species' magnitudes.
    """
    if not laws:
        return history
    state = state[: len(model.species)]
    steady, inputs = [law.build_steady_value(model) for law in laws], np.concatenate([model.values, state])
    slopes = [value.diff(symbol) for value in steady for symbol in get_state_symbols(model)]
    at_state, gradients = np.split(evaluate_tape(build_uniform_tape(model, steady + slopes), inputs), [len(laws)])
    gradients, is_local = gradients.reshape(len(laws), -1), np.array([law.is_local for law in laws])
    # A species that is zero stays unchanged, unless the law involves no other.
    sizes = np.where(state != 0, np.abs(state), _SINGULAR_VALUE_CUTOFF**0.5 * estimate_species_scales(model))
    uniform, nonuniform = (_compute_scaled_pseudoinverse(rows, sizes) for rows in (gradients, gradients[is_local]))
    for _ in range(_ITERATION_COUNT):
        excess, pieces = _compute_totals(model, laws, history), history.pieces.copy()
        pieces[:, :, 0, 0] -= uniform @ (excess[:, 0] - (at_state if totals is None else totals))
        pieces[:, :, 0, 1:] -= nonuniform @ excess[is_local, 1:]
        history = replace(history, pieces=pieces)
    return history


def _compute_scaled_pseudoinverse(gradients: Floats, sizes: Floats) -> Floats:
    """Return the matrix that maps changes in the totals to changes in the species."""
    scaled = gradients * sizes
    norms = np.linalg.norm(scaled, axis=1) + np.finfo(float).tiny
    return sizes[:, None] * np.linalg.pinv(scaled / norms[:, None], _SINGULAR_VALUE_CUTOFF) / norms


def _compute_totals(model: Model, laws: Sequence[ConservationLaw], history: DenseOutput) -> Floats:
    """Return the coefficients (law, size) of each conserved quantity at time 0."""
    now = history.evaluate(np.zeros(1))[0]
    totals = np.array([model.evaluate(list(law.weights.values())) @ now[list(law.weights)] for law in laws])
    nodes, weights = compute_gauss_rule(_QUADRATURE_NODE_COUNT)
    for delay in {delay for law in laws for delay in law.transits}:
        span = model.evaluate(model.delays)[delay]
        grid = Discretization(_build_transit_model(model, laws, delay), history.basis.size)
        flows = grid.compute_rhs(history.evaluate(-span * nodes)[None])
        totals += span * np.tensordot(weights, flows, 1)[: len(laws)]
    return totals


def _build_transit_model(model: Model, laws: Sequence[ConservationLaw], delay: int) -> Model:
    """Return a model whose first right-hand sides are the integrands of `laws` over one delay."""
    zeros = (se.Integer(0),) * len(model.species)
    flows = tuple(law.transits.get(delay, zeros[0]) for law in laws) + zeros[len(laws) :]
    key = ("in transit", flows)
    if key not in model.cache:
        model.cache[key] = replace(add_undelayed_terms(model), equations=flows, sources=flows, fluxes=zeros)
    return replace(model.cache[key], parameters=model.parameters)

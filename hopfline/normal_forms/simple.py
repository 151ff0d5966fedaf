"""Normal-form coefficients of points with one simple critical root, as arrays along a curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.normal_forms import grouping
from hopfline.normal_forms.monomials import build_cubic_monomial
from hopfline.numerics.arrays import Complexes, Floats, Ints
from hopfline.space.domain import get_domain


class SimpleForms(NamedTuple):
    """z' = (i omega + linear . dp) z + quadratic z^2 + cubic z |z|^2, with `vector` for q.

    `test_function` is Re cubic, or `quadratic` at a steady point, for q of norm 1 in the species' scales. If waves can
    travel or stand, it is the larger of the two coefficients. At a steady point it changes sign with q, so it jumps
    where the first component of q passes zero and `vector` reverses. At a fold, `linear` is valid only along the fold
    curve.
    """

    linear: Complexes
    cubic: Complexes
    quadratic: Floats
    vector: Complexes
    test_function: Floats


def compute_simple_forms(
    model: Model, values: Floats, states: Floats, modes: Ints, omegas: Floats, parameter_names: Sequence[str]
) -> SimpleForms:
    """Return the normal form at each row of `values` and `states`, with critical root i omega; nan if singular."""
    values, states = np.asarray(values, dtype=float), np.asarray(states, dtype=float)
    modes, omegas = np.asarray(modes, dtype=int), np.asarray(omegas, dtype=float)
    count = len(modes)
    linear, vector = np.empty((count, len(parameter_names)), complex), np.empty(states.shape, complex)
    cubic, quadratic = np.empty(count, complex), np.zeros(count)
    standing = np.full(count, -np.inf)
    steady = (modes == 0) & (omegas == 0)
    with np.errstate(all="ignore"):
        waves = get_domain(model).get_wavevectors(modes[:, None])
        waves = grouping.orient_wavevectors(model, values, states, waves, omegas[:, None])
        for points, expansion in grouping.generate_expansions(model, values, states, waves, omegas[:, None], 3):
            vector[points] = expansion.compute_eigenvector(0).T[:, : states.shape[1]]
            cubic[points] = expansion.compute_coefficient(0, build_cubic_monomial(expansion.roots, 0, 0))
            if len(expansion.roots) == 2:
                cross_coupling = expansion.compute_coefficient(0, build_cubic_monomial(expansion.roots, 0, 1))
                standing[points] = (cubic[points] + cross_coupling).real
            for column, name in enumerate(parameter_names):
                linear[points, column] = expansion.compute_root_derivative(0, name)
            if steady[points[0]]:
                quadratic[points] = expansion.compute_coefficient(0, (2, 0)).real
        for array in (linear, cubic, vector):
            array.imag[omegas == 0] = 0
        orders = grouping.find_discontinuity_orders(model, values, states, 3)
        linear[orders < grouping.MIN_ORDER_FOR_CROSSING_SPEED] = np.nan
        quadratic[steady & (orders <= 2)] = cubic[orders <= 3] = np.nan
        squared_norm = (np.abs(vector / np.resize(estimate_species_scales(model), states.shape[1])) ** 2).sum(axis=1)
        test_function = np.where(steady, quadratic * np.sqrt(squared_norm), np.maximum(cubic.real, standing))
        test_function /= squared_norm
    forms = SimpleForms(linear, cubic, quadratic, vector, test_function)
    for array in forms:
        array[~np.isfinite(array)] = np.nan
    return forms

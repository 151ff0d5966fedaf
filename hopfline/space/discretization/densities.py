"""Identify the species that are densities, by evaluating the reactions at random states."""

import numpy as np

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.terms import OperatorIndex, TermTable
from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.discretization.distributed_delays import lump_distributed_delays
from hopfline.space.discretization.program import evaluate_pointwise, get_grid_program
from hopfline.space.domain import get_domain


def compute_uniform_terms(model: Model, sizes: Floats, x: Floats) -> Floats:
    """Return the magnitudes (terms, points) of the terms at `x` for a uniform state with the species' `sizes`.

    A species of size 0 takes the model's scale. Derivatives are 0, and an integral stands for its integrand.
    """
    table, count = get_grid_program(model).terms, len(sizes)
    levels = np.zeros(get_grid_program(model).tests.shape[1])
    levels[:count] = sizes if sizes.all() else np.where(sizes > 0, sizes, estimate_species_scales(model))
    is_value = np.array([model.operators[operator].order == 0 for operator in table[:, 2]])
    for index in range(count, len(levels) + 1):
        terms = np.repeat((is_value * levels[table[:, 0]])[:, None], len(x), axis=1)
        if index < len(levels):
            integrand = evaluate_pointwise(model, terms, x, with_partials=False)[count + index]
            levels[index] = np.abs(np.nan_to_num(integrand, posinf=0, neginf=0)).mean()
    return terms


def classify_densities(model: Model, candidates: Bools, sizes: Floats) -> tuple[Bools, Bools]:
    """Return which `candidates` the reactions keep nonnegative, and which of those can regrow.

    A species can regrow if zero is invariant for it, but a small positive value can grow.
    """
    model, count = lump_distributed_delays(model), len(candidates)
    table = get_grid_program(model).terms
    orders = map(TermTable.from_model(model).compute_spatial_order, model.equations)
    # An equation of fourth order does not preserve positivity.
    is_nonnegative = candidates & [order <= 2 for order in orders]
    is_present = (model.evaluate(model.delays) == 0) & [delay is None for delay in model.distributed_delays]
    # An integrand is taken to be positive.
    species, present, is_integrand = table[:, 0] * (table[:, 0] < count), is_present[table[:, 1]], table[:, 0] >= count
    generator = np.random.default_rng(0)
    factors, domain = 10 ** generator.uniform(-3, 2, (len(table), 64)), get_domain(model)
    signs = generator.choice([-1.0, 1.0], factors.shape)
    x = generator.uniform(0, 0 if domain.has_wave_modes else domain.volume, 64)
    magnitudes = factors * compute_uniform_terms(model, sizes, x)
    is_own_value = (table[:, 0] == np.arange(count)[:, None]) & (table[:, 2] == OperatorIndex.VALUE)

    def evaluate_sources(scaled: Bools, factor: float) -> Floats:
        signed = magnitudes * np.where((is_nonnegative[species] | is_integrand)[:, None], 1.0, signs)
        terms = np.where(scaled[:, :, None], factor, 1.0) * signed
        return np.einsum("ssp->sp", evaluate_pointwise(model, terms, x)[:, :count])

    while (violates := is_nonnegative & (evaluate_sources(is_own_value & present, 0.0) < 0).any(axis=1)).any():
        is_nonnegative &= ~violates
    grows_at_zero, grows_near_zero = ((evaluate_sources(is_own_value, size) > 0).any(axis=1) for size in (0.0, 1e-9))
    return is_nonnegative, is_nonnegative & ~grows_at_zero & grows_near_zero

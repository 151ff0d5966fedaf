"""Sign properties of the species in equations that depend on x or have boundary conditions."""

import numpy as np

from hopfline.model.derivatives import get_state_symbols, substitute_uniform_state
from hopfline.model.model import Model
from hopfline.model.tape import build_tape, evaluate_tape
from hopfline.model.terms import X
from hopfline.numerics.arrays import Bools, Floats
from hopfline.space.domain import get_domain
from hopfline.steady_states.signs import RateFunction, SignAnalysis

# Positions in the interval that avoid its boundaries and its centre.
_SAMPLE_FRACTIONS = np.array([0.043, 0.171, 0.313, 0.457, 0.571, 0.719, 0.847, 0.953])


class ProfileSignAnalysis(SignAnalysis):
    """Tests constant states at several positions. An inflow through a boundary counts as a source."""

    def __init__(self, model: Model, values: Floats) -> None:
        x = np.outer(model.evaluate(get_domain(model).side_lengths, values), _SAMPLE_FRACTIONS)
        super().__init__(model, np.column_stack([np.repeat(values, len(_SAMPLE_FRACTIONS), axis=0), x.ravel()]))

    def select_vanishing(self, densities: Bools) -> Bools:
        """A boundary condition can drive any density to zero."""
        return densities

    def build_rate_function(self, model: Model) -> RateFunction:
        count = len(model.species)
        if "rates in x" not in model.cache:
            inflows = [
                condition.constant * (condition.value + direction * condition.slope) if condition else 0
                for pair in model.boundaries
                for condition, direction in zip(pair, (-1, 1), strict=True)
            ]
            formulas = [*inflows, *substitute_uniform_state(model, model.equations)]
            model.cache["rates in x"] = build_tape([*model.parameter_symbols, X, *get_state_symbols(model)], formulas)

        def compute_rates(values: Floats, states: Floats) -> Floats:
            outputs = evaluate_tape(model.cache["rates in x"], np.hstack([values, states]))
            inflows, rates = outputs[:, :-count].reshape(-1, count, 2), outputs[:, -count:]
            # An inflow has other units than a rate, so only its sign counts. The sum is negative if either is.
            factors = np.select([(inflows < 0).any(axis=2), (inflows > 0).any(axis=2)], [-2.0, 0.5])
            return rates + factors * np.where(np.isfinite(rates) & (rates != 0), np.abs(rates), 1.0)

        return compute_rates

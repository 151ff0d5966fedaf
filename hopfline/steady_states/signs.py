"""Sign properties of the species: which can be absent, which stay nonnegative, and which have a sign symmetry."""

import itertools
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.scales import estimate_species_scales
from hopfline.model.terms import TermTable
from hopfline.numerics.arrays import Bools, Floats
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.relaxed import get_fixed_totals, get_original_model

# The number of random states in the test of an inequality.
_SAMPLE_COUNT = 96
# The number of random states in the test of an identity.
_IDENTITY_SAMPLE_COUNT = 8
# Random states lie within this many decades of the species scales.
_SAMPLE_DECADES = 3.0
# Scarce species are sampled this many decades lower.
_SCARCE_DECADES = 6.0
# Up to this many species, every subset is tested.
_MAX_EXHAUSTIVE_SPECIES = 10
# With more species, this many random subsets are tested.
_RANDOM_SUBSET_COUNT = 512
# Two right-hand sides are equal within this relative distance.
_RATE_TOLERANCE = 1e-9

# Maps rows of parameter values and of constant states to the right-hand sides.
RateFunction = Callable[[Floats, Floats], Floats]


class SignAnalysis:
    """Tests the right-hand sides at random states and at the given rows of parameter values."""

    def __init__(self, model: Model, values: Floats) -> None:
        self.size, self._values, self._model = len(model.species), values, get_original_model(model)
        self.scales = estimate_species_scales(model, values[len(values) // 2, : len(model.parameters)])
        self._original_rates, self._relaxed_rates = map(self.build_rate_function, (self._model, model))
        # Fixing a total changes the equations away from equilibrium, so the original ones are tested, except those that
        # vanish at every constant state, as that of a running mean does.
        self._is_always_zero = np.zeros(self.size, dtype=bool)
        if get_fixed_totals(model):
            self._is_always_zero = np.all(self._compute_rates(*self._draw_samples()) == 0, axis=(0, 1))

    def build_rate_function(self, model: Model) -> RateFunction:
        """Return a function whose last outputs are the right-hand sides."""
        return partial(compute_linearisations, build_system(model))

    def select_invariant_absent(self, absent: Bools) -> Bools:
        """Return, for each row of `absent`, its largest subset that stays zero for any values of the other species."""
        while absent.any():
            values, states = self._draw_samples()
            # Where the equations are undefined the species cannot be absent either.
            remaining = absent & (self._compute_rates(values, np.where(absent, 0.0, states)) == 0).all(axis=0)
            if np.array_equal(remaining, absent):
                break
            absent = remaining
        return absent

    @cached_property
    def absent_sets(self) -> tuple[Bools, bool]:
        """The sets of species that can be absent together, the empty set first, and whether the list is exhaustive."""
        if self.size <= _MAX_EXHAUSTIVE_SPECIES:
            return np.unique(self.select_invariant_absent(_list_subsets(self.size)), axis=0), True
        uniform = np.random.default_rng(0).random((_RANDOM_SUBSET_COUNT, self.size))
        single = np.eye(self.size, dtype=bool)
        candidates = np.vstack([single, ~single, uniform < np.linspace(0, 1, _RANDOM_SUBSET_COUNT)[:, None]])
        sets = np.unique(self.select_invariant_absent(candidates), axis=0)
        # If half of the candidates already give every set, the list is taken as exhaustive.
        return sets, len(sets) <= len(np.unique(self.select_invariant_absent(candidates[::2]), axis=0))

    def find_densities(self, states: Floats, scale: Floats) -> Bools:
        """Return the species that the equations keep nonnegative, among those that are nonnegative in all `states`.

        Either this holds for any values of the other species, or they can be absent together and it holds while they
        are scarce.
        """
        rng, shape = np.random.default_rng(0), (_SAMPLE_COUNT, self.size)
        values, typical_states = (rows[rng.integers(len(rows), size=_SAMPLE_COUNT)] for rows in (self._values, states))
        sizes, signs = scale * 10 ** rng.uniform(-_SAMPLE_DECADES, _SAMPLE_DECADES, shape), rng.choice([-1, 1], shape)
        always = scarce = np.asarray((states >= 0).all(axis=0))
        while always.any():
            remaining = always & self._stays_nonnegative(values, np.where(always, sizes, signs * sizes))
            if np.array_equal(remaining, always):
                break
            always = remaining
        while (scarce & ~always).any():
            samples = np.where(scarce, sizes / 10**_SCARCE_DECADES, typical_states)
            remaining = self.select_invariant_absent((scarce & self._stays_nonnegative(values, samples))[None])[0]
            if np.array_equal(remaining, scarce):
                break
            scarce = remaining
        return always | scarce

    def select_vanishing(self, densities: Bools) -> Bools:
        """Return the `densities` that can tend to zero. Any other is zero only where a saturated term underflows."""
        (sets, is_exhaustive), (values, states) = self.absent_sets, self._draw_samples()
        is_undefined_at_zero = ~np.isfinite(self._compute_rates_at_zero(values[:, 0], states[:, 0])).all(axis=0)
        return densities & (sets.any(axis=0) | is_undefined_at_zero | (not is_exhaustive))

    def find_amplitudes(self) -> Bools:
        """Return the species whose signs can be reversed, alone or with others, without changing the equations."""
        is_exhaustive = self.size <= _MAX_EXHAUSTIVE_SPECIES
        sets = _list_subsets(self.size) if is_exhaustive else np.eye(self.size + 1, self.size) > 0
        flips, (values, states) = np.vstack([1 - 2 * sets, -np.ones(self.size)]), self._draw_samples()
        # Perturb the parameters, since an integer exponent makes the power of a density odd or even by accident.
        values = values * np.random.default_rng(0).uniform(1, 1.01, values.shape)
        rates, mirrored = self._compute_rates(values, states), flips * self._compute_rates(values, flips * states)
        symmetric = (np.abs(mirrored - rates) <= _RATE_TOLERANCE * np.abs(rates)).all(axis=(0, 2))
        return np.asarray((flips[symmetric] < 0).any(axis=0))

    def find_denominator_species(self) -> Bools:
        """Return the species that occur in a denominator, as the concentration in a Hill function does."""
        table, equations = TermTable.from_model(self._model), map(se.sympify, self._model.equations)
        powers = [power.args for equation in equations for power in equation.atoms(se.Pow)]
        species = [index for base, exponent in powers if exponent.is_negative for index in table.find_species(base)]
        return np.isin(np.arange(self.size), species)

    def _draw_samples(self) -> tuple[Floats, Floats]:
        rng = np.random.default_rng(0)
        values = self._values[rng.integers(len(self._values), size=_IDENTITY_SAMPLE_COUNT), None]
        return values, self.scales * 10 ** rng.uniform(-1, 1, (_IDENTITY_SAMPLE_COUNT, 1, self.size))

    def _stays_nonnegative(self, values: Floats, states: Floats) -> Bools:
        """Return, for each species, whether its rate is never negative when it alone is zero."""
        return np.asarray(~(self._compute_rates_at_zero(values, states) < 0).any(axis=0))

    def _compute_rates_at_zero(self, values: Floats, states: Floats) -> Floats:
        """Return, for each row and species, its rate when it alone is set to zero."""
        faces = np.where(np.eye(self.size, dtype=bool), 0.0, states[:, None])
        return np.diagonal(self._compute_rates(values[:, None], faces), axis1=1, axis2=2)

    def _compute_rates(self, values: Floats, states: Floats) -> Floats:
        rates = _evaluate_rates(self._original_rates, values, states)
        if not self._is_always_zero.any():
            return rates
        return np.where(self._is_always_zero, _evaluate_rates(self._relaxed_rates, values, states), rates)


def _list_subsets(size: int) -> Bools:
    return np.array(list(itertools.product((False, True), repeat=size)))


def _evaluate_rates(rate_function: RateFunction, values: Floats, states: Floats) -> Floats:
    rows = states.reshape(-1, states.shape[-1])
    values = np.broadcast_to(values, (*states.shape[:-1], values.shape[-1])).reshape(len(rows), values.shape[-1])
    return rate_function(values, rows)[:, -states.shape[-1] :].reshape(states.shape)

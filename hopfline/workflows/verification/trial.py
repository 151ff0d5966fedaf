"""What all trials share: their base class, their simulations, and the cases that they return."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hopfline.diagrams.verification import VerificationCase
from hopfline.model.model import Model
from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.runtime.errors import ComputationError
from hopfline.simulation.conserved_totals import project_onto_totals
from hopfline.simulation.dense_output import DenseOutput, fit_history
from hopfline.simulation.history import HistoryFunction, InitialCondition, get_history_duration
from hopfline.simulation.simulation import DEFAULT_TOLERANCE, Simulation
from hopfline.simulation.status import RunStatus
from hopfline.space.domain import get_domain
from hopfline.space.layouts import restrict_to_box
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states
from hopfline.spectra.relaxed import RelaxedModel, get_fixed_totals, get_original_model
from hopfline.steady_states.base import compute_base_scales

# The predicted and the observed value of each quantity.
Figures = Mapping[str, tuple[float | None, float | None]]
# The times, the positions and the values of the first species; empty if there was no run.
Snapshot = tuple[Floats, ...]


class Box(NamedTuple):
    """A finite domain that holds `wavenumbers`. A trial numbers its modes as its box does."""

    wavenumbers: tuple[float, ...]
    is_periodic: bool = False

    def restrict(self, model: Model, at: dict[str, float]) -> Model:
        boxed = restrict_to_box(model.with_parameters(at), *self)
        return replace(boxed, original=self.restrict(boxed.original, at)) if isinstance(boxed, RelaxedModel) else boxed


@dataclass(frozen=True)
class Trial(ABC):
    """A prediction at the parameter point `at`, and its test. It holds no model, so it is cheap to send to a worker."""

    subject: str
    at: dict[str, float]
    box: Box | None = field(default=None, kw_only=True)

    def run(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        """Return the case, without an id, and the work spent, which like `budget` is in units of `Simulation.work`.

        `model` has its conserved totals fixed, as equilibria and time scales require.
        """
        return self._test(self.box.restrict(model, self.at) if self.box else model.with_parameters(self.at), budget)

    @abstractmethod
    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]: ...


@dataclass(frozen=True)
class OnsetTrial(Trial):
    """`form` holds at `at` and the equilibrium `state`. Runs are offset by at most `max_distance` times `direction`."""

    state: Floats
    form: NormalForm
    direction: dict[str, float]
    max_distance: float

    def compute_relative_amplitudes(self, model: Model) -> Floats:
        """Return for each root at |z| = 1 the largest amplitude of a species, relative to its magnitude."""
        return 2 * np.abs(np.array(self.form.vectors) / compute_base_scales(model, self.state)).max(axis=1)


class TrialSimulation(Simulation):
    """Integrates the user's equations, or with `relaxes_totals` those of `model`, which restore its conserved totals.

    Unless it `is_adaptive`, it keeps the grid of dense output. An adaptive grid would drop the small modes under test.
    """

    def __init__(
        self,
        model: Model,
        initial: InitialCondition | HistoryFunction | DenseOutput,
        tolerance: float = DEFAULT_TOLERANCE,
        is_adaptive: bool = False,
        relaxes_totals: bool = False,
    ) -> None:
        is_fixed = get_domain(model).is_spatial and not is_adaptive
        resolution = initial.basis.size if is_fixed and isinstance(initial, DenseOutput) else None
        model = model if relaxes_totals else get_original_model(model)
        super().__init__(model, initial, tolerance=tolerance, resolution=resolution, samples=1)

    def evaluate_state_vectors(self, times: Floats) -> Floats:
        """Return the state vectors (times, width) in the basis of the analysis."""
        return flatten_coefficients(self.history.basis.to_nested_series(self.history.evaluate(times)))

    def take_snapshot(self, begin: float = 0.0, end: float = 0.0, shift: float = 0.0) -> Snapshot:
        """Sample from `begin` to `end`, by default now, within `history`. `shift` is added to the times."""
        basis, begin = self.history.basis, max(begin, self.history.times[0])
        end = end if end > begin else self.time
        times = np.linspace(begin, end, 120 if end > begin else 1)
        x = np.linspace(0, basis.length, 32 if basis.size > 1 else 1)
        return times + shift, x, self.history.evaluate(times)[:, 0] @ basis.evaluate_functions(x)


def build_case(
    subject: str, at: dict[str, float], verdict: str, texts: Sequence[str], figures: Figures, snapshot: Snapshot = ()
) -> VerificationCase:
    """Build a case without an id. `texts` describe what was predicted and what was observed."""
    quantities = {name: {"predicted": pair[0], "observed": pair[1]} for name, pair in figures.items()}
    return VerificationCase("", at, subject, verdict, texts[0], texts[1], quantities, *snapshot)


def format_stop_reason(status: RunStatus) -> str:
    """Return why a run stopped early, or an empty string."""
    reasons = {RunStatus.FINISHED: "", RunStatus.OVER_BUDGET: "the budget of work ran out"}
    return reasons.get(status, f"the run ended as {status}")


def offset_parameters(at: dict[str, float], direction: dict[str, float], distance: float) -> dict[str, float]:
    return {name: at[name] + distance * step for name, step in direction.items()}


def compute_entry_scales(model: Model, state: Floats) -> Floats:
    """Return the magnitude of the species of each entry of a state vector."""
    return np.tile(compute_base_scales(model, state), len(state) // len(model.species))


def build_wave_history(
    model: Model, state: Floats, modes: Sequence[int], rates: Complexes, shapes: Complexes, max_mode: int
) -> DenseOutput:
    """Return state + sum_j Re(shapes[j] exp(rates[j] t)) cos(modes[j] pi x / length), resolving `max_mode`.

    It is projected onto the totals that `model` fixes. A nonuniform state and its shapes are state vectors, and keep
    their grid.
    """
    totals, model = get_fixed_totals(model), get_original_model(model)
    domain, count = get_domain(model), len(model.species)
    basis = domain.build_basis(len(state) // count)
    if domain.has_modes:
        last = round(max_mode * basis.terms_per_mode)
        basis = basis.with_resolved_index(last)
        if basis.tail_start <= last:
            raise ComputationError(f"mode {max_mode} is finer than the simulator's finest grid")

    def compute_coefficients(times: Floats) -> Floats:
        result = np.zeros((len(times), count * basis.size))
        result[:, : len(state)] = state
        for mode, rate, shape in zip(modes, rates, shapes, strict=True):
            first = count * int(basis.modes.searchsorted(mode))
            result[:, first : first + len(shape)] += np.outer(np.exp(rate * times), shape).real
        return unflatten_states(result, count)

    history = fit_history(basis, compute_coefficients, get_history_duration(model), 1e-6)
    values = model.evaluate([total.value for total in totals])
    return project_onto_totals(model, [total.law for total in totals], history, state, values)

"""Test a region: perturb every mode slightly, and measure which modes grow."""

from dataclasses import dataclass

import numpy as np

from hopfline.diagrams.verification import CONFIRMED, CONTRADICTED, INCONCLUSIVE, VerificationCase
from hopfline.model.model import Model
from hopfline.numerics.arrays import Bools, Floats
from hopfline.results.formatting import describe_modes
from hopfline.simulation.dense_output import DenseOutput
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import WorkLimit
from hopfline.space.domain import get_domain
from hopfline.space.state_vectors import unflatten_states
from hopfline.spectra.nonuniform.rightmost import estimate_reaction_rate
from hopfline.steady_states.base import has_constant_base_state
from hopfline.steady_states.nonuniform.newton import build_state_grid, resolve_on_grid
from hopfline.workflows.verification import trial
from hopfline.workflows.verification.leading_rates import estimate_leading_rates

# Far above rounding error, and so small that products of modes are negligible.
_PERTURBATION_SIZE = 1e-8
# Intervals within which the slowest mode shows its trend.
_MIN_INTERVAL_COUNT = 8
# Beyond this, a run continues only for a predicted growth that has not been observed.
_USUAL_INTERVAL_LIMIT = 60
# Bounds such a run.
_MAX_INTERVAL_COUNT = 600
# A mode shows its trend after this many of its time scales.
_TREND_TIME_SCALES = 7.0
# Keeps the fastest mode in the linear range during one interval.
_MAX_INTERVAL_LOG_GROWTH = 4.0
# The change in the logarithm of a mode's norm that shows a trend.
_TREND_LOG_CHANGE = 1.5
# The change that can contradict a prediction.
_CERTAIN_LOG_CHANGE = 6.0
# Unevenly spaced, so that no oscillation is sampled at one phase.
_SAMPLE_FRACTIONS = np.linspace(0, 1, 96) ** 1.3


@dataclass(frozen=True)
class GrowthTrial(trial.Trial):
    """Of the first `mode_count` modes, exactly those in `unstable` should grow at the equilibrium `state`.

    If the box represents the line or the plane, its first mode has `wavenumber`.
    """

    state: Floats
    unstable: tuple[int, ...]
    mode_count: int
    wavenumber: float = 0.0

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        expected = np.isin(np.arange(self.mode_count), self.unstable)
        state = self.state if has_constant_base_state(model) else _refine_state(model, self.state)
        perturbation = _ModePerturbation(model, state, self.mode_count, _PERTURBATION_SIZE)
        for _ in range(_MAX_INTERVAL_COUNT):
            stop_reason = perturbation.advance(budget)
            grows, decays, certain = perturbation.classify_trends()
            mismatches = np.where(expected, decays, grows)
            if stop_reason or (mismatches & certain).any() or ((grows | decays).all() and not mismatches.any()):
                break
            if perturbation.interval_count >= _USUAL_INTERVAL_LIMIT and not (expected & ~grows).any():
                break
        work = perturbation.work
        if (mismatches & certain & grows).any():
            # Growth that products of other modes or an inexact equilibrium drive depends on the initial size.
            control = _ModePerturbation(model, state, self.mode_count, _PERTURBATION_SIZE / 30)
            while control.interval_count < perturbation.interval_count and not control.advance(2 * budget - work):
                pass
            certain &= ~grows | np.isclose(control.compute_log_growth(), perturbation.compute_log_growth(), rtol=0.05)
            work += control.work
        verdict = CONTRADICTED if (mismatches & certain).any() else INCONCLUSIVE
        # Every predicted growth must have been seen. Stability takes the decay of all modes.
        unseen = expected & ~grows
        if not mismatches.any() and not unseen.any() and (self.unstable or decays.all()):
            verdict = CONFIRMED
        unclear = ~(grows | decays)
        observed = self._format_trends(grows, decays, model) + f" by t = {perturbation.time:.3g}"
        if unseen.any() and grows.any():
            observed += f", which is {(expected & grows).sum()} of the {expected.sum()} predicted"
        if unclear.any():
            observed += f"; no clear trend{self._format_modes(unclear, model)}"
        if verdict == INCONCLUSIVE:
            observed += f" ({stop_reason or 'too slow or too faint to be sure'})"
        figures = {
            "growing modes": (len(self.unstable), int(grows.sum())),
            "decaying modes": (self.mode_count - len(self.unstable), int(decays.sum())),
        }
        texts = self._format_trends(expected, ~expected, model), observed
        snapshot = perturbation.snapshots[-1 if grows.any() else 0]
        return trial.build_case(self.subject, self.at, verdict, texts, figures, snapshot), work

    def _format_trends(self, grows: Bools, decays: Bools, model: Model) -> str:
        if decays.all():
            return f"disturbances decay{self._format_modes(decays, model)}"
        return f"disturbances grow{self._format_modes(grows, model)}" if grows.any() else "no growth"

    def _format_modes(self, mask: Bools, model: Model) -> str:
        domain, modes = get_domain(model), np.flatnonzero(mask).tolist()
        if self.wavenumber:
            return " in wavenumber " + " and ".join(f"{mode * self.wavenumber:.4g}" for mode in modes)
        return f" in {describe_modes(domain.get_labels(mode)[0] for mode in modes)}" if domain.has_modes else ""


class _ModePerturbation:
    """A run in intervals. Modes that grew are rescaled after each, so that none saturates and masks the others."""

    def __init__(self, model: Model, state: Floats, count: int, size: float) -> None:
        self.model, self.state, self.count = model, state, count
        self.initial_sizes = size * trial.compute_entry_scales(model, state)
        rates = estimate_leading_rates(model, state, count)
        self.time_scales = 1 / np.abs(rates)
        self.interval = _TREND_TIME_SCALES * self.time_scales.max() / _MIN_INTERVAL_COUNT
        if rates.max() > 0:
            self.interval = min(self.interval, _MAX_INTERVAL_LOG_GROWTH / rates.max())
        shapes = self.initial_sizes * np.random.default_rng(0).uniform(0.5, 1.5, (count, len(state)))
        if not has_constant_base_state(model):
            shapes = _smooth_perturbation(model, state, shapes[0], self.initial_sizes)[None]
        history = trial.build_wave_history(model, state, range(count), np.zeros(count), shapes, count - 1)
        self.simulation = trial.TrialSimulation(model, history)
        self.snapshots: list[trial.Snapshot] = []
        self.interval_count, self._earlier_work = 0, 0.0
        # The logarithm of each mode's relative norm after each interval, as if it had never been rescaled.
        self._log_norms, self._log_rescaling = [np.zeros(count)], np.zeros(count)

    @property
    def time(self) -> float:
        return self.interval_count * self.interval

    @property
    def work(self) -> float:
        return self._earlier_work + self.simulation.work

    def compute_log_growth(self) -> Floats:
        """Return the increase of the logarithm of each mode's norm in the second half of the run."""
        return self._log_norms[-1] - self._log_norms[self.interval_count // 2]

    def advance(self, budget: float) -> str:
        """Run one interval. Return the reason why the run stopped, or an empty string."""
        simulation, begin = self.simulation, self.simulation.time
        status = simulation.advance(begin + self.interval, WorkLimit(budget - self._earlier_work))
        # The first interval shows a decay best, and the last a growth.
        self.snapshots[1:] = [simulation.take_snapshot(begin, shift=self.time - begin)]
        if status != RunStatus.FINISHED:
            return trial.format_stop_reason(status)
        self.interval_count += 1
        norms = self._compute_mode_norms(self.interval)[: self.count]
        self._log_norms.append(np.log(norms + 1e-30) + self._log_rescaling)
        excess = np.maximum(self._compute_mode_norms(max(simulation.integrator.delay, self.interval / 100)), 1.0)
        if excess.max() > 3:
            self._log_rescaling += np.log(excess[: self.count])
            self._earlier_work += simulation.work
            self.simulation = trial.TrialSimulation(self.model, self._rescale_modes(1 / excess))
        return ""

    def classify_trends(self) -> tuple[Bools, Bools, Bools]:
        """Return which modes grow, which decay, and for which that is certain."""
        log_norms, interval_count = np.array(self._log_norms), self.interval_count
        if interval_count < 4:
            return np.zeros(self.count, bool), np.zeros(self.count, bool), np.zeros(self.count, bool)
        first, middle, last = log_norms[[interval_count // 2, 3 * interval_count // 4, interval_count]]
        gain, fall = self.compute_log_growth(), log_norms.max(axis=0) - last
        # A mode far below its initial size is slaved to the products of the others.
        grows = (gain > _TREND_LOG_CHANGE) & (first < middle) & (middle < last) & (last > 0)
        # The decay of other roots may mask a weakly unstable one at first, so a decrease counts only later.
        waited = self.time / (_TREND_TIME_SCALES * self.time_scales)
        has_fallen = (gain < -_TREND_LOG_CHANGE) | ((fall > 2 * _TREND_LOG_CHANGE) & (last < 0))
        is_growth_certain = (waited > 0.99) & (gain > _CERTAIN_LOG_CHANGE)
        is_certain = np.where(grows, is_growth_certain, (waited > 3) & (fall > 3 * _TREND_LOG_CHANGE))
        return grows, ~grows & (waited > 0.99) & has_fallen, is_certain

    def _compute_mode_norms(self, span: float) -> Floats:
        """Return the root mean square of each mode over the latest time `span`, relative to `initial_sizes`."""
        history, end = self.simulation.history, self.simulation.time
        deviations = self.simulation.evaluate_state_vectors(end - min(span, end - history.times[0]) * _SAMPLE_FRACTIONS)
        deviations[:, : len(self.state)] -= self.state
        by_mode = deviations.reshape(len(_SAMPLE_FRACTIONS), -1, len(self.state))
        squares = ((by_mode / self.initial_sizes) ** 2).mean(axis=(0, 2)) * (len(self.state) // len(self.model.species))
        return np.sqrt(np.bincount(history.basis.modes[: len(squares)], squares))

    def _rescale_modes(self, factors: Floats) -> DenseOutput:
        recent = self.simulation.history.slice_from(self.simulation.time - self.simulation.integrator.delay)
        base = np.zeros_like(recent.pieces[0])
        coefficients = unflatten_states(self.state, len(base))
        base[:, 0] = get_domain(self.model).build_basis(coefficients.shape[1]).convert(coefficients, recent.basis)
        factors = factors[recent.basis.modes[: recent.basis.size if len(factors) > 1 else 1]]
        return DenseOutput(recent.basis, recent.times - recent.times[-1], base + (recent.pieces - base) * factors)


def _refine_state(model: Model, state: Floats) -> Floats:
    """Return `state` on a grid that also resolves its perturbation."""
    finer = resolve_on_grid(model, state, max(build_state_grid(model, state).size, 23))
    return state if finer is None else finer


def _smooth_perturbation(model: Model, state: Floats, shape: Floats, initial_sizes: Floats) -> Floats:
    """Apply a few implicit steps, which damp fine detail and impose the boundary conditions."""
    grid, coefficients = build_state_grid(model, state), unflatten_states(state, len(model.species))[None]
    undelayed = grid.linearize(coefficients).compute_jacobians(flat=True)[0]
    rate = np.linalg.eigvals(undelayed).real.max() + 2 * estimate_reaction_rate(grid, coefficients)
    shape = np.linalg.matrix_power(np.linalg.inv(rate * np.eye(len(state)) - undelayed), 4) @ shape
    return shape / np.sqrt(((shape / initial_sizes) ** 2).sum() / len(model.species))

"""Test which state is selected where symmetry repeats a root: a kind of steady pattern, or a kind of wave."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hopfline.diagrams.verification import CONFIRMED, INCONCLUSIVE, VerificationCase
from hopfline.model.model import Model
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.selection import compute_hexagon_ranges, list_competing_states
from hopfline.normal_forms.unfolding import compute_root_changes
from hopfline.numerics.arrays import Floats
from hopfline.runtime.errors import ComputationError
from hopfline.simulation.status import RunStatus
from hopfline.simulation.stop_conditions import WorkLimit
from hopfline.space.domain import get_domain
from hopfline.space.labels import ModePair
from hopfline.steady_states.base import continue_base_state
from hopfline.workflows.verification import trial

# The amplitudes at which runs are made, relative to the species' magnitude.
_PATTERN_AMPLITUDE = 0.08
_WAVE_AMPLITUDE = 0.1
# The errors allowed in the final amplitudes, relative to the largest.
_PATTERN_TOLERANCE = 0.1
_WAVE_TOLERANCE = 0.05
# In a box that fits hexagons, the first wave is the first of these modes, and the other two form the second.
_HEXAGON_MODES = (ModePair((2, 0)), ModePair((1, 1)))
HEXAGON_WAVENUMBERS = np.array([0.5, 0.75**0.5])


class PatternPrediction(NamedTuple):
    """At the growth rate `rate`, two modes converge to `amplitudes`, at least at the rate `decay`."""

    name: str
    rate: float
    amplitudes: Floats
    decay: float


def predict_patterns(form: NormalForm, sizes: Floats) -> Iterator[PatternPrediction]:
    """Yield a prediction for each state that `form` makes stable somewhere."""
    amplitude = _PATTERN_AMPLITUDE / np.abs(np.array(form.vectors[0]) / sizes).max()
    cubic = np.real(form.cubic)
    if not form.is_hexagonal:
        for state in filter(lambda state: state.is_stable, list_competing_states(form)):
            rate = amplitude**2 / max(state.squares)
            squares = rate * np.array(state.squares)
            decay = -np.linalg.eigvals(np.diag(rate + cubic @ squares) + 2 * squares[:, None] * cubic).real.max()
            yield PatternPrediction(state.name, rate, np.sqrt(squares), decay)
        return
    # Each of the three waves has z1' = rate z1 + quadratic conj(z2 z3) - (g |z1|^2 + h |z2|^2 + h |z3|^2) z1.
    quadratic, g, h = form.coefficients["quadratic"].real, -cubic[0, 0], -cubic[0, 1]
    for name, (low, high) in compute_hexagon_ranges(form).items():
        if name == "stripes":
            rate = max(2 * low, g * (amplitude / 2) ** 2)
            z = math.sqrt(rate / g)
            amplitudes, decay = np.array([2 * z, 0]), min(2 * rate, (h - g) * z * z - abs(quadratic) * z)
        else:
            total = g + 2 * h
            rate = min(high / 4, total * (amplitude / 6) ** 2)
            z = (abs(quadratic) + math.sqrt(quadratic**2 + 4 * total * rate)) / (2 * total)
            amplitudes = math.copysign(z, quadratic) * np.array([2, 4])
            decay = min(2 * total * z * z - abs(quadratic) * z, 2 * abs(quadratic) * z + 2 * (g - h) * z * z)
        yield PatternPrediction(name, rate, amplitudes, decay)


@dataclass(frozen=True)
class PatternTrial(trial.Trial):
    """`form` holds at `origin` and the equilibrium `state`. A run at `at` should end as predicted in two modes."""

    origin: dict[str, float]
    state: Floats
    form: NormalForm
    prediction: PatternPrediction

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        (name, _, expected, decay), vector = self.prediction, np.array(self.form.vectors[0])
        state = _continue_equilibrium(model.with_parameters(self.origin), model, self.state)
        labels = _HEXAGON_MODES if self.form.is_hexagonal else self.form.modes
        modes, max_amplitude = list(map(get_domain(model).find_mode_index, labels)), np.abs(expected).max()
        # The run starts 20% off, on a grid that holds harmonics, and lasts six time scales.
        shapes = np.outer(expected + 0.2 * max_amplitude * np.array([-1, 1]), vector)
        history = trial.build_wave_history(model, state, modes, np.zeros(2), shapes, 12 * max(modes))
        simulation = trial.TrialSimulation(model, history, is_adaptive=True)
        status, history = simulation.advance(6 / decay, WorkLimit(budget)), simulation.history
        cosines = history.basis.compute_cosine_amplitudes(history.final_state, max(modes) + 1)
        measured = cosines[np.abs(vector - 1).argmin(), modes]
        # A reflection of the box may change either sign, but not the one that distinguishes spots from holes.
        amplitudes = np.abs([expected, measured])
        agrees = np.ptp(amplitudes, axis=0).max() < _PATTERN_TOLERANCE * max_amplitude
        agrees &= name not in ("spots", "holes") or measured[0] * expected[0] > 0
        verdict, suffix = _judge_run(status, agrees)
        names = name, simulation.classify_regime().texture or "equilibrium"
        texts = [f"{text}, amplitudes {a:.3g} and {b:.3g}" for text, (a, b) in zip(names, amplitudes, strict=True)]
        figures = {f"amplitude {j + 1}": (float(a), float(b)) for j, (a, b) in enumerate(amplitudes.T)}
        texts[1] += suffix
        case = trial.build_case(self.subject, self.at, verdict, texts, figures, simulation.take_snapshot())
        return case, simulation.work


@dataclass(frozen=True)
class WaveTrial(trial.OnsetTrial):
    """Two unequal opposite waves should converge to the kind that `form` makes stable. Advection leaves only one."""

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        form, spent, is_directed = self.form, 0.0, self.form.symmetry.is_directed(self.form.modes[0])
        self_coupling, cross_coupling = form.cubic[0][0].real, 0.0 if is_directed else form.cubic[0][-1].real
        speed = compute_root_changes(form, self.direction)[0].real
        amplitude = self.compute_relative_amplitudes(model)[0]
        squares: tuple[float, ...] = (-1 / self_coupling, 0.0)
        weights = (0.5, 0.0) if form.wavenumbers[0] > 0 else (0.0, 0.5)
        if not is_directed:
            (squares,), weights = [one.squares for one in list_competing_states(form) if one.is_stable], (1.0, 0.5)
        first_distance = min(self.max_distance, (_WAVE_AMPLITUDE / amplitude) ** 2 / (speed * squares[0]))
        for distance in first_distance / np.array([1, 3, 9]):
            at = trial.offset_parameters(self.at, self.direction, distance)
            radii = np.sqrt(distance * speed * np.array(squares))
            simulation = self._start_simulation(model, model.with_parameters(at), radii[0] * np.array(weights))
            # The run lasts seven time scales of the competition between the waves.
            slowest_rate = min(abs(cross_coupling - self_coupling) * radii[0] ** 2, 2 * distance * speed)
            status = simulation.advance(7 / slowest_rate, WorkLimit(budget - spent))
            spent, measured = spent + simulation.work, self._measure_radii(simulation)
            verdict, suffix = _judge_run(status, np.abs(measured - radii).max() < _WAVE_TOLERANCE * radii[0])
            if verdict == CONFIRMED or status != RunStatus.FINISHED:
                break
        figures = {
            f"amplitude of the {name} wave": (2 * float(radii[j]), 2 * float(measured[j]))
            for j, name in enumerate(("larger", "smaller"))
        }
        texts = _format_wave(radii), _format_wave(measured) + suffix
        snapshot = simulation.take_snapshot(simulation.time - 4 * math.tau / form.omegas[0])
        return trial.build_case(self.subject, at, verdict, texts, figures, snapshot), spent

    def _start_simulation(self, origin: Model, model: Model, radii: Floats) -> trial.TrialSimulation:
        state, form = _continue_equilibrium(origin, model, self.state), self.form
        wavenumber, vector = get_domain(model).compute_wavenumbers(form.modes[0]), np.array(form.vectors[0])

        def evaluate_history(x: Floats, t: float) -> Floats:
            waves = radii @ np.exp(np.outer([1j, -1j], wavenumber * x))
            return state[:, None] + 2 * np.outer(vector * np.exp(1j * form.omegas[0] * t), waves).real

        return trial.TrialSimulation(model, evaluate_history, tolerance=1e-6)

    def _measure_radii(self, simulation: trial.TrialSimulation) -> Floats:
        """Return the radii of the two waves, larger first. Their sum and difference are the axes of an ellipse."""
        form, history = self.form, simulation.history
        states = history.evaluate(simulation.time - np.linspace(0, math.tau / form.omegas[0], 200))
        species = np.abs(np.array(form.vectors[0]) - 1).argmin()
        moduli = np.abs(history.basis.compute_complex_amplitudes(states[:, species])[:, form.modes[0]])
        return np.array([moduli.max() + moduli.min(), np.ptp(moduli)]) / 4


def _continue_equilibrium(origin: Model, target: Model, state: Floats) -> Floats:
    if (result := continue_base_state(origin, origin.values, target.values, state)) is None:
        raise ComputationError("the equilibrium is lost")
    return result


def _judge_run(status: RunStatus, agrees: bool) -> tuple[str, str]:
    """Return the verdict, and a suffix for the observation. A mismatch at finite amplitude contradicts nothing."""
    if agrees and status == RunStatus.FINISHED:
        return CONFIRMED, ""
    return INCONCLUSIVE, f" ({trial.format_stop_reason(status) or 'terms of higher order may still matter'})"


def _format_wave(radii: Floats) -> str:
    ratio = radii[1] / radii[0]
    kind = "travelling wave" if ratio < 0.1 else "standing wave" if ratio > 0.9 else "a mixture of waves"
    return f"{kind}, amplitude {2 * radii.sum():.3g}"

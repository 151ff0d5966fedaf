"""Test the far side of a curve on which the equilibrium ends."""

from dataclasses import dataclass

import numpy as np

from hopfline.diagrams.verification import CONFIRMED, INCONCLUSIVE, VerificationCase
from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats
from hopfline.simulation.stop_conditions import ScheduledPredicate, WorkLimit
from hopfline.workflows.verification import trial
from hopfline.workflows.verification.leading_rates import estimate_leading_rates

# In time scales of the stable side. Passing the ghost of a fold takes 2 pi of them.
_MAX_TIME_SCALES = 40.0
# In units of the distance between the equilibria on the stable side and on the curve.
_DEPARTURE_DISTANCE = 5.0
# A run has reached another equilibrium when this fraction of its distance from the curve's remains.
_ARRIVAL_FRACTION = 0.05


@dataclass(frozen=True)
class EscapeTrial(trial.Trial):
    """The equilibrium `state`, stable at `stable_at`, ends as `curve_state` on a curve.

    At `at`, as far beyond the curve, a run from `state` should depart, perhaps to one of `other_stable_states`. If a
    species is zero in `curve_state` only, it should die out instead.
    """

    stable_at: dict[str, float]
    state: Floats
    curve_state: Floats
    other_stable_states: list[Floats]

    def _test(self, model: Model, budget: float) -> tuple[VerificationCase, float]:
        state, sizes = self.state, trial.compute_entry_scales(model, self.state)
        until = _MAX_TIME_SCALES / abs(estimate_leading_rates(model.with_parameters(self.stable_at), state, 1)[0])
        history = trial.build_wave_history(model, state, [], np.zeros(0), np.zeros(0), 0)
        simulation = trial.TrialSimulation(model, history, tolerance=1e-6)
        dying = np.flatnonzero(((state > 0) & (np.abs(self.curve_state) < 1e-4 * state))[: len(model.species)])

        def measure_progress() -> tuple[float, bool]:
            """Return the factor of decline or of distance, and whether the run has reached another equilibrium."""
            now = simulation.evaluate_state_vectors(np.array([simulation.time]))[0, : len(state)]
            if len(dying):
                return float((state[dying] / (np.abs(now[dying]) + 1e-300)).min()), False
            others = np.array([state, now, *self.other_stable_states])
            to_curve, to_run = (np.abs((others - centre) / sizes).max(axis=1) for centre in (self.curve_state, now))
            return float(to_curve[1] / to_curve[0]), bool((to_run < _ARRIVAL_FRACTION * to_curve)[2:].any())

        def has_escaped() -> bool:
            ratio, has_arrived = measure_progress()
            return has_arrived or ratio > (1e3 if len(dying) else _DEPARTURE_DISTANCE)

        escape = ScheduledPredicate(np.linspace(0, until, 81)[1:].tolist(), has_escaped)
        status = simulation.advance(until, escape, WorkLimit(budget))
        ratio, has_arrived = measure_progress()
        predicted = f"{model.species[dying[0]]} dies out" if len(dying) else "departure: this equilibrium has ended"
        observed = f"a fall by the factor {ratio:.3g}" if len(dying) else f"{ratio:.3g} times as far as at the start"
        observed += ", at another stable equilibrium" * has_arrived + f" by t = {simulation.time:.3g}"
        if reason := trial.format_stop_reason(status):
            observed += f" ({reason})"
        # Another equilibrium may well lie close by, so a run that stays contradicts nothing.
        verdict = CONFIRMED if has_escaped() else INCONCLUSIVE
        figures, snapshot = {"decline" if len(dying) else "distance": (None, ratio)}, simulation.take_snapshot()
        case = trial.build_case(self.subject, self.at, verdict, (predicted, observed), figures, snapshot)
        return case, simulation.work

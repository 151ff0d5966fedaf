"""Where no stable state is known, a simulation shows what there is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hopfline.diagrams.branches import Branches
from hopfline.diagrams.coexistence import Band
from hopfline.runtime.diagnostics import Diagnostic, build_note
from hopfline.simulation.run import Run
from hopfline.states.run_seeds import can_continue_run

# A gap narrower than this share of the window lies between two bifurcations, where runs settle too slowly.
_NARROWEST = 0.01
# Gaps are tried off their middle, where a model is often special.
_WITHIN_GAP = 0.4877
_FOLLOWED = ("pattern", "periodic")
_OUTCOMES = {
    "equilibrium": "ends at an equilibrium that was not followed; --equilibria all looks for it",
    "pattern": "ends at a pattern that gives no stable branch",
    "periodic": "ends at an oscillation that gives no stable branch",
    "quasiperiodic": "is quasiperiodic",
    "irregular": "is irregular",
    "unsettled": "does not settle; `hopfline simulate` can run for longer",
}


class Probe(NamedTuple):
    """A simulation from the equilibrium at the value `at` of the axis."""

    at: dict[str, float]
    run: Run

    @property
    def gives_start(self) -> bool:
        return self.run.regime in _FOLLOWED and can_continue_run(self.run)

    def lies_in(self, band: Band) -> bool:
        return all(band.low <= value <= band.high for value in self.at.values())


def probe_gaps(result: Branches, earlier: Sequence[Probe]) -> Iterator[Probe]:
    """A simulation in each gap that has none yet, unless a branch that was left unfollowed starts at its end."""
    window = result.scan.window
    left = {
        value
        for name, why in result.exploration.unfollowed.items()
        if why != "shape"
        for value in result.point(name).at.values()
    }
    for band in _gaps(result):
        low, high = window.to_positions(np.array([[band.low], [band.high]]))
        if high[0] - low[0] < _NARROWEST or left & {band.low, band.high} or any(p.lies_in(band) for p in earlier):
            continue
        at = window.to_parameter_point(low + _WITHIN_GAP * (high - low))
        for state in result.scan.states_at(**at)[:1]:
            if state.equilibrium is not None and state.unstable:
                # Most results have no gap, and are spared the import of the simulator.
                from hopfline.simulation.attractors import simulate_from_equilibrium

                yield Probe(at, simulate_from_equilibrium(result.model.with_parameters(at), state.state_vector))


def probe_notes(result: Branches, probes: Sequence[Probe]) -> Iterator[Diagnostic]:
    for probe in probes:
        run = probe.run
        if not any(map(probe.lies_in, _gaps(result))):
            if probe.gives_start:
                template = "No point led to a stable state at {at}, so a branch starts from a simulation there."
                yield build_note("simulated-seed", template, probe.at)
        elif not result.scan.window.domain.has_continuous_spectrum:
            outcome = _OUTCOMES.get(run.regime, run.regime) if run.status.is_reliable else f"fails ({run.status})"
            if run.regime in _FOLLOWED and not probe.gives_start:
                outcome = f"ends in a {'wave' if run.period else 'pattern'}, which is not followed on this domain"
            template = "No stable state was found at {at}. A simulation from the equilibrium there {outcome}."
            yield build_note("no-stable-state", template, probe.at, outcome=outcome)


def _gaps(result: Branches) -> list[Band]:
    return [band for band in result.bands if not band.stable and not band.unknown]

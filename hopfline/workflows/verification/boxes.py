"""Choose the finite box of a trial on any domain, and the modes of it that the trial must test."""

from hopfline.continuation.window import Window
from hopfline.results.state import State
from hopfline.space.domain import get_domain
from hopfline.space.geometry import Domain
from hopfline.steady_states.equilibria import Equilibrium
from hopfline.steady_states.roots import compute_spectrum_at
from hopfline.workflows.verification.growth import GrowthTrial
from hopfline.workflows.verification.trial import Box

# Modes beyond the last that can be unstable are perturbed too, in case that bound is wrong.
_EXTRA_MODE_COUNT = 2
# A rectangle of another aspect ratio orders its modes differently, within this many times as many.
_MODE_SEARCH_FACTOR = 10


class BoxFactory:
    """Adapts trials to the domain of a window, in which roots were counted up to `highest_mode`."""

    def __init__(self, window: Window, highest_mode: int, max_modes: int | None) -> None:
        self.window, self.domain = window, window.domain
        self.modes = self.domain.list_modes(highest_mode + _EXTRA_MODE_COUNT * (max_modes is None))

    def build_box(self, at: dict[str, float], wavenumber: float) -> tuple[Box, Domain]:
        box = Box((wavenumber or 1.0,))
        return box, get_domain(box.restrict(self.window.model, at))

    def count_modes(self, domain: Domain, wavenumber: float) -> int:
        """Return the number of modes of a box's `domain` that can be unstable."""
        if self.domain.has_continuous_spectrum:
            return 2 if wavenumber else 1
        labels = {label for mode in self.modes for label in self.domain.get_labels(mode)}
        candidates = domain.list_modes(len(labels) * _MODE_SEARCH_FACTOR)
        return 1 + max(mode for mode in candidates if domain.get_labels(mode)[0] in labels)

    def build_growth_trial(self, subject: str, at: dict[str, float], state: State) -> GrowthTrial:
        vector, unstable, wavenumber = state.state_vector, tuple(state.roots or ()), 0.0
        if self.domain.has_continuous_spectrum:
            model, equations = self.window.model.with_parameters(at), self.window.equations.with_parameters(at)
            waves = compute_spectrum_at(model, equations, Equilibrium(vector), 1).modes[1:]
            wavenumber = max((wave for wave in waves if wave.roots), key=lambda wave: wave.roots[0].real).wavenumber
        box, domain = self.build_box(at, wavenumber)
        modes = unstable if self.domain.has_continuous_spectrum else tuple(map(domain.find_mode_index, unstable))
        count = max(self.count_modes(domain, wavenumber), 1 + max(modes, default=0))
        return GrowthTrial(subject, at, vector, modes, count, wavenumber, box=box)

"""The `Spectrum` result, and its computation mode by mode for a constant state."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hopfline.model.model import Model
from hopfline.model.singularities.corners import describe_corner, find_discontinuity_order
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic, build_note, build_warning
from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import InputError
from hopfline.runtime.limits import MAX_MODES
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode, format_mode_counts
from hopfline.space.profile import Profile
from hopfline.spectra.characteristic import build_system, compute_linearisations
from hopfline.spectra.isolation import ModeRootFinder, ModeRoots
from hopfline.spectra.mode_bounds import INFINITE, UNKNOWN, bound_unstable_modes
from hopfline.spectra.relaxed import get_fixed_totals
from hopfline.spectra.wavenumber_grid import find_peak_wavenumbers, with_wavenumbers
from hopfline.steady_states.equilibria import Equilibrium
from hopfline.steady_states.totals import select_generic_totals
from hopfline.steady_states.totals_text import describe_fixed_totals

_LAST_MODE_WITHOUT_BOUND = 10
_MIN_LAST_MODE = 3
_UNBOUNDED_CAUSES = {
    INFINITE: ("ill-posed", "Infinitely many modes are unstable: the problem is ill-posed."),
    UNKNOWN: ("no-mode-bound", "No bound on the unstable modes exists or could be found."),
}
_CORNER_TEMPLATE = (
    "The equilibrium lies on a corner of abs, min or max, where {corner}. These are the roots of one side only, and do "
    "not decide its stability."
)


@dataclass(frozen=True)
class Spectrum(Diagnosed, FigureDisplayMixin):
    """The roots at one equilibrium. Modes above `mode_bound` are stable; it is None if there is no bound."""

    parameters: dict[str, float]
    equilibrium: dict[str, float]
    modes: tuple[ModeRoots, ...]
    mode_bound: Mode | None
    diagnostics: tuple[Diagnostic, ...]
    # A steady state that varies in space, whose means are the `equilibrium`. All its roots are those of mode 0.
    profile: Profile | None = None
    # The eigenfunction of the rightmost root of such a state.
    eigenfunction: Profile | None = None
    # For plotting: the model with fixed totals, and the state with its hidden species.
    model: Any = field(default=None, repr=False, compare=False)
    state: Any = field(default=None, repr=False, compare=False)

    @property
    def unstable(self) -> dict[Mode, int] | None:
        """The number of roots with positive real part in each mode that has any; None if a mode's count is unknown."""
        if any(entry.unstable is None for entry in self.modes):
            return None
        return {entry.mode: entry.unstable for entry in self.modes if entry.unstable}

    @property
    def stable(self) -> bool | None:
        """None if a mode's count is unknown and no other mode is unstable."""
        if self.unstable is None and not any(entry.unstable for entry in self.modes):
            return None
        return self.complete and not any(entry.unstable or entry.critical for entry in self.modes)

    def to_dict(self) -> dict[str, Any]:
        profiles = self.profile.to_json_entries() if self.profile else {}
        profiles |= {"eigenfunction": self.eigenfunction.to_dict()} if self.eigenfunction else {}
        return {
            "parameters": self.parameters,
            "equilibrium": self.equilibrium,
            "stable": self.stable,
            "unstable": None if self.unstable is None else format_mode_counts(self.unstable),
            "mode_bound": self.mode_bound,
            "modes": [vars(entry) | {"roots": [[z.real, z.imag] for z in entry.roots]} for entry in self.modes],
            **self.serialize_diagnostics(),
        } | profiles


def compute_spectrum_at(model: Model, relaxed: Model, equilibrium: Equilibrium, count: int) -> Spectrum:
    """Return the spectrum at `equilibrium`. `relaxed` is `model` with its totals fixed."""
    if has_continuous_spectrum := get_domain(model).has_continuous_spectrum:
        relaxed = with_wavenumbers(relaxed, find_peak_wavenumbers(relaxed, equilibrium.state))
    system = build_system(relaxed)
    linear = compute_linearisations(system, model.values[None], equilibrium.state[None])
    domain = get_domain(relaxed)
    bound, totals = int(bound_unstable_modes(domain, system, linear)[0]), select_generic_totals(relaxed)
    diagnostics = [*equilibrium.diagnostics, *describe_fixed_totals(relaxed, uncounted=totals)]
    if bound >= UNKNOWN:
        last, (code, cause) = _LAST_MODE_WITHOUT_BOUND, _UNBOUNDED_CAUSES[bound]
        diagnostics.append(build_warning(code, cause + " Only modes 0 to {last} are listed.", last=last))
    elif bound > MAX_MODES:
        advice = "Use a shorter domain or more diffusion."
        raise InputError(f"Modes up to {bound} can be unstable; the limit is {MAX_MODES}. {advice}")
    else:
        last = max(bound + 1, _MIN_LAST_MODE, len(domain.wavevector_table) if has_continuous_spectrum else 0)
    if find_discontinuity_order(model, model.values, equilibrium.state, max_order=1):
        corner = describe_corner(model, model.values, equilibrium.state)
        diagnostics.append(build_warning("corner", _CORNER_TEMPLATE, corner=corner))
    modes, failed_modes, units = [], [], domain.compute_wavevector_units(model.values)
    for mode in domain.list_modes(last):
        present = [total for total in get_fixed_totals(relaxed) if total.law.is_local or domain.is_uniform(mode)]
        finder = ModeRootFinder(system, linear[0], mode, [-total.rate for total in present])
        zero_count = sum(total not in totals for total in present)
        entry = finder.summarise(count, zero_count, domain.get_root_multiplicity(mode))
        wavenumber, labels = float(np.hypot(*domain.get_wavevectors(np.array(mode)) * units)), domain.get_labels(mode)
        modes += [replace(entry, mode=label, wavenumber=wavenumber) for label in labels]
        failed_modes += [str(labels[0])] if finder.has_failed else []
    template = "Mode {mode} has a root on the imaginary axis."
    diagnostics += [build_note("critical-root", template, mode=entry.mode) for entry in modes if entry.critical]
    if failed_modes:
        template = "Further roots of mode {modes} could not be told apart. The counts are not affected."
        diagnostics.append(build_note("roots-omitted", template, modes=", ".join(failed_modes)))
    return Spectrum(
        parameters=dict(model.parameters),
        equilibrium=dict(zip(model.species[: model.visible_count], equilibrium.state.tolist(), strict=False)),
        modes=tuple(modes),
        mode_bound=None if bound >= UNKNOWN else domain.get_labels(bound)[-1],
        diagnostics=tuple(diagnostics),
        model=relaxed,
        state=equilibrium.state,
    )

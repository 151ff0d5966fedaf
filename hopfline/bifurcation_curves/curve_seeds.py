"""Seeds of two-parameter curves, at a bifurcation point of a branch or a codimension-two point of an equilibrium."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hopfline.continuation.window import Window
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.unfolding import compute_unfolding
from hopfline.numerics.arrays import Floats
from hopfline.orbits.state_problem import build_onset_state
from hopfline.results.point import BifurcationPoint
from hopfline.results.seeds import CurveSeed, Onset
from hopfline.results.state import State
from hopfline.space.symmetry import get_block_label

_DEGENERATE_KINDS = ("generalized-hopf", "degenerate-turing")
_DOUBLE_ROOT_KINDS = ("double-hopf", "turing-hopf", "turing-turing")


def build_seed_at_point(point: BifurcationPoint, fixed_parameters: Mapping[str, float]) -> CurveSeed:
    """Seed a curve at a point of a one-parameter section, whose other axis is in `fixed_parameters`."""
    state = replace(point.state, at={**fixed_parameters, **point.at})
    return CurveSeed(point.kind, state, point.mode, point.critical, point.id, point.on_boundary)


def build_codim2_seeds(
    window: Window, origin: str, at: Mapping[str, float], equilibrium: Floats, form: NormalForm
) -> list[CurveSeed]:
    """Return one seed for each curve that leaves a codimension-two point. `equilibrium` includes hidden species."""
    if form.kind not in _DEGENERATE_KINDS + _DOUBLE_ROOT_KINDS:
        return []
    point = Onset(origin, at[window.names[0]], np.asarray(equilibrium, float), 0, 0.0, False, form.unstable)
    pure = [
        replace(build_onset_state(window, point._replace(mode=mode, omega=omega)), at=dict(at))
        for mode, omega in zip(form.modes, form.omegas, strict=True)
    ]
    if form.kind in _DEGENERATE_KINDS:
        return [CurveSeed("fold", pure[0], 0, complex(bool(form.omegas[0])), origin, form.unstable == 0, form)]
    seeds = [seed for root, state in enumerate(pure) for seed in _build_pure_state_seeds(state, origin, form, root)]
    unfolding = compute_unfolding(form)
    # The mixed state of a double Hopf point is a torus, which is not continued.
    if unfolding and not all(form.omegas) and any(ray.kind == "modulation" for ray in unfolding.rays):
        root = int(np.argmax(form.omegas))
        state = replace(pure[root], mode=pure[root].mode or max(form.modes), cell=math.gcd(*form.modes))
        kind, critical = ("torus", 1 + 0j) if state.period else ("hopf", 0j)
        seeds.append(CurveSeed(kind, state, 0, critical, origin, form.unstable == 0, form, root, is_mixed=True))
    return seeds


def _build_pure_state_seeds(state: State, origin: str, form: NormalForm, root: int) -> list[CurveSeed]:
    """Seed the curves on which the state of one critical root becomes unstable to the other root."""
    mode, omega = form.modes[root], form.omegas[root]
    other_mode, other_omega = form.modes[1 - root], form.omegas[1 - root]
    kind, block = ("torus" if omega else "hopf") if other_omega else "branch-point", get_block_label(mode, other_mode)
    # If the state forces the steady mode, the bifurcation is imperfect: it deforms smoothly into the mixed state.
    if not (other_omega or block or (omega and other_mode // mode % 2)):
        return []
    critical = complex(np.exp(2j * np.pi * other_omega / omega) if omega else 1j * other_omega)
    is_stable = form.unstable == 0 and form.cubic[root][root].real < 0
    # The two signs of a pattern differ for the perturbations of twice its wavelength.
    signs = (1, -1) if not omega and 2 * block == mode else (1,)
    return [CurveSeed(kind, state, block, critical, origin, is_stable, form, root, sign) for sign in signs]

"""Where a curve stops bounding a stable state, another takes over. Its start is read from the state there."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hopfline.mapping.borders import Border, open_tips
from hopfline.results.branch import CurveTermination
from hopfline.results.seeds import CurveSeed
from hopfline.results.state import State

# A root or multiplier is real if its imaginary part is below this share of its size.
_REAL = 1e-5
_RESONANCES: dict[str, complex] = {CurveTermination.RESONANCE_ONE: 1, CurveTermination.RESONANCE_TWO: -1}


def corner_starts(borders: Sequence[Border], is_untried: Callable[[CurveSeed], bool]) -> Iterator[CurveSeed]:
    """Guesses for the curves that the borders do not yet meet. Each keeps the origin of the curve that it leaves."""
    for symmetry in dict.fromkeys(border.symmetry for border in borders):
        for border, side in open_tips([border for border in borders if border.symmetry == symmetry]):
            curve, vertex = border.curve, border.tips[side]
            if not (border.is_own and curve.states):
                continue
            state = curve.states[vertex]
            if state.unstable:
                found = _newly_unstable(state, curve.block, complex(curve.critical[vertex]))
            elif vertex in (0, len(curve.x) - 1) and curve.ends[side] in _RESONANCES:
                found = curve.block, _RESONANCES[curve.ends[side]]
            else:
                found = None
            if found is not None:
                starts = (CurveSeed(kind, state, *found, curve.origin, True) for kind in _kinds(state, *found))
                yield from itertools.islice(filter(is_untried, starts), 1)


def _newly_unstable(state: State, own_block: int, own: complex) -> tuple[int, complex] | None:
    """The block and the value of the fastest root or multiplier that is not the curve's own."""
    others = []
    for block, values in state.block_spectra.items():
        upper = values[values.imag >= 0]
        if block == own_block and len(upper):
            upper = np.delete(upper, np.abs(upper - complex(own.real, abs(own.imag))).argmin())
        others += [(block, complex(value)) for value in upper]
    return max(others, key=lambda pair: abs(pair[1]) if state.period else pair[1].real, default=None)


def _kinds(state: State, block: int, critical: complex) -> list[str]:
    """The kinds of curve that can have that root or multiplier, the likelier first."""
    if abs(critical.imag) > _REAL * abs(critical):
        return ["torus" if state.period else "hopf"]
    if state.period and critical.real < 0:
        return ["period-doubling"]
    return ["branch-point"] if block else ["fold", "branch-point"]

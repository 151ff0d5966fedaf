"""Integrate a stored normal form to predict a run.

All values are for the parameter offset at which the growth rates have norm 1. At s times that offset, radii scale by
sqrt(s) and times by 1 / s.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.unfolding import PredictedState, compute_root_changes
from hopfline.numerics.arrays import Complexes, Floats

# Duration of a forecast that converges or departs.
_MAX_DURATION = 15.0
# A run has converged when this fraction of its initial distance from the state remains.
_ARRIVAL_FRACTION = 0.05


@dataclass(frozen=True)
class Forecast:
    """The predicted radii `path[time, root]` of a run.

    By `kind`, it converges to `target`, exceeds `max_radii`, stays among unstable states, or runs briefly at the
    critical point itself.
    """

    kind: Literal["converges", "departs", "bounded", "critical"]
    target: PredictedState | None
    times: Floats
    path: Floats
    max_radii: Floats
    arrives: bool = False

    def rescale(self, rate: float) -> "Forecast":
        """Return the forecast at `rate` times the offset."""
        return replace(self, times=self.times / rate, path=rate**0.5 * self.path, max_radii=rate**0.5 * self.max_radii)

    def interpolate_radii(self, time: float) -> Floats:
        return np.array([np.interp(time, self.times, column) for column in self.path.T])


def _compute_natural_radii(form: NormalForm) -> Floats:
    """Return the radius at which each root's cubic terms change a growth rate by 1."""
    return 1 / np.sqrt(np.abs(np.real(form.cubic)).max(axis=0))


def predict_convergence(form: NormalForm, direction: dict[str, float], target: PredictedState) -> Forecast:
    """Predict a run to the stable state `target`, from as far away as its basin allows."""
    radii, natural = np.array(target.radii), _compute_natural_radii(form)
    changes, max_radii = compute_root_changes(form, direction), 2.5 * np.maximum(natural, radii)
    for distance in 0.3 / 3.0 ** np.arange(5):
        initial_radii = np.where(radii > 0, (1 - distance) * radii, distance * natural * (0.3 if radii.any() else 2))
        times, path = _integrate_radii(form, changes, initial_radii, max_radii, _MAX_DURATION)
        remaining = (np.abs(path - radii) / np.abs(initial_radii - radii)).max(axis=1)
        if remaining[-1] < 1:
            break
    end = min(len(times), 2 + np.flatnonzero(remaining > _ARRIVAL_FRACTION)[-1])
    arrives = bool(remaining[end - 1] <= _ARRIVAL_FRACTION)
    return Forecast("converges", target, times[:end], path[:end], max_radii, arrives)


def predict_departure(form: NormalForm, direction: dict[str, float], fraction: float) -> Forecast:
    """Predict a run from `fraction` of the natural radii, where no small state should attract it."""
    natural, changes = _compute_natural_radii(form), compute_root_changes(form, direction)
    max_radii = 2 * max(1.0, fraction) * natural
    times, path = _integrate_radii(form, changes, fraction * natural, max_radii, _MAX_DURATION)
    if (path[-1] > max_radii).any():
        return Forecast("departs", None, times, path, max_radii)
    times, path = _integrate_radii(form, changes, fraction * natural, max_radii, until=4.0)
    return Forecast("bounded", None, times, path, max_radii)


def predict_single_root(form: NormalForm, root: int) -> Forecast:
    """Predict a run at the critical point with only `root` excited, which measures a column of `cubic`."""
    natural = _compute_natural_radii(form)
    initial_radii = natural * np.where(np.arange(len(natural)) == root, 1, 0.05)
    times, path = _integrate_radii(form, np.zeros(len(natural)), initial_radii, 2 * natural, until=0.2)
    return Forecast("critical", None, times, path, 2 * natural)


def _integrate_radii(
    form: NormalForm, changes: Complexes, initial_radii: Floats, max_radii: Floats, until: float
) -> tuple[Floats, Floats]:
    """Apply the midpoint rule to the logarithms of the radii, with steps that change them by at most 2%."""
    growth, cubic = changes.real, np.real(form.cubic)
    times, path = [0.0], [initial_radii]
    while times[-1] < until and (path[-1] <= max_radii).all():
        radii = path[-1]
        slopes = growth + cubic @ radii**2
        step = min(until / 10, 0.02 / max(1.0, np.abs(slopes).max()))
        path.append(radii * np.exp(step * (growth + cubic @ (radii**2 * np.exp(step * slopes)))))
        times.append(times[-1] + step)
    return np.array(times), np.array(path)

"""The data from which branches and curves of patterns and orbits are started."""

from dataclasses import dataclass
from typing import NamedTuple

from hopfline.normal_forms.form import NormalForm
from hopfline.numerics.arrays import Floats
from hopfline.results.state import State
from hopfline.space.labels import Mode


class Onset(NamedTuple):
    """A Hopf or Turing point of an equilibrium, called `id`. A Turing point has `omega` 0.

    `equilibrium` includes hidden species. `unstable` counts the other roots with positive real part. `criticality` is
    the case of its normal form, if that is known. `twins` are the further modes that cross with it on a rectangle.
    """

    id: str
    value: float
    equilibrium: Floats
    mode: Mode
    omega: float
    on_boundary: bool
    unstable: int
    criticality: str | None = None
    twins: tuple[Mode, ...] = ()


@dataclass(frozen=True, eq=False)
class CurveSeed:
    """A `state` at which the root or multiplier `critical` of `block` is neutral. Its `at` names both axes.

    `origin` is the id of the point that it comes from, and `on_boundary` says that the curve bounds a stable state
    there. With a `form`, the state has no amplitude yet, and grows from the critical root number `root` of that form,
    times `sign`; or from both of its roots, if `is_mixed`.
    """

    kind: str
    state: State
    block: int
    critical: complex
    origin: str
    on_boundary: bool
    form: NormalForm | None = None
    root: int = 0
    sign: int = 1
    is_mixed: bool = False

    @property
    def at(self) -> dict[str, float]:
        return self.state.at

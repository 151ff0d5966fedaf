"""`Region`: a part of the window, and the states in it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from hopfline.numerics.arrays import Floats
from hopfline.results.formatting import NO_EQUILIBRIUM, describe_roots, serialize_attributes
from hopfline.results.state import State
from hopfline.space.labels import Mode, format_mode_counts
from hopfline.space.profile import Profile


@dataclass(frozen=True, eq=False, kw_only=True)
class Region:
    """A part of the window in which the `states`, given at `sample`, keep their number and their stability.

    `status`, `unstable` and `equilibrium` describe the primary state, which comes first unless `status` is
    "no-equilibrium". A zone is a region whose states are stable patterns or orbits of one symmetry.
    """

    id: str
    sample: dict[str, float]
    states: tuple[State, ...] = field(repr=False)
    status: str = "counted"
    # The number of unstable roots by mode: {} if it is stable, and None unless `status` is "counted".
    unstable: dict[Mode, int] | None = field(default_factory=dict)
    # In two parameters, rings of (x, y): the outer one anticlockwise, then any holes clockwise.
    outline: tuple[Floats, ...] = field(default=(), repr=False)
    # In one parameter, the limits, and the first and last vertex on the branch. Beyond a fold, such regions overlap.
    low: float = field(default=math.nan, repr=False)
    high: float = field(default=math.nan, repr=False)
    vertex_range: tuple[int, int] = field(default=(0, 0), repr=False)
    # A zone's states at several parameter points, and whether traced curves enclose it.
    samples: Sequence[tuple[State, ...]] = field(default=(), repr=False)
    is_closed: bool = field(default=True, repr=False)

    @property
    def region(self) -> "Region":
        """The manual reads the counts of a scan's interval as `interval.region`."""
        return self

    @property
    def primary_state(self) -> State | None:
        return self.states[0] if self.states and self.status != NO_EQUILIBRIUM else None

    @property
    def equilibrium(self) -> dict[str, float] | None:
        return self.states[0].equilibrium if self.primary_state else None

    @property
    def profile(self) -> Profile | None:
        return self.states[0].profile if self.primary_state else None

    @property
    def stable_states(self) -> int:
        return sum(state.unstable == 0 for state in self.states)

    @property
    def stable(self) -> bool:
        return self.unstable == {}

    @property
    def summary(self) -> str:
        return describe_roots(self.status, self.unstable, self.profile is None)

    @property
    def full_summary(self) -> str:
        """`summary`, with the other equilibria if there are any."""
        if len(self.states) <= (self.primary_state is not None):
            return self.summary
        return f"{self.summary}; {self.stable_states} of {len(self.states)} equilibria stable"

    def to_dict(self) -> dict[str, Any]:
        document = serialize_attributes(self, "id sample status stable equilibrium")
        document["unstable"] = None if self.unstable is None else format_mode_counts(self.unstable)
        return document | self.profile.to_json_entries() if self.profile else document


def build_region(
    region_id: str, sample: dict[str, float], primary: State | None, others: Iterable[State] = (), **extent: Any
) -> Region:
    """Build a region whose states are `primary`, if it exists, and then `others` by their unstable count."""
    states = sorted(filter(is_defined_state, others), key=lambda state: (state.unstable is None, state.unstable))
    if primary is None or not is_defined_state(primary):
        return Region(id=region_id, sample=sample, states=tuple(states), status=NO_EQUILIBRIUM, unstable=None, **extent)
    return Region(
        id=region_id, sample=sample, states=(primary, *states), status=primary.status, unstable=primary.roots, **extent
    )


def build_zone(zone_id: str, outline: tuple[Floats, ...], samples: list[tuple[State, ...]], is_closed: bool) -> Region:
    states = samples[0]
    return Region(id=zone_id, sample=states[0].at, states=states, outline=outline, samples=samples, is_closed=is_closed)


def is_defined_state(state: State) -> bool:
    return state.status != NO_EQUILIBRIUM

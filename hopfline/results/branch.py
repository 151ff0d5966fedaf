"""`Branch`: states along a path in parameter space, stored as columns."""

import itertools
import math
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from hopfline.continuation.termination import Termination
from hopfline.numerics.arrays import Bools, Complexes, Floats, Ints
from hopfline.results.point import BifurcationPoint
from hopfline.results.region import Region
from hopfline.results.state import State
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic
from hopfline.space.labels import Mode

PRIMARY_SHEET = "S1"
# The kinds of curve on which the period of an orbit is infinite.
CONNECTION_KINDS = ("homoclinic", "heteroclinic", "snic")
_build_empty_column = partial(np.empty, 0)


class CurveTermination(StrEnum):
    """The terminations that only curves of patterns and orbits have."""

    # The amplitude vanishes: a point of the equilibrium where two conditions hold.
    EQUILIBRIUM = "equilibrium-point"
    # The two multipliers of a torus curve meet at 1, or at -1.
    RESONANCE_ONE = "resonance-1:1"
    RESONANCE_TWO = "resonance-1:2"
    # The branches cross only here, since no symmetry or absent species keeps the bifurcation perfect.
    IMPERFECT = "imperfect"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Branch(Diagnosed):
    """States of the kind `state` along one parameter, or with a `condition` such as "hopf", a curve in two.

    A column has a row for each vertex unless its comment says otherwise. One that does not apply is empty.
    """

    id: str = ""
    state: str = "equilibrium"
    condition: str | None = None
    # The strongest mode of the states. On a curve of equilibria, the critical mode.
    mode: Mode
    # The reasons for termination at the first and the last vertex.
    ends: tuple[str, str]
    # The vertex and id of each bifurcation point, and on a curve of equilibria also of each end.
    nodes: tuple[tuple[int, str], ...] = ()
    # The id of the point or section that it starts from. Branches that start from an equilibrium are of generation 1.
    parent: str | None = None
    generation: int = 0
    # The visible species, which name the first columns of `ranges` and `equilibrium`.
    species: tuple[str, ...] = ()
    x: Floats = field(default_factory=_build_empty_column)
    y: Floats = field(default_factory=_build_empty_column)
    # (vertices, species, 2): the minimum and maximum over space and time.
    ranges: Floats = field(default_factory=_build_empty_column)
    # By segment, the number of unstable roots or multipliers besides the critical ones, or None if it is unknown.
    unstable_counts: list[int | None] = field(default_factory=list)
    # By segment of a curve, whether the state is stable on one side.
    on_boundary: Bools = field(default_factory=_build_empty_column)

    # Equilibria: the state vectors, and along one parameter the regions between the bifurcation points.
    equilibrium: Floats = field(default_factory=_build_empty_column)
    intervals: list[Region] = field(default_factory=list)

    # Curves of equilibria. `type` is set in a plane of two delays, and `wavenumber` on any domain but an interval.
    sheet: str = PRIMARY_SHEET
    multiplicity: int = 1
    type: str | None = None
    omega: Floats = field(default_factory=_build_empty_column)
    wavenumber: Floats | None = None
    # The eigenvector, and the normal form's coefficients. `linear` has a column for each axis.
    vector: Complexes = field(default_factory=_build_empty_column)
    linear: Complexes = field(default_factory=_build_empty_column)
    cubic: Complexes = field(default_factory=_build_empty_column)
    # By segment, the unstable roots on the left less those on the right; 0 on a steady curve of a moving equilibrium.
    jump: Ints = field(default_factory=_build_empty_column)

    # Patterns and orbits. A state at a bifurcation point omits the critical roots from its count.
    states: list[State] = field(default_factory=list)
    periods: Floats = field(default_factory=_build_empty_column)

    # Curves of patterns and orbits: the root or multiplier `critical` belongs to the block of lowest mode `block`.
    # On a curve of connecting orbits, `critical` is the saddle quantity.
    block: Mode = 0
    critical: Complexes = field(default_factory=_build_empty_column)
    # (vertices, species): the spatial means of the equilibrium that a connecting orbit leaves.
    saddle_means: Floats | None = None
    cost: float = 0.0
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.condition and self.state != "equilibrium":
            object.__setattr__(self, "on_boundary", np.array([count == 0 for count in self.unstable_counts], bool))

    def __repr__(self) -> str:
        noun = "curve" if self.condition else "branch"
        return f"<{self.kind} {noun} {self.id}, mode {self.mode}, {len(self.x)} vertices>"

    def with_states(self, states: list[State]) -> "Branch":
        """Return a copy whose vertices are `states`."""
        coordinates = np.array([[state.at[name] for name in states[-1].at] for state in states]).T
        axes: dict[str, Any] = dict(zip("xy", coordinates, strict=False))
        periods = np.array([state.period or math.nan for state in states])
        return replace(self, states=states, periods=periods, ranges=np.array([s.ranges for s in states]), **axes)

    @property
    def kind(self) -> str:
        return self.condition or self.state

    @property
    def origin(self) -> str:
        return self.parent or ""

    @property
    def values(self) -> Floats:
        return self.x

    @property
    def vertices(self) -> Floats:
        return np.column_stack([self.x, self.y])

    @property
    def period(self) -> Any:
        """The period at each vertex. Without orbits it is None on a curve, and nan on a branch."""
        if self.state == "orbit":
            return self.periods
        return None if self.condition else np.full(len(self.x), math.nan)

    @property
    def range(self) -> dict[str, Floats]:
        return self.split_by_species(self.ranges)

    @property
    def saddle(self) -> dict[str, Floats] | None:
        """On a curve of connecting orbits, each species at the equilibrium that the orbit leaves."""
        return None if self.saddle_means is None else self.split_by_species(self.saddle_means)

    @cached_property
    def mean(self) -> dict[str, Floats]:
        """The mean of each species over space and time."""
        means = np.array([state.compute_means() for state in self.states]) if self.states else self.equilibrium
        return self.split_by_species(means)

    @property
    def unstable(self) -> list[int | None]:
        """The unstable count from each vertex to the next. The last entry repeats the one before."""
        last = self.unstable_counts[-1:] or [state.unstable for state in self.states] or [None]
        return self.unstable_counts + last

    @property
    def stable(self) -> list[tuple[float, float]]:
        """The limits of the `intervals` on which an equilibrium is stable."""
        return [(interval.low, interval.high) for interval in self.intervals if interval.stable]

    @property
    def joins(self) -> tuple[str | None, str | None]:
        """The ids of the points at the first and the last vertex, if any."""
        node_ids = dict(self.nodes)
        return node_ids.get(0), node_ids.get(len(self.x) - 1)

    @property
    def bounding_vertices(self) -> Bools:
        """For each vertex, whether it ends a segment that is `on_boundary`."""
        return np.convolve(self.on_boundary, [1, 1]) > 0

    @property
    def subcritical(self) -> Bools:
        """For each segment of a Hopf or Turing curve, whether the cubic coefficient has a positive real part."""
        signs = np.sign(np.nan_to_num(self.cubic.real))
        return (signs[:-1] + signs[1:] > 0) & (self.kind != "steady")

    @property
    def crossing_direction(self) -> Ints:
        """For each vertex and axis: +1 if the root moves right as that parameter grows, -1 if left, else 0."""
        return np.sign(np.nan_to_num(self.linear.real)).astype(int)

    def split_by_species(self, column: Floats) -> dict[str, Floats]:
        return {name: column[:, index] for index, name in enumerate(self.species)}

    def list_graph_nodes(self) -> list[tuple[int, str]]:
        """Return the vertex and id of each end, point and change of the unstable count. An id may be such as B2:40."""
        if self.condition:
            return list(self.nodes)
        counts, last = self.unstable_counts, len(self.x) - 1
        changes = [vertex for vertex in range(1, last) if counts[vertex] != counts[vertex - 1]]
        node_ids = {vertex: f"{self.id}:{vertex}" for vertex in (0, *changes, last)}
        if self.ends[1] == Termination.CLOSED:
            node_ids[last] = self.joins[0] or node_ids[0]
        return sorted((node_ids | dict(self.nodes)).items())

    def split_segments(self) -> list["StabilitySegment"]:
        vertices = [vertex for vertex, _ in self.list_graph_nodes()]
        return [StabilitySegment(self, first, last) for first, last in itertools.pairwise(vertices)]


class StabilitySegment(NamedTuple):
    """The part of a branch between two vertices, with no bifurcation point inside and a constant unstable count."""

    branch: Branch
    first: int
    last: int

    @property
    def rows(self) -> slice:
        return slice(self.first, self.last + 1)

    @property
    def x(self) -> Floats:
        return self.branch.x[self.rows]

    @property
    def unstable(self) -> int | None:
        return self.branch.unstable_counts[self.first]


@dataclass(frozen=True, eq=False)
class Exploration(Diagnosed):
    """The branches of patterns and orbits along one parameter, and their points."""

    branches: list[Branch] = field(default_factory=list)
    points: list[BifurcationPoint] = field(default_factory=list)
    # By point id, why no branch was continued from it: "depth", "budget", "failed", or "shape" (of the domain).
    unfollowed: dict[str, str] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)

"""The defining systems of bifurcation curves and points, and their coordinates.

A point is (x, y, w1, w2, mu, spare, z...): the position in the unit square, two frequencies, an unfolding parameter, a
dummy coordinate, and the equilibrium. Frequencies and states are transformed by asinh, so that a step is a relative
change in any units.

The fields of a `CriticalRoot` or a `BifurcationProblem` are scalars, or arrays with one row per problem.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hopfline.numerics.arrays import Rows, select_rows
from hopfline.steady_states.species_sets import ALL_SPECIES, NO_SPECIES

X, Y, W1, W2, MU, SPARE, Z = range(7)
# A value is its scale times sinh(ASINH_SCALE * coordinate).
ASINH_SCALE = 4.0
# A Hopf curve ends here. Its equations are even in w, so the Bogdanov-Takens point is off by the square of this.
MIN_W = 1e-7

# The kinds of critical root. A corner of abs, min or max stands in for one: CORNER plus the number of its switch.
NO_ROOT, ZERO, HOPF, CORNER = range(4)


class CriticalRoot(NamedTuple):
    """A root on the imaginary axis. `uniform` is whether its mode is constant in space."""

    kind: Any = NO_ROOT
    mode: Any = 0
    uniform: Any = False
    multiplicity: Any = 1

    @property
    def exists(self) -> Any:
        return self.kind != NO_ROOT

    @property
    def is_zero(self) -> Any:
        return self.kind == ZERO

    @property
    def is_hopf(self) -> Any:
        return self.kind == HOPF

    @property
    def is_corner(self) -> Any:
        return self.kind >= CORNER

    @property
    def is_steady(self) -> Any:
        """Whether the equilibrium itself can fold or branch at this root."""
        return self.is_zero & self.uniform

    @property
    def is_repeated(self) -> Any:
        return self.multiplicity > 1

    @property
    def root_count(self) -> Any:
        """1 for a zero root, 2 for a conjugate pair."""
        return self.is_zero + 2 * self.is_hopf

    @property
    def crossing_count(self) -> Any:
        """The number of roots that cross the imaginary axis, with multiplicity."""
        return self.root_count * self.multiplicity

    @property
    def name(self) -> str:
        if self.is_corner:
            return "corner"
        return "hopf" if self.is_hopf else "steady" if self.uniform else "turing"

    def take(self, rows: Rows) -> "CriticalRoot":
        return select_rows(self, rows)

    def has_same_type(self, other: "CriticalRoot") -> Any:
        return (self.kind == other.kind) & (self.mode == other.mode)


class BifurcationProblem(NamedTuple):
    """det Delta = 0 for each root, and F = 0 for each species whose bit in `fixed` is not set.

    A fixed species is absent, or independent of the axes. With `branching` the equilibrium is a transcritical or
    pitchfork point, where these equations are singular. Moore's system F + mu b = 0, psi . dF/dp = 0 regularises them.
    """

    first: CriticalRoot = CriticalRoot()
    second: CriticalRoot = CriticalRoot()
    branching: Any = False
    fixed: Any = NO_SPECIES

    @property
    def roots(self) -> tuple[CriticalRoot, CriticalRoot]:
        return self.first, self.second

    @property
    def has_free_species(self) -> Any:
        """Whether the equilibrium depends on the axes."""
        return self.fixed != ALL_SPECIES

    def to_columns(self) -> tuple[Any, ...]:
        return *self.first, *self.second, self.branching, self.fixed

    def broadcast(self, count: int) -> "BifurcationProblem":
        """Return a new table of `count` rows, with scalar fields repeated."""
        pairs = zip(self.to_columns(), BifurcationProblem().to_columns(), strict=True)
        return _build_from_columns([np.full(count, column, type(default)) for column, default in pairs])

    def take(self, rows: Rows) -> "BifurcationProblem":
        return select_rows(self, rows)

    def get_row(self, index: int) -> "BifurcationProblem":
        return _build_from_columns([column[index].item() for column in self.to_columns()])

    def list_rows(self) -> list["BifurcationProblem"]:
        return list(map(_build_from_columns, zip(*(column.tolist() for column in self.to_columns()), strict=True)))


def stack_problems(problems: Sequence[BifurcationProblem]) -> BifurcationProblem:
    columns = np.array([problem.to_columns() for problem in problems], dtype=np.int64)
    return _build_from_columns(columns.reshape(-1, len(BifurcationProblem().to_columns())).T).broadcast(len(problems))


def _build_from_columns(columns: Any) -> BifurcationProblem:
    width = len(CriticalRoot._fields)
    first, second = CriticalRoot(*columns[:width]), CriticalRoot(*columns[width : 2 * width])
    return BifurcationProblem(first, second, *columns[2 * width :])

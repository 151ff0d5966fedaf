"""`State`: an equilibrium, a pattern or an orbit at one parameter point."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from string import ascii_lowercase
from typing import Any

import numpy as np

from hopfline.model.model import Model
from hopfline.numerics.arrays import Complexes, Floats
from hopfline.numerics.mesh import Mesh
from hopfline.results.formatting import serialize_attributes, to_json
from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import InputError
from hopfline.space.bases.basis import CONSTANT_BASIS, Basis
from hopfline.space.bases.mapped import build_legendre_basis
from hopfline.space.labels import Mode, format_mode_counts
from hopfline.space.profile import Profile
from hopfline.space.state_vectors import flatten_coefficients, unflatten_states


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class State(FigureDisplayMixin):
    """An "equilibrium", a "pattern" or an "orbit" at the values `at` of the axes."""

    kind: str
    at: dict[str, float]
    # (phases of `mesh`, species, functions of `basis`), hidden species included. A steady state has one phase.
    coefficients: Floats
    basis: Basis
    # (species, 2): the minimum and maximum over space and time.
    ranges: Floats
    # The number of unstable roots or multipliers. None unless `status` is "counted".
    unstable: int | None
    status: str = "counted"
    # The strongest mode. Only multiples of the mode `cell` occur.
    mode: Mode = 0
    cell: Mode = 0
    period: float | None = None
    mesh: Mesh | None = None
    # The rightmost roots or the largest nontrivial multipliers, by the lowest mode of their block.
    block_spectra: dict[Mode, Complexes] = field(default_factory=dict)
    # The distance of the trivial multiplier from 1, or the error of a root.
    accuracy: float = math.nan
    # On the line and the plane, that of block 1: the wave that is nearest to growing.
    wavenumber: float | None = None
    # Distinguish the rounding error of an absent species from a value. Files do not store them.
    species_scales: Floats | float = 0.0
    # An equilibrium's unstable roots by mode, and its profile if it is nonuniform.
    roots: dict[Mode, int] | None = None
    steady_profile: Profile | None = None
    # The id of its branch, sheet or zone. `id` adds a letter if several patterns or orbits there share `at`.
    branch: str = ""
    id: str = ""
    # The model of the result. The states inside a solver have none.
    model: Model | None = None

    def __repr__(self) -> str:
        values = f", {self.equilibrium or self.range}" if self.model else ""
        return f"<mode-{self.mode} {self.kind} at {self.at}{values}, unstable: {self.unstable}>"

    def _repr_png_(self) -> Any:
        return super()._repr_png_() if self.id or self.steady_profile else None

    @property
    def stable(self) -> bool | None:
        return None if self.unstable is None else self.unstable == 0

    @property
    def state_vector(self) -> Floats:
        return flatten_coefficients(self.coefficients[0])

    @property
    def equilibrium(self) -> dict[str, float] | None:
        """An equilibrium's values, hidden species included. For a `profile` they are the means."""
        if self.kind != "equilibrium":
            return None
        return dict(zip(self.get_model().species, self.coefficients[0, :, 0].tolist(), strict=True))

    @property
    def profile(self) -> Profile | None:
        # None would make `simulate(initial=state.profile)` start from the default initial condition.
        if self.kind != "equilibrium":
            raise AttributeError(f"A state of kind {self.kind!r} has no profile. Use the state itself, or `values`.")
        return self.steady_profile

    @property
    def range(self) -> dict[str, tuple[float, float]]:
        return dict(zip(get_visible_species(self.get_model()), map(tuple, self.ranges.tolist()), strict=False))

    @property
    def spectrum(self) -> Complexes:
        """An orbit's nontrivial multipliers, largest first, or a pattern's roots, rightmost first."""
        eigenvalues = np.concatenate([np.empty(0, complex), *self.block_spectra.values()])
        return eigenvalues[np.argsort(-(np.abs(eigenvalues) if self.period else eigenvalues.real), kind="stable")]

    def get_model(self) -> Model:
        assert self.model is not None, "only the states of a result have a model"
        return self.model

    def compute_means(self) -> Floats:
        """Return the mean of each species over space and time."""
        spatial_means = self.basis.to_nested_series(self.coefficients)[..., 0]
        return spatial_means[0] if self.mesh is None else self.mesh.weights @ spatial_means

    def coefficients_at(self, phases: Floats) -> Floats:
        """Return (phases, species, functions) at `phases`, which are fractions of the period."""
        if self.mesh is None:
            return np.repeat(self.coefficients, len(phases), axis=0)
        return self.mesh.sample(self.coefficients, np.asarray(phases, dtype=float))

    def evaluate(self, phases: Floats, x: Floats) -> Floats:
        """Return (phases, species, x) anywhere in the whole domain. On a rectangle a position is x + iy."""
        return self.basis.evaluate(self.coefficients_at(phases), np.asarray(x) if self.cell else np.zeros(len(x)))

    def values(self, species: str, times: Any = 0.0, x: Any = 0.0, y: Any = None) -> Any:
        """Evaluate `species` at `times` (rows) and positions `x` (columns). With `y`, the result has a third axis."""
        names = self.get_model().species
        if species not in names:
            raise InputError(f"There is no species {species!r}. Choose from: {', '.join(self.range)}.")
        phases = np.atleast_1d(times) / (self.period or 1.0)
        positions = np.atleast_1d(x) if y is None else np.add.outer(np.atleast_1d(x), 1j * np.atleast_1d(y))
        return self.evaluate(phases, positions.ravel())[:, names.index(species)].reshape(-1, *positions.shape)

    def to_dict(self) -> dict[str, Any]:
        document = serialize_attributes(self, "kind stable unstable mode period branch status range")
        document["roots"] = None if self.roots is None else format_mode_counts(self.roots)
        if self.kind != "equilibrium":
            document |= serialize_attributes(self, "id accuracy")
            document["multipliers" if self.period else "rightmost_roots"] = to_json(self.spectrum)
        return document | self.steady_profile.to_json_entries() if self.steady_profile else document


def build_equilibrium_state(
    model: Model,
    at: dict[str, float],
    state_vector: Sequence[float] | Floats,
    branch: str = "",
    status: str = "unknown",
    roots: dict[Mode, int] | None = None,
) -> State:
    coefficients = unflatten_states(np.array(state_vector, dtype=float), len(model.species))
    size = coefficients.shape[-1]
    is_nonuniform = size > 1 and np.isfinite(coefficients).all()
    profile = Profile.from_state(model.with_parameters(at), np.array(state_vector)) if is_nonuniform else None
    return State(
        kind="equilibrium",
        at=at,
        coefficients=coefficients[None],
        basis=build_legendre_basis(size, profile.length, profile.coordinate_map) if profile else CONSTANT_BASIS,
        ranges=np.array(list(profile.range.values())) if profile else coefficients[:, :1].repeat(2, axis=1),
        unstable=None if roots is None else sum(roots.values()),
        status=status,
        cell=int(profile is not None),
        roots=roots,
        steady_profile=profile,
        branch=branch,
        model=model,
    )


def get_visible_species(model: Model) -> tuple[str, ...]:
    return model.species[: model.visible_count]


def label_states(model: Model, branch: str, states: Sequence[State]) -> list[State]:
    """Return the patterns or orbits that `branch` has at one parameter point, with their ids and `model`."""
    return [
        replace(state, id=name, branch=branch, model=model, status="unknown" if state.unstable is None else "counted")
        for name, state in zip(_disambiguate_ids([branch] * len(states)), states, strict=True)
    ]


def index_states_by_id(states: Sequence[State]) -> dict[str, State]:
    """Index the states of one parameter point by id. The id of an equilibrium is that of its branch or sheet."""
    return dict(zip(_disambiguate_ids([state.id or state.branch for state in states]), states, strict=True))


def _disambiguate_ids(names: Sequence[str]) -> list[str]:
    """Append a letter to each name that occurs more than once."""
    suffixes = [_format_letter_suffix(names[:index].count(name)) for index, name in enumerate(names)]
    return [name + suffix * (names.count(name) > 1) for name, suffix in zip(names, suffixes, strict=True)]


def _format_letter_suffix(index: int) -> str:
    """Return a, b, ..., z, aa, ab, ... for `index` 0, 1, ..."""
    quotient, remainder = divmod(index, len(ascii_lowercase))
    return (_format_letter_suffix(quotient - 1) if quotient else "") + ascii_lowercase[remainder]

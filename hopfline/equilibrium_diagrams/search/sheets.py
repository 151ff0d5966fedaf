"""The equilibria over a window of two parameters. A sheet is a connected surface of them.

Equilibria are continued between the sites of a lattice, around folds, until no site gains one. Where a sheet folds over
itself, a site has several layers. Any other position is reached by continuation from the sites.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from hopfline.continuation.window import build_product_grid
from hopfline.equilibrium_curves.tracker import Equilibria, EquilibriumTracker
from hopfline.equilibrium_diagrams.search.lattice import build_jittered_ticks, list_neighbour_pairs
from hopfline.numerics.arrays import Bools, Floats, Ints, Rows, concatenate_tables, find_equal_pairs, select_rows
from hopfline.steady_states.species_sets import ALL_SPECIES

# Bounds the layers with the same fixed species at one site.
MAX_LAYERS = 32
# Sites next to the end or fold of a layer are also used as origins, within this many cells.
_RIM_RADIUS = 1.6
# Only this many of them are used, the nearest.
_MAX_RIM_SITES = 5
# Natural-parameter continuation stops within this distance of a fold or a branch point.
_BORDER_DISTANCE = 3e-6
# Its state is then within this relative distance of the state at that point.
_BORDER_STATE_TOLERANCE = 3e-3
# The same on a branch as steep as a tenth root.
_STEEP_BORDER_STATE_TOLERANCE = 0.7
# The site index of a constant equilibrium.
_ALL_SITES = -1


class Layers(NamedTuple):
    """Equilibria, each with the row of its position and the row of `Sheets.known` that it was continued from.

    `is_direct` means that no fold lies between the two.
    """

    rows: Ints
    equilibria: Equilibria
    sources: Ints
    is_direct: Bools

    def take(self, rows: Rows) -> "Layers":
        return select_rows(self, rows)


class Sheets:
    """The `known` equilibria lie at `sites`, the chosen one first. Constant ones are valid everywhere.

    `stops` are where continuation ended or folded. `is_truncated` means that a site exceeded MAX_LAYERS.
    """

    def __init__(self, tracker: EquilibriumTracker) -> None:
        self.tracker, self.is_truncated = tracker, False
        self.known = self.stops = Equilibria(np.empty((0, 2)), np.empty((0, len(tracker.scale))), np.empty(0, int))
        self._tick_count = nodes = tracker.solver.sampling.site_count
        self._cell_width = 1 / (nodes - 1)
        self._ticks = [build_jittered_ticks(nodes, axis) for axis in range(2)]
        self.sites = build_product_grid(self._ticks)
        pairs = list_neighbour_pairs(nodes, nodes)
        # Directed pairs of sites; and (row, row, fold count) for each pair of connected known equilibria.
        self._edges, self._joins = np.vstack([pairs, pairs[:, ::-1]]), np.empty((0, 3), int)
        self._site_indices, self._on_rim = np.empty(0, int), np.empty(0, bool)

    @property
    def has_free_species(self) -> bool:
        return bool((self.known.fixed != ALL_SPECIES).any())

    @property
    def is_layered(self) -> bool:
        """Whether some position has more than one equilibrium."""
        sites, counts = np.unique(self._site_indices, return_counts=True)
        return bool(counts.max() > 1 or (len(sites) > 1 and sites[0] == _ALL_SITES))

    def add_seeds(self, seeds: Equilibria) -> None:
        """Add the sheets through `seeds` that are not known."""
        seeds = seeds.take(self.find_sources(seeds) < 0)
        before, constant = self.known.size, seeds.fixed == ALL_SPECIES
        sites = np.append(self._add_sites(seeds.positions[~constant], ring=2), np.full(constant.sum(), _ALL_SITES))
        self._register(sites, concatenate_tables(seeds.take(~constant), seeds.take(constant)))
        self._propagate(before)

    def extend_sites(self, positions: Floats, pairs: Ints, reference_states: Floats, tolerance: float) -> Layers:
        """Add `positions`, connected in `pairs`, as sites for the layers within `tolerance` of `reference_states`.

        This reaches parts of a sheet that are narrower than the lattice spacing. Return those layers.
        """
        layers, before = self.find_layers(positions, thorough=True), self.known.size
        layers = layers.take(self.tracker.are_close(layers.equilibria.states, reference_states[layers.rows], tolerance))
        moving = layers.take(layers.equilibria.fixed != ALL_SPECIES)
        sites = self._add_sites(positions, ring=1)
        self._edges = np.vstack([self._edges, sites[pairs], sites[pairs[:, ::-1]]])
        self._connect(moving.sources, self._register(sites[moving.rows], moving.equilibria), ~moving.is_direct)
        self._propagate(before)
        rows, sources = find_equal_pairs(sites, self._site_indices)
        entered = Layers(rows, self.known.take(sources), sources, np.ones(len(rows), dtype=bool))
        return concatenate_tables(entered, layers.take(layers.equilibria.fixed == ALL_SPECIES))

    def find_layers(self, positions: Floats, thorough: bool = False, fixed: Ints | None = None) -> Layers:
        """Return every layer at each position, in order of position, or only those with the `fixed` species.

        `thorough` also searches for folds that lie entirely inside a cell.
        """
        rows, sources = self._find_origins(positions)
        if fixed is not None:
            alike = self.known.fixed[sources] == fixed[rows]
            rows, sources = rows[alike], sources[alike]
        segments = self.tracker.continue_around_folds(self.known.take(sources), positions[rows])
        segments = segments.take(segments.has_arrived & segments.is_forward)
        layers = Layers(rows[segments.rows], segments.ends, sources[segments.rows], segments.fold_counts == 0)
        if not self.has_free_species:
            return layers
        layers = layers.take(np.lexsort((self._distances[layers.sources], ~layers.is_direct)))
        may_fold = np.isin(layers.rows, rows[self._on_rim[sources]]) | thorough
        retained = np.unique(self.tracker.find_first_duplicates(layers.rows, layers.equilibria))
        layers, near_folds = layers.take(retained), layers.take(retained[may_fold[retained]])
        parents, partners = self.tracker.add_fold_partners(near_folds.rows, near_folds.equilibria, self._cell_width)
        more = Layers(near_folds.rows[parents], partners, near_folds.sources[parents], np.zeros(partners.size, bool))
        layers = concatenate_tables(layers, more.take(slice(len(near_folds.rows), None)))
        return layers.take(np.argsort(layers.rows, kind="stable"))

    def find_sources(self, equilibria: Equilibria) -> Ints:
        """For each equilibrium, return the row of a known one on its sheet, or -1."""
        sources = np.full(equilibria.size, -1)
        if self.known.size and equilibria.size:
            layers = self.find_layers(equilibria.positions, fixed=equilibria.fixed)
            same = self.tracker.are_close(layers.equilibria.states, equilibria.states[layers.rows])
            sources[layers.rows[same]] = layers.sources[same]
        return sources

    def find_border_sources(self, limits: Equilibria, branching: Bools) -> Ints:
        """As `find_sources`, for equilibria at folds, branch points and corners, which continuation only approaches.

        The sheet may have species that vanish at the border. If two sheets meet there, the earlier is returned.
        """
        tracker, (rows, sources) = self.tracker, self._find_origins(limits.positions)
        fitting = np.flatnonzero(self.known.fixed[sources] & ~limits.fixed[rows] == 0)
        fitting = fitting[np.argsort(-self.numbers[sources[fitting]], kind="stable")]
        segments = tracker.continue_around_folds(self.known.take(sources[fitting]), limits.positions[rows[fitting]])
        segments = segments.take(np.argsort(segments.rows, kind="stable"))
        rows, sources, states = rows[fitting][segments.rows], sources[fitting][segments.rows], segments.ends.states
        steep = (branching[rows] | (segments.ends.fixed != limits.fixed[rows])) & ~segments.has_arrived
        steep &= tracker.are_close(states, limits.states[rows], _STEEP_BORDER_STATE_TOLERANCE)
        same = tracker.are_close(states, limits.states[rows], _BORDER_STATE_TOLERANCE) | steep
        same &= np.abs(segments.ends.positions - limits.positions[rows]).max(axis=1) < _BORDER_DISTANCE
        border_sources = np.full(limits.size, -1)
        border_sources[rows[same]] = sources[same]
        return border_sources

    @cached_property
    def numbers(self) -> Ints:
        """The sheet of each known equilibrium, numbered from 0 in the order in which they were found."""
        if not self.has_free_species:
            return np.arange(self.known.size)
        from scipy.sparse.csgraph import connected_components

        return connected_components(self._build_graph(self._joins), directed=False)[1]

    def rank_layers(self, layers: Layers, at_start: Bools) -> Floats:
        """Score each layer as a continuation of the chosen equilibrium; -inf if a fold lies between them.

        Around a cusp, two layers qualify. The one on the side of the initial position ranks higher, up to its own fold.
        In the region of the initial position, the nearest one ranks highest.
        """
        distances = np.where(layers.is_direct, self._distances[layers.sources], np.inf)
        reached = np.flatnonzero(np.isfinite(self._distances))
        reached = reached[np.lexsort((self._distances[reached], self._site_indices[reached]))]
        doubles = np.flatnonzero(np.diff(self._site_indices[reached]) == 0)
        if not len(doubles):
            return -distances
        nearest = doubles[np.hypot(*(self.known.positions[reached[doubles]] - self.known.positions[0]).T).argmin()]
        first, second = self.known.states[reached[[nearest, nearest + 1]]]
        direction = (first - second) / (self.tracker.scale + np.abs(first)) ** 2
        return np.where(np.isfinite(distances) & ~at_start, layers.equilibria.states @ direction, -distances)

    @cached_property
    def _distances(self) -> Floats:
        """The graph distance of each known equilibrium from the chosen one, along edges without a fold."""
        if not self.has_free_species:
            return np.where(np.arange(self.known.size) == 0, 0.0, np.inf)
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self._build_graph(self._joins[self._joins[:, 2] == 0]), directed=False, indices=0)

    def _build_graph(self, joins: Ints) -> Any:
        from scipy.sparse import csr_matrix

        first, second = np.divmod(np.unique(joins[:, :2] @ [self.known.size, 1]), self.known.size)
        lengths = np.linalg.norm(self.known.positions[first] - self.known.positions[second], axis=1) + _BORDER_DISTANCE
        return csr_matrix((lengths, (first, second)), shape=(self.known.size, self.known.size))

    def _find_surrounding_nodes(self, positions: Floats, ring: int) -> Ints:
        """For each position, return the nodes of a square that extends `ring` cells to each side."""
        corner = np.column_stack([np.searchsorted(self._ticks[axis], positions[:, axis]) for axis in range(2)]) - ring
        cells = corner[:, None] + np.indices((2 * ring, 2 * ring)).reshape(2, -1).T
        return np.clip(cells, 0, self._tick_count - 1) @ [self._tick_count, 1]

    def _find_origins(self, positions: Floats) -> tuple[Ints, Ints]:
        """Return pairs of a position's row and a known equilibrium that may continue to it."""
        sites = np.column_stack([np.full(len(positions), _ALL_SITES), self._find_surrounding_nodes(positions, 1)])
        rows, sources = find_equal_pairs(sites.ravel(), self._site_indices)
        rows, rim = rows // sites.shape[1], np.flatnonzero(self._on_rim)
        if len(rim):
            tree = shapely.STRtree(shapely.points(self.known.positions[rim]))
            near, tree_rows = tree.query(shapely.points(positions[:, :2]), "dwithin", _RIM_RADIUS * self._cell_width)
            near, tree_rows = self._select_nearest_sites(positions, near, rim[tree_rows])
            keys = np.unique(np.append(rows, near) * self.known.size + np.append(sources, tree_rows))
            rows, sources = np.divmod(keys, self.known.size)
        return rows, sources

    def _select_nearest_sites(self, positions: Floats, rows: Ints, sources: Ints) -> tuple[Ints, Ints]:
        """Keep the pairs (rows, sources) at the _MAX_RIM_SITES nearest sites of each sheet."""
        groups = rows * (self.numbers.max() + 1) + self.numbers[sources]
        order = np.lexsort((np.linalg.norm(self.known.positions[sources] - positions[rows, :2], axis=1), groups))
        ranks = np.cumsum(np.diff(self._site_indices[sources[order]], prepend=0) != 0)
        retained = order[ranks - ranks[np.searchsorted(groups[order], groups[order])] < _MAX_RIM_SITES]
        return rows[retained], sources[retained]

    def _add_sites(self, positions: Floats, ring: int) -> Ints:
        sites, nodes = len(self.sites) + np.arange(len(positions)), self._find_surrounding_nodes(positions, ring)
        self._edges = np.vstack([self._edges, np.column_stack([np.repeat(sites, nodes.shape[1]), nodes.ravel()])])
        self.sites = np.vstack([self.sites, positions[:, :2]])
        return sites

    def _propagate(self, first: int) -> None:
        """Continue the known equilibria from row `first` on, and all that they lead to, along every edge."""
        while first < self.known.size:
            origins, edges = find_equal_pairs(self._site_indices[first:], self._edges[:, 0])
            origins, targets, first = origins + first, self._edges[edges, 1], self.known.size
            segments = self.tracker.continue_around_folds(self.known.take(origins), self.sites[targets])
            self.stops = concatenate_tables(self.stops, segments.ends.take(~segments.has_arrived))
            self._on_rim[origins[segments.rows[~segments.has_arrived]]] = True
            segments = segments.take(segments.has_arrived)
            sites = np.where(segments.is_forward, targets[segments.rows], self._site_indices[origins[segments.rows]])
            self._connect(origins[segments.rows], self._register(sites, segments.ends), segments.fold_counts)

    def _register(self, sites: Ints, equilibria: Equilibria) -> Ints:
        """Store the equilibria that their sites lack. Return the row of each, or -1 if its site is full."""
        old = np.flatnonzero(np.isin(self._site_indices, sites))
        sites, both = np.append(self._site_indices[old], sites), concatenate_tables(self.known.take(old), equilibria)
        alike = self.tracker.find_first_duplicates(sites, both)
        new = np.unique(alike[alike >= len(old)])
        new_rows, others = find_equal_pairs(sites[new], sites[: len(old)])
        is_full = np.bincount(new_rows, both.fixed[new[new_rows]] == both.fixed[others], len(new)) >= MAX_LAYERS
        self.is_truncated, new = self.is_truncated or bool(is_full.any()), new[~is_full]
        rows = np.append(old, np.full(equilibria.size, -1))
        rows[new] = self.known.size + np.arange(len(new))
        self.known = concatenate_tables(self.known, both.take(new))
        self._site_indices = np.append(self._site_indices, sites[new])
        self._on_rim = np.append(self._on_rim, np.zeros(len(new), dtype=bool))
        return rows[alike[len(old) :]]

    def _connect(self, first: Ints, second: Ints, fold_counts: Ints) -> None:
        self._joins = np.vstack([self._joins, np.column_stack([first, second, fold_counts])[second >= 0]])
        for name in ("numbers", "_distances"):
            vars(self).pop(name, None)

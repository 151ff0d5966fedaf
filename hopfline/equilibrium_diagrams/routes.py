"""Polylines inside a region, along which continuation crosses no bifurcation curve."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from hopfline.numerics.arrays import Floats


class PolygonRouter:
    def __init__(self, polygon: shapely.Polygon) -> None:
        self.polygon = polygon if polygon.is_valid else shapely.make_valid(polygon, method="structure")

    def find_waypoints(self, start: Floats, target: Floats) -> list[Floats]:
        """Return the waypoints from `start` to `target`, which may lie slightly outside the polygon."""
        if self.polygon.covers(shapely.LineString([start, target])):
            return [target]
        import networkx as nx

        tree, graph = self._triangulation
        first, last = tree.nearest(shapely.points([start, target])).tolist()
        try:
            chain = nx.shortest_path(graph, first, last, "length")
        except nx.NetworkXNoPath:
            return [target]
        return [*(np.mean(side, axis=0) for side in chain[1::2]), target]

    @cached_property
    def _triangulation(self) -> tuple[shapely.STRtree, Any]:
        """The triangles, and a graph that joins each triangle's index to its three sides."""
        import networkx as nx

        triangles, graph = shapely.get_parts(shapely.constrained_delaunay_triangles(self.polygon)), nx.Graph()
        for index, ring in enumerate(shapely.get_coordinates(triangles).reshape(-1, 4, 2)):
            for side in zip(ring[:-1], ring[1:], strict=True):  # noqa: RUF007
                length = np.linalg.norm(np.mean(side, axis=0) - ring[:-1].mean(axis=0))
                graph.add_edge(index, tuple(sorted(map(tuple, side))), length=length)
        return shapely.STRtree(triangles), graph

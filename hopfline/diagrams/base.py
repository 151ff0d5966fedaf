"""What diagrams, scans and branches have in common: a window, points, a graph, and the head of their JSON and file."""

import itertools
import json
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from hopfline.continuation.axis import Axis, read_axis
from hopfline.continuation.window import Window
from hopfline.model.model import Model, parse_number
from hopfline.numerics.arrays import Floats
from hopfline.results.branch import Branch, StabilitySegment
from hopfline.results.formatting import describe_kind, serialize_attributes
from hopfline.results.point import BifurcationPoint
from hopfline.runtime.diagnostics import Diagnosed, restore_diagnostics
from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import InputError, suggest_choice

if TYPE_CHECKING:
    import h5py
    import networkx as nx

_Item = TypeVar("_Item", Branch, BifurcationPoint)


class BifurcationResult(Diagnosed, FigureDisplayMixin, ABC):
    model: Model
    x: Axis
    points: list[BifurcationPoint]
    version: str

    @property
    def axes(self) -> dict[str, Axis]:
        return {"x": self.x}

    @cached_property
    def window(self) -> Window:
        return Window(self.model, tuple(self.axes.values()))

    @cached_property
    def graph(self) -> "nx.MultiGraph":
        """The graph whose nodes are points and the ends of branches or curves, and whose edges are their segments."""
        import networkx as nx

        graph = nx.MultiGraph()
        graph.add_nodes_from(self.collect_nodes().items())
        for branch in self._list_graph_branches():
            for (first, source), (last, target) in itertools.pairwise(branch.list_graph_nodes()):
                attributes = self._get_edge_attributes(StabilitySegment(branch, first, last))
                graph.add_edge(source, target, kind=branch.kind, mode=branch.mode, **attributes)
        return graph

    def point(self, name: str) -> BifurcationPoint:
        """Return the point with an id such as "P1" or "S1"."""
        return _get_by_id(self.points, f"P{name}" if str(name).isdigit() else name, "point")

    def parse_at(self, at: Mapping[str, float | str]) -> dict[str, float]:
        """Validate the values `at` that a user gave for the axes, and return them in the order of the axes."""
        names = self.window.names
        values = {self.model.resolve_parameter_name(name): parse_number(value, name) for name, value in at.items()}
        if set(values) != set(names):
            raise InputError(f"Give a value for {' and for '.join(names)}, and for nothing else.")
        for axis in self.window.axes:
            if not axis.low <= values[axis.name] <= axis.high:
                raise InputError(
                    f"{axis.name} = {values[axis.name]:g} is outside the window {axis}. Compute a wider window, or use "
                    "`hopfline roots`."
                )
        return {name: values[name] for name in names}

    def parse_position(self, at: Mapping[str, float | str]) -> Floats:
        """Return the position of `parse_at(at)` in the unit square."""
        return self.window.to_positions(np.array(list(self.parse_at(at).values())))

    def collect_nodes(self) -> dict[str, dict[str, Any]]:
        """Return the attributes of each node: the points, the ends, and other changes of the unstable count."""
        keys = ("kind", "at", "on_boundary", *(("modes",) if "y" in self.axes else ("branch", "mode", "period")))
        nodes = {point.id: {key: getattr(point, key) for key in keys} for point in self.points}
        for branch in self._list_graph_branches():
            # A branch of one vertex has no edge, and so no node.
            for vertex, node_id in branch.list_graph_nodes() if len(branch.x) > 1 else ():
                is_end = vertex in (0, len(branch.x) - 1) or branch.condition
                node = {"kind": "end", "reason": branch.ends[vertex > 0]} if is_end else {"kind": "change"}
                at = {axis.name: float(getattr(branch, key)[vertex]) for key, axis in self.axes.items()}
                nodes.setdefault(node_id, node | {"at": at, "branch": branch.id})
        return nodes

    @abstractmethod
    def _list_graph_branches(self) -> list[Branch]: ...

    @abstractmethod
    def _get_edge_attributes(self, segment: StabilitySegment) -> dict[str, Any]: ...

    def _format_repr(self, noun: str, counts: str) -> str:
        axes = ", ".join(map(str, self.axes.values()))
        return f"<hopfline {noun} of {self.model.name!r}, {axes}: {counts}{'' if self.complete else ', INCOMPLETE'}>"

    def _serialize_header(self) -> dict[str, Any]:
        return self.serialize_diagnostics() | {
            "version": self.version,
            "model": serialize_attributes(self.model, "name title text"),
            "parameters": self.model.parameters,
            **{key: axis._asdict() for key, axis in self.axes.items()},
        }

    def write_header(self, group: "h5py.Group", settings: Mapping[str, Any]) -> None:
        """Write the model, the graph, and the JSON `settings` together with the axes."""
        from hopfline.io.common import write_graph, write_model

        group.attrs["complete"] = self.complete
        group["settings"] = json.dumps({**settings, **{key: axis.to_list() for key, axis in self.axes.items()}})
        write_model(group, self.model)
        write_graph(group, self.collect_nodes(), self._list_graph_branches(), len(self.axes))


class BranchDiagram(BifurcationResult):
    """A result in one parameter."""

    branches: list[Branch]

    @property
    def has_modes(self) -> bool:
        return self.window.domain.has_modes

    @cached_property
    def segments(self) -> list[StabilitySegment]:
        return [segment for branch in self.branches for segment in branch.split_segments()]

    def branch(self, name: str) -> Branch:
        """Return the branch with an id such as "B1"."""
        return _get_by_id(self.branches, name, "branch")

    def describe_branch(self, branch: Branch) -> str:
        cell = branch.states[len(branch.states) // 2].cell if branch.states else 0
        return describe_kind(branch.kind, branch.mode, self.has_modes, cell)

    def _list_graph_branches(self) -> list[Branch]:
        return self.branches

    def _get_edge_attributes(self, segment: StabilitySegment) -> dict[str, Any]:
        branch, rows, unstable = segment.branch, segment.rows, segment.unstable
        return {
            "branch": branch.id,
            "x": segment.x,
            "period": branch.period[rows],
            "range": branch.split_by_species(branch.ranges[rows]),
            "states": branch.states[rows],
            "unstable": unstable,
            "stable": None if unstable is None else unstable == 0,
        }

    def validate_graph(self, file: "h5py.Group") -> None:
        """Raise ValueError unless the branches and points that were read give the graph that `file` stores."""
        node_ids = {node_id for branch in self.branches for _, node_id in branch.nodes}
        if node_ids != {point.id for point in self.points if list(point.at) == [self.x.name]}:
            raise ValueError("its points do not lie on its branches")
        if list(self.collect_nodes()) != file["graph/node_id"].asstr()[()].tolist():
            raise ValueError("its branches do not give its graph")


def read_header(group: "h5py.Group") -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the fields that a diagram and a scan share, and all stored settings."""
    from hopfline.io.common import read_model

    settings, model = json.loads(group["settings"][()]), read_model(group)
    fields = {
        "model": model,
        "x": read_axis(model, settings["x"], "x"),
        "highest_mode": int(settings["highest_mode"]),
        "max_modes": settings["max_modes"],
        "diagnostics": restore_diagnostics(settings),
        "version": str(settings["version"]),
    }
    return fields, settings


def _get_by_id(items: Sequence[_Item], name: str, noun: str) -> _Item:
    item_id = str(name).strip().upper()
    for item in items:
        if item.id == item_id:
            return item
    raise InputError(f"There is no {noun} {name!r}. {suggest_choice(item_id, [item.id for item in items])}")

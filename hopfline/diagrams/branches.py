"""`Branches`: equilibria, patterns and orbits along one parameter."""

import json
from dataclasses import dataclass, replace
from string import ascii_uppercase
from typing import Any, NamedTuple

from hopfline.diagrams.base import BranchDiagram
from hopfline.diagrams.coexistence import Band, compute_bands
from hopfline.diagrams.scanning import Scan, read_scan, write_scan
from hopfline.diagrams.suggested_commands import SUBCRITICAL
from hopfline.diagrams.verification import Verification
from hopfline.io import branch_file
from hopfline.results.branch import Branch, Exploration
from hopfline.results.formatting import serialize_attributes
from hopfline.results.state import State, label_states
from hopfline.runtime import hdf5
from hopfline.runtime.diagnostics import Diagnostic, format_parameter_values, restore_diagnostics
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import PathLike

BRANCHES_KIND = "branch-diagram"


class BranchSettings(NamedTuple):
    """The arguments of `branches`. `runs` holds the file names of the simulations that seeded it."""

    depth: int | None
    tolerance: float
    budget: float
    runs: list[str]


@dataclass(eq=False, repr=False)
class Branches(BranchDiagram):
    """All branches found along one parameter: the equilibria of `scan`, and then the states of `exploration`."""

    scan: Scan
    exploration: Exploration
    settings: BranchSettings
    # The last result of `verify`.
    verification: Verification | None = None

    def __post_init__(self) -> None:
        self.model, self.x, self.version = self.scan.model, self.scan.x, self.scan.version
        self.window = self.scan.window
        self.points, self.branches = self.scan.points + self.exploration.points, list(self.scan.branches)
        for branch in self.exploration.branches:
            nodes = {point.vertex: point.id for point in self.exploration.points if point.branch == branch.id}
            self.branches.append(replace(branch, nodes=tuple((dict(branch.nodes) | nodes).items())))

    def __repr__(self) -> str:
        return self._format_repr("branches", f"{len(self.branches)} branches, {len(self.points)} points")

    @property
    def diagnostics(self) -> list[Diagnostic]:
        """Those of the exploration and of the scan, except the scan's advice to compute these branches."""
        return [item for item in self.scan.diagnostics if item.code != SUBCRITICAL] + self.exploration.diagnostics

    @property
    def bands(self) -> list[Band]:
        """The intervals of the axis on which the set of stable states is constant."""
        return compute_bands(self)

    @property
    def summary(self) -> str:
        """The stable states of each band, one sentence per line."""
        return "\n".join(band.summary for band in self.bands)

    def states_at(self, /, **at: float | str) -> list[State]:
        """Solve for the states at a value of the axis. The equilibria come first."""
        return self.scan.states_at(**at) + self._solve_states(self.exploration.branches, self.parse_at(at))

    def state(self, name: str | None = None, /, **at: float | str) -> State:
        """Return the pattern or orbit at a point such as "S1", or on a branch such as "B1" at a value of the axis.

        Of several states, the stable one is returned. A letter selects any state of a branch: "B1a".
        """
        state_id = None if name is None else str(name).strip().upper()
        if not at:
            return self._get_state_at_point(state_id or "")
        values, branches = self.parse_at(at), self.exploration.branches
        if state_id is not None:
            branches = [branch := self.branch(state_id.rstrip(ascii_uppercase) or state_id)]
            if not branch.states:
                raise InputError(f"{branch.id} is an equilibrium. Name a branch of patterns or orbits.")
        states = self._solve_states(branches, values)
        matches = [state for state in states if state_id in (None, state.id.upper(), state.branch)]
        matches = [state for state in matches if state.stable] or matches
        if len(matches) == 1:
            return matches[0]
        at_text = format_parameter_values(values)
        if states:
            raise InputError(f"At {at_text} there are {', '.join(state.id for state in states)}. Name one of them.")
        if state_id is None:
            raise InputError(f"No pattern or orbit was found at {at_text}. Choose another value.")
        raise InputError(f"{branch.id} does not reach {at_text}. Choose from {branch.x.min():g} to {branch.x.max():g}.")

    def _get_state_at_point(self, name: str) -> State:
        if any(branch.id == name for branch in self.branches):
            raise InputError(f"{name} is a whole branch. Give a value of {self.x.name} too.")
        point = self.point(name)
        if point.normal_form:
            raise InputError(f"{name} is a point of an equilibrium. Name one of a pattern or an orbit, such as S1.")
        return replace(label_states(self.model, point.branch, [point.state])[0], id=point.id)

    def _solve_states(self, branches: list[Branch], at: dict[str, float]) -> list[State]:
        from hopfline.states.state_lookup import find_states_at

        states = []
        for branch in branches:
            solutions = find_states_at(self.window, branch, at[self.x.name], self.settings.tolerance)
            states += label_states(self.model, branch.id, solutions)
        return states

    def to_dict(self) -> dict[str, Any]:
        """Return the document of `hopfline branches --json`."""
        branch_keys = "id kind mode parent unstable x period range mean ends joins"
        return self._serialize_header() | {
            "settings": self.settings._asdict(),
            "summary": self.summary,
            "bands": [serialize_attributes(band, "low high stable unknown summary") for band in self.bands],
            "branches": [serialize_attributes(branch, branch_keys) for branch in self.branches],
            "points": [point.to_dict(with_unfolding=False) for point in self.points],
            "unfollowed": self.exploration.unfollowed,
            "verification": self.verification and self.verification.to_dict(),
        }

    def save(self, path: PathLike) -> None:
        """Write a self-contained HDF5 file atomically."""
        search = self.settings._asdict() | self.exploration.serialize_diagnostics()
        with hdf5.create_file(path, BRANCHES_KIND, branch_file.FORMAT_VERSION) as file:
            write_scan(file, self.scan, self)
            branch_file.write_branch_states(file, self.exploration.branches)
            file["search"] = json.dumps(search | {"unfollowed": self.exploration.unfollowed})
            if self.verification:
                self.verification.write(file.create_group("verification"))


def load_branches(path: PathLike) -> Branches:
    with hdf5.open_file(path, BRANCHES_KIND, branch_file.FORMAT_VERSION) as file:
        scan, search = read_scan(file), json.loads(file["search"][()])
        exploration = Exploration(
            *branch_file.read_state_branches(file, scan.model, scan.x.name),
            unfollowed={str(name): str(reason) for name, reason in search["unfollowed"].items()},
            diagnostics=restore_diagnostics(search),
        )
        depth, runs = None if search["depth"] is None else int(search["depth"]), list(map(str, search["runs"]))
        settings = BranchSettings(depth, float(search["tolerance"]), float(search["budget"]), runs)
        result = Branches(scan, exploration, settings)
        result.verification = Verification.read(file, list(result.diagnostics))
        result.validate_graph(file)
        return result

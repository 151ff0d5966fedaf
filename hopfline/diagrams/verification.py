"""The result of `verify`, and its HDF5 group. docs/file-format.md gives the layout."""

import json
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hopfline.numerics.arrays import Floats
from hopfline.results.formatting import serialize_attributes
from hopfline.runtime.diagnostics import Diagnosed, Diagnostic, build_note

if TYPE_CHECKING:
    import h5py

VERDICTS = CONFIRMED, CONTRADICTED, INCONCLUSIVE = "confirmed", "contradicted", "inconclusive"
_PICTURE_FIELDS = ("times", "x", "values")

# The "predicted" and "observed" value of each quantity, or None.
ComparedQuantities = dict[str, dict[str, float | None]]


@dataclass(frozen=True, eq=False)
class VerificationCase:
    """One prediction, compared with simulation at the parameter values `at`.

    `values[time, x]` is the first species in the deciding run. It has one column if there is no domain, and no rows if
    there was no run.
    """

    id: str
    at: dict[str, float]
    subject: str
    verdict: str
    predicted: str
    observed: str
    figures: ComparedQuantities = field(default_factory=dict)
    times: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    x: Floats = field(default_factory=lambda: np.zeros(1), repr=False)
    values: Floats = field(default_factory=lambda: np.zeros((0, 1)), repr=False)

    def to_dict(self) -> dict[str, Any]:
        return serialize_attributes(self, "id subject verdict predicted observed at figures")


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Diagnosed):
    """The cases that were run. `untested` says which parts of the diagram have none, and why."""

    cases: list[VerificationCase]
    untested: list[str] = field(default_factory=list)
    # Those of the diagram. Only its warnings are reported again here.
    source_diagnostics: list[Diagnostic] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"<hopfline verification: {self.summary}>"

    @property
    def diagnostics(self) -> list[Diagnostic]:
        notes = [build_note("untested", "{text}", text=text) for text in self.untested]
        return [item for item in self.source_diagnostics if item.is_warning] + notes

    @property
    def counts(self) -> dict[str, int]:
        """The number of cases with each of the three verdicts."""
        return {verdict: sum(case.verdict == verdict for case in self.cases) for verdict in VERDICTS}

    @property
    def summary(self) -> str:
        return ", ".join(f"{count} {verdict}" for verdict, count in self.counts.items())

    def to_dict(self) -> dict[str, Any]:
        """Return everything except the pictures, as strict JSON."""
        cases = [case.to_dict() for case in self.cases]
        return {"counts": self.counts, "cases": cases, "untested": self.untested} | self.serialize_diagnostics()

    def write(self, group: "h5py.Group") -> None:
        """Write the cases, replacing those that `group` has. Objects that the user added to it are preserved."""
        from hopfline.io.table import write_dataset

        previous_case_count = len(json.loads(group["summary"][()])["cases"]) if "summary" in group else 0
        write_dataset(group, "summary", json.dumps(self.to_dict(), allow_nan=False))
        for row, case in enumerate(self.cases):
            for key in _PICTURE_FIELDS:
                write_dataset(group, f"pictures/{row}/{key}", getattr(case, key))
        for row in range(len(self.cases), previous_case_count):
            picture = group[f"pictures/{row}"]
            for key in _PICTURE_FIELDS:
                del picture[key]
            if not len(picture) and not picture.attrs:
                del group[picture.name]

    @classmethod
    def read(cls, parent: "h5py.Group", source_diagnostics: list[Diagnostic]) -> "Verification | None":
        """Read the verification of the result in `parent`, if it has one."""
        if (group := parent.get("verification")) is None:
            return None
        stored = json.loads(group["summary"][()])
        cases = [_read_case(case, group[f"pictures/{row}"]) for row, case in enumerate(stored["cases"])]
        return cls(cases, [str(text) for text in stored["untested"]], source_diagnostics)


def _read_case(stored: dict[str, Any], picture: "h5py.Group") -> VerificationCase:
    fields: dict[str, Any] = {key: str(stored[key]) for key in ("id", "subject", "verdict", "predicted", "observed")}
    times, x, values = (np.asarray(picture[key][()], dtype=float) for key in _PICTURE_FIELDS)
    at = {str(axis): float(value) for axis, value in stored["at"].items()}
    if fields["verdict"] not in VERDICTS or len(at) not in (1, 2) or values.shape != (len(times), len(x)):
        raise ValueError("a verification case is malformed")
    figures = {
        name: {side: None if value is None else float(value) for side, value in pair.items()}
        for name, pair in stored["figures"].items()
    }
    return VerificationCase(**fields, at=at, figures=figures, times=times, x=x, values=values)

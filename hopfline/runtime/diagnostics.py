"""Warnings and notes as data. A diagnostic becomes a sentence only when it is shown."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

# The code of a diagnostic from a file that stores only its message.
UNCLASSIFIED = "unclassified"


class Severity(StrEnum):
    """A warning reports a failed check, and makes a result incomplete. A note does not."""

    WARNING = "warning"
    NOTE = "note"


@dataclass(frozen=True, eq=False)
class Diagnostic:
    """A finding about a result. Programs test its `code`, such as "ill-posed", and never its message.

    `at` holds the parameter values that it concerns, if any. `template` is a `str.format` string over `at` and the keys
    of `data`.
    """

    code: str
    severity: Severity
    template: str
    at: dict[str, float] | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return self.message

    def __eq__(self, other: object) -> bool:
        """Diagnostics that a reader cannot distinguish are equal, so `dict.fromkeys` removes repetitions."""
        return isinstance(other, Diagnostic) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def _key(self) -> tuple[str, Severity, str]:
        return self.code, self.severity, self.message

    @property
    def message(self) -> str:
        return self.template.format(at=format_parameter_values(self.at or {}), **self.data)

    @property
    def is_warning(self) -> bool:
        return self.severity == Severity.WARNING

    def add_prefix(self, prefix: str) -> "Diagnostic":
        """Return a copy whose message starts with the literal text `prefix`."""
        return Diagnostic(self.code, self.severity, _escape_braces(prefix) + self.template, self.at, self.data)

    def to_dict(self) -> dict[str, Any]:
        return {"code": self.code, "severity": str(self.severity), "at": self.at, "message": self.message}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Diagnostic":
        """Restore the result of `to_dict`. The stored message is never interpreted as a template."""
        at = None if stored["at"] is None else {str(name): float(value) for name, value in stored["at"].items()}
        return cls(str(stored["code"]), Severity(stored["severity"]), _escape_braces(str(stored["message"])), at)


class Diagnosed:
    """Derives `warnings`, `notes` and `complete` from the `diagnostics` of a subclass."""

    if TYPE_CHECKING:

        @property
        def diagnostics(self) -> Sequence[Diagnostic]: ...

    @property
    def warnings(self) -> list[str]:
        """The messages of the checks that failed."""
        return [diagnostic.message for diagnostic in self.diagnostics if diagnostic.is_warning]

    @property
    def notes(self) -> list[str]:
        return [diagnostic.message for diagnostic in self.diagnostics if not diagnostic.is_warning]

    @property
    def complete(self) -> bool:
        """Whether every consistency check passed."""
        return not any(diagnostic.is_warning for diagnostic in self.diagnostics)

    def serialize_diagnostics(self) -> dict[str, Any]:
        """Return the JSON keys that every result has."""
        documents = [diagnostic.to_dict() for diagnostic in self.diagnostics]
        return {"complete": self.complete, "warnings": self.warnings, "notes": self.notes, "diagnostics": documents}


def build_warning(code: str, template: str, /, at: Mapping[str, float] | None = None, **data: Any) -> Diagnostic:
    """Build a warning. `template` must be a literal: pass user text in `data`, since it may contain braces."""
    return Diagnostic(code, Severity.WARNING, template, _copy_values(at), data)


def build_note(code: str, template: str, /, at: Mapping[str, float] | None = None, **data: Any) -> Diagnostic:
    """Build a note, with the arguments of `build_warning`."""
    return Diagnostic(code, Severity.NOTE, template, _copy_values(at), data)


def restore_diagnostics(stored: Mapping[str, Any]) -> list[Diagnostic]:
    """Read the `diagnostics` of a JSON document, or else the `warnings` and `notes` that earlier releases stored."""
    if "diagnostics" in stored:
        return list(map(Diagnostic.from_dict, stored["diagnostics"]))
    return wrap_messages(stored.get("warnings", ()), stored.get("notes", ()))


def wrap_messages(warnings: Iterable[str] = (), notes: Iterable[str] = ()) -> list[Diagnostic]:
    """Wrap the messages of an earlier release as diagnostics with the code `UNCLASSIFIED`."""
    return [
        Diagnostic(UNCLASSIFIED, severity, _escape_braces(str(message)))
        for severity, messages in ((Severity.WARNING, warnings), (Severity.NOTE, notes))
        for message in messages
    ]


def format_parameter_values(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.6g}" for name, value in values.items())


def _copy_values(values: Mapping[str, float] | None) -> dict[str, float] | None:
    return None if values is None else {name: float(value) for name, value in values.items()}


def _escape_braces(text: str) -> str:
    return text.replace("{", "{{").replace("}", "}}")

"""Save each result of a sweep as it arrives, and resume an interrupted sweep."""

import hashlib
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hopfline.runtime import hdf5
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.runtime.files import PathLike, lock_path
from hopfline.runtime.outputs import has_content
from hopfline.workflows.sweeps import results
from hopfline.workflows.sweeps.results import FORMAT_VERSION, Sweep

_PART_FILE_KIND = "sweep part"
# Also matches the draft and the lock file of a part, which a killed process leaves.
_PART_NAME = re.compile(r"\.?[0-9a-f]{16}-\d+\.h5(\.draft|\.lock)?")


@contextmanager
def open_journal(sweep: Sweep, path: PathLike) -> Iterator["SweepJournal"]:
    """Yield a journal. However the block ends, `path` then holds all results that were added."""
    with lock_path(path):
        journal = SweepJournal(sweep, Path(path))
        try:
            yield journal
        finally:
            journal.merge_parts()


class SweepJournal:
    """Saves a sweep incrementally, after loading the results of an earlier run into it.

    An HDF5 file may be corrupt if the process is killed while appending, so only whole files are written. Each result
    goes into the directory FILE.parts, and FILE is rewritten whenever the results have doubled. The cost is linear.
    """

    def __init__(self, sweep: Sweep, path: Path) -> None:
        self.sweep, self.path = sweep, path
        self.directory = self.path.with_name(f"{self.path.name}.parts")
        self._digest = hashlib.sha256(json.dumps(_collect_settings(sweep), sort_keys=True).encode()).hexdigest()[:16]
        if self.directory.exists() and not self.directory.is_dir():
            raise InputError(f"'{self.directory}' must be a directory, for the sweep's partial results. Move it.")
        self._unsaved_count = 1
        if has_content(path):
            self._resume()
        self._saved_count = 0
        self.merge_parts()

    def add_result(self, index: int) -> None:
        """Save the result or failure of task `index`."""
        self._unsaved_count += 1
        if self._unsaved_count > self._saved_count:
            self.merge_parts()
        elif (result := self.sweep.results[index]) is not None:
            try:
                self.directory.mkdir(exist_ok=True)
            except OSError as error:
                raise ComputationError(f"Could not make '{self.directory}': {error.strerror}.") from error
            part = self.directory / f"{self._digest}-{index}.h5"
            with hdf5.create_file(part, _PART_FILE_KIND, FORMAT_VERSION) as file:
                results.write_results(file, {index: result})

    def merge_parts(self) -> None:
        """Write all results to the main file, and delete the part files."""
        if self._unsaved_count and has_content(self.path):
            with hdf5.edit_file(self.path, "sweep") as file:
                results.write_progress(file, self.sweep)
        elif self._unsaved_count:
            self.sweep.save(self.path)
        self._saved_count, self._unsaved_count = len(self.sweep.finished) + len(self.sweep.failures), 0
        with suppress(OSError):
            for part in self._list_parts():
                part.unlink()
            self.directory.rmdir()

    def _list_parts(self) -> list[Path]:
        return [part for part in self.directory.glob("*") if _PART_NAME.fullmatch(part.name)]

    def _resume(self) -> None:
        advice = "Give another output file, or delete this one to start afresh."
        try:
            earlier = results.load_sweep(self.path)
        except InputError as error:
            raise InputError(f"The sweep cannot resume from its output file. {error} {advice}") from error
        old, new = _collect_settings(earlier), _collect_settings(self.sweep)
        if changed := [key for key in new if old.get(key) != new[key]]:
            changed = changed[: 1 if "kind" in changed else 3]
            listed = "; ".join(_format_difference(key, old.get(key), new[key]) for key in changed)
            raise InputError(f"'{self.path}' holds a sweep with other settings: {listed}. {advice}")
        self.sweep.results, self.sweep.incidents = earlier.results, earlier.incidents
        self._unsaved_count = len(earlier.failures)
        for part in self._list_parts():
            if part.name.startswith(self._digest):
                # A damaged part is computed again.
                with suppress(InputError), hdf5.open_file(part, _PART_FILE_KIND, FORMAT_VERSION) as file:
                    for index, result in results.read_results(file).items():
                        self.sweep.results[index] = result
                        self._unsaved_count += 1


def _collect_settings(sweep: Sweep) -> dict[str, Any]:
    """Return everything on which the results depend."""
    identity = {"kind": sweep.kind, "the model's text": sweep.model.text, "x": str(sweep.x), "y": str(sweep.y)}
    varied = {sweep.x.name, sweep.y.name, *sweep.places[0]}
    parameters = {f"parameter {name}": value for name, value in sweep.model.parameters.items() if name not in varied}
    return identity | sweep.settings | parameters | {"hopfline's version": sweep.version}


def _format_difference(key: str, old: Any, new: Any) -> str:
    return f"{key} is {old!r} there, not {new!r}" if len(f"{old}{new}") < 100 else f"a change in {key}"

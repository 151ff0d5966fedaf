"""A result's HDF5 file, and the figure whose name is derived from it."""

import filecmp
import hashlib
import itertools
import os
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from hopfline.cli.output import print_line
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.files import PathLike, derive_path, get_base_name, replace_atomically
from hopfline.runtime.outputs import check_output, has_content, write_output


def find_backup_number(path: Path) -> int:
    """The lowest number that is unused for `path` and for its figure, so that their backups can share it."""
    paths = (path, derive_path(path, ".png"))
    return next(
        number
        for number in itertools.count(1)
        if not any(os.path.lexists(get_backup_path(original, number)) for original in paths)
    )


def get_backup_path(path: Path, number: int) -> Path:
    return derive_path(path, f".old{number}{path.name.removeprefix(get_base_name(path))}")


@contextmanager
def back_up(path: Path, number: int | None = None) -> Iterator[None]:
    """Keep a numbered copy of `path` and report it, unless the block leaves the content of `path` unchanged."""
    if not has_content(path):
        yield
        return
    backup_path = get_backup_path(path, number or find_backup_number(path))
    # A copy, not a rename: `path` stays valid if the process is killed within the block.
    with replace_atomically(backup_path) as temporary_path:
        shutil.copyfile(path, temporary_path)
        with suppress(OSError):
            shutil.copystat(path, temporary_path)
    try:
        yield
    finally:
        if path.exists() and filecmp.cmp(path, backup_path, shallow=False):
            backup_path.unlink()
        else:
            print_line(f"The existing '{path}' is kept as '{backup_path}'.", err=True)


# A PNG chunk is the length of its data, its type, its data, and a CRC of type and data. The last one, IEND, is empty.
_FIELD_BYTES = 4
_END_CHUNK_BYTES = 12
_STAMP_PREFIX = b"tEXthopfline checksum\0"


def stamp_figure(figure_path: Path, data_path: Path) -> None:
    with write_output(figure_path, "figure") as temporary_path:
        temporary_path.write_bytes(_insert_stamp(figure_path.read_bytes(), data_path))


def has_valid_stamp(figure_path: Path, data_path: Path) -> bool:
    """Whether both files are unchanged since `stamp_figure`."""
    try:
        image = figure_path.read_bytes()
        unstamped_image = image.rpartition(_STAMP_PREFIX)[0][:-_FIELD_BYTES] + image[-_END_CHUNK_BYTES:]
        return image == _insert_stamp(unstamped_image, data_path)
    except OSError:
        return False


def _insert_stamp(image: bytes, data_path: Path) -> bytes:
    with data_path.open("rb") as data_file:
        checksum = hashlib.file_digest(data_file, "sha256")
    checksum.update(image)
    body = _STAMP_PREFIX + checksum.hexdigest().encode()
    chunk = (len(body) - _FIELD_BYTES).to_bytes(_FIELD_BYTES) + body + zlib.crc32(body).to_bytes(_FIELD_BYTES)
    return image[:-_END_CHUNK_BYTES] + chunk + image[-_END_CHUNK_BYTES:]


class DerivedFigure:
    """The figure DATA`tag`.png. An existing file is backed up, unless it is the unedited default figure of the data.

    Construct it before the data file changes, since the stamp of a default figure depends on that file.
    """

    def __init__(self, data_path: Path, inputs: Iterable[object] = (), tag: str = "") -> None:
        self.path = check_output(derive_path(data_path, f"{tag}.png"), "figure", [data_path, *inputs])
        self._data_path = data_path
        self._default_image = self.path.read_bytes() if has_valid_stamp(self.path, data_path) else None

    def draw(self, result: Any, backup_number: int | None = None, **plot_options: Any) -> None:
        """Plot `result`. With `backup_number`, which is that of the data file's backup, any figure is backed up."""
        from hopfline.plotting.drawing import plot

        is_default_image = has_content(self.path) and self.path.read_bytes() == self._default_image
        needs_backup = backup_number is not None or not is_default_image
        with back_up(self.path, backup_number) if needs_backup else nullcontext():
            plot(result, self.path, **plot_options)
            if not plot_options:
                stamp_figure(self.path, self._data_path)


class ResultFiles:
    """The output files for a result of `kind`. Construct it before computing, so that unwritable paths fail early.

    If `is_default_name`, the user did not choose `output`, so an existing file of that name is backed up.
    """

    def __init__(
        self, output: PathLike, kind: str, inputs: Iterable[object] = (), no_plot: bool = False,
        is_default_name: bool = False,
    ) -> None:  # fmt: skip
        inputs = list(inputs)
        self.data = check_output(output, kind, inputs)
        self.figure = None if no_plot else DerivedFigure(self.data, inputs)
        self._is_default_name = is_default_name

    def save(self, result: Any, progress: Progress = ignore_progress) -> None:
        number = find_backup_number(self.data)
        with back_up(self.data, number) if self._is_default_name else nullcontext():
            result.save(self.data)
        self.draw(result, progress, number if get_backup_path(self.data, number).exists() else None)

    def draw(self, result: Any, progress: Progress = ignore_progress, backup_number: int | None = None) -> None:
        if self.figure is not None:
            progress("Drawing", 0, 1)
            self.figure.draw(result, backup_number)

    def __str__(self) -> str:
        return f"{self.data} and {self.figure.path}" if self.figure else str(self.data)

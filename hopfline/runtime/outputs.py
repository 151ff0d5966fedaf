"""Validation of output paths: an output replaces no input, no write-protected file and no file of another kind.

A kind is "figure", "report", "export", or the kind of an HDF5 result, such as "diagram". Call `check_output` before the
computation, and write through `write_output` or `hdf5.create_file`, which validate again.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from hopfline.runtime import files
from hopfline.runtime.errors import ComputationError, InputError
from hopfline.runtime.files import PathLike

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The `format` attribute of an HDF5 file is this prefix followed by the kind.
FORMAT_PREFIX = "hopfline-"
_REQUIRED_SUFFIXES = {"figure": files.FIGURE_SUFFIXES, "report": files.REPORT_SUFFIXES}

# Patterns that identify the files that are not HDF5 by their first bytes.
_HEADER_PATTERNS = {
    "figure": rb"\x89PNG|GIF8|%PDF|(<\?xml[^>]*>\s*)?(<!DOCTYPE svg|<svg)",
    "report": rb"<!doctype html>.*default-src 'none'; script-src 'sha256-",
    "export": rb'record,id,|\s*\{(?=.*"complete":)(?=.*"warnings":)',
}
_HEADER_BYTES = 65_536
# What h5py raises on a malformed file.
HDF5_ERRORS = (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError)

# The path that `detect_concurrent_update` watches, and its initial file stamp.
_watched_file: ContextVar[tuple[str, object] | None] = ContextVar("watched_file", default=None)
# The locks of the innermost `hold_output_locks` block.
_output_locks: ContextVar[ExitStack | None] = ContextVar("output_locks", default=None)


class ConcurrentUpdateError(ComputationError):
    """Another process saved a file after this one read it and before this one wrote it back."""


@contextmanager
def hold_output_locks() -> Iterator[None]:
    """Keep each path that `check_output` accepts in this block locked until the block ends."""
    with ExitStack() as locks:
        locks.callback(_output_locks.reset, _output_locks.set(locks))
        yield


def check_output(path: PathLike, kind: str, inputs: Iterable[object] = ()) -> Path:
    """Validate `path` and, inside `hold_output_locks`, lock it, so that a second writer fails before its work."""
    target = validate_output(path, kind, inputs)
    check_no_hdf5_writer(target)
    if (locks := _output_locks.get()) is not None:
        locks.enter_context(files.lock_path(target))
    return target


def validate_output(path: PathLike, kind: str, inputs: Iterable[object] = ()) -> Path:
    """Raise InputError unless `path` is new, empty or of the same `kind`. `inputs` that are no files are ignored."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The output is a file name, not a {type(path).__name__}.")
    target = files.check_writable(path)
    if kind not in _HEADER_PATTERNS:
        files.check_suffix(target, "HDF5", files.HDF5_SUFFIXES, "For other formats, see `plot`, `export` and --json.")
    for source in inputs:
        if _is_same_file(source, target):
            raise InputError(f"The {kind} would overwrite the input '{source}'. Give another name.")
    if kind in _REQUIRED_SUFFIXES and files.get_suffix(target) not in _REQUIRED_SUFFIXES[kind]:
        raise InputError(f"Cannot write '{target}'. Give a name that ends in {' or '.join(_REQUIRED_SUFFIXES[kind])}.")
    if has_content(target) and (actual_kind := _detect_kind(target)) != kind:
        unknown = "exists, and hopfline does not recognise it as"
        description = f"holds {_add_article(actual_kind)}, not" if actual_kind else unknown
        raise InputError(f"'{target}' {description} {_add_article(kind)}. Give another name, or delete the file first.")
    return target


def check_no_hdf5_writer(path: PathLike) -> None:
    """Raise InputError if HDF5 has `path` open for writing, since what it writes to a replaced file is lost."""
    if not has_content(path):
        return
    import h5py

    # A writer in another process holds HDF5's file lock. One in this process shares its mode with every handle.
    try:
        with h5py.File(path) as file:
            has_writer = file.mode == "r+"
    except HDF5_ERRORS as error:
        has_writer = isinstance(error, BlockingIOError)
    if has_writer:
        raise InputError(f"'{path}' is open for writing in h5py or another HDF5 program. Close it there first.")


def has_content(path: PathLike) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


@contextmanager
def write_output(path: PathLike, kind: str) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` atomically if the block succeeds."""
    _check_unchanged(path)
    with files.replace_atomically(validate_output(path, kind)) as temporary_path:
        yield temporary_path
        _check_unchanged(path)


@contextmanager
def detect_concurrent_update(path: PathLike) -> Iterator[None]:
    """Make a save of `path` in this block raise ConcurrentUpdateError if the file changed since the block began."""
    token = _watched_file.set((os.path.realpath(path), _get_file_stamp(path)))
    try:
        yield
    finally:
        _watched_file.reset(token)


def _check_unchanged(path: PathLike) -> None:
    original = _watched_file.get()
    if original is not None and original[0] == os.path.realpath(path) and original[1] != _get_file_stamp(path):
        message = f"'{path}' changed while this ran, so it is left as it is. Run this again on the new file."
        raise ConcurrentUpdateError(message)


def _get_file_stamp(path: PathLike) -> object:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _is_same_file(source: object, target: Path) -> bool:
    try:
        return isinstance(source, str | os.PathLike) and target.samefile(source)
    except (OSError, ValueError):
        return False


def _add_article(kind: str) -> str:
    return f"an {kind}" if kind[0] in "aeiou" else f"a {kind}"


def _detect_kind(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
    except OSError:
        return None
    if header.startswith(HDF5_SIGNATURE):
        match = re.fullmatch(FORMAT_PREFIX + "([a-z -]{1,40})", _read_format_attribute(path, header))
        return match[1] if match else None
    return next((kind for kind, pattern in _HEADER_PATTERNS.items() if re.match(pattern, header, re.DOTALL)), None)


def _read_format_attribute(path: Path, header: bytes) -> str:
    import h5py

    with suppress(*HDF5_ERRORS), path.open("rb") as stream, h5py.File(stream) as file:
        return str(file.attrs.get("format"))
    # A damaged result may be overwritten. Its header was written first, and is still readable.
    match = re.search(FORMAT_PREFIX + "[a-z -]+", header.decode("latin-1"))
    return match[0] if match else ""

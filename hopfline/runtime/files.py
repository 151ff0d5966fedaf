"""Atomic file replacement, file locks and file name suffixes. outputs.py decides which paths may be written."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hopfline.runtime.errors import ComputationError, InputError

PathLike = str | os.PathLike[str]

# File systems allow 255 bytes in a name, and a lock file or a temporary file adds a prefix and a suffix.
_MAX_NAME_BYTES = 200
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".he5")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".gif")
REPORT_SUFFIXES = (".html", ".htm")

# Any other suffix, such as that of "tau0.5" or "run.old", is only a part of the name.
_FORMAT_SUFFIXES = frozenset({
    *HDF5_SUFFIXES, *FIGURE_SUFFIXES, *REPORT_SUFFIXES,
    # Tables and structured text
    ".csv", ".tsv", ".tab", ".json", ".jsonl", ".ndjson", ".geojson", ".toml", ".yaml", ".yml", ".xml", ".ini",
    ".xls", ".xlsx", ".xlsm", ".xlsb", ".ods", ".numbers", ".parquet", ".feather", ".arrow", ".orc", ".avro",
    # Arrays, databases, meshes and graphs
    ".npy", ".npz", ".mat", ".nc", ".nc4", ".cdf", ".netcdf", ".h4", ".hdf4", ".zarr", ".fits", ".pkl", ".pickle",
    ".joblib", ".pt", ".jld", ".jld2", ".rds", ".rda", ".rdata", ".dta", ".sav", ".db", ".sqlite", ".sqlite3", ".sql",
    ".bson", ".msgpack", ".vtk", ".vti", ".vtu", ".xdmf", ".graphml", ".gml", ".gexf", ".dot",
    # Images and video
    ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp", ".avif", ".eps", ".ps", ".pgf", ".svgz", ".emf", ".fig",
    ".mp4", ".avi", ".mov", ".mkv", ".webm", ".mpg", ".mpeg",
    # Documents and source code
    ".txt", ".md", ".rst", ".tex", ".rtf", ".doc", ".docx", ".odt", ".ppt", ".pptx", ".ipynb", ".nb",
    ".py", ".m", ".jl", ".js", ".sh", ".ode",
    # Archives
    ".zip", ".gz", ".tgz", ".bz2", ".xz", ".zst", ".tar", ".7z", ".rar",
})  # fmt: skip


def check_writable(path: PathLike) -> Path:
    """Raise InputError if `path` cannot be written, so that a command fails before its computation."""
    target = Path(path)
    directory = Path(os.path.realpath(target)).parent if os.path.islink(target) else target.parent
    if os.path.isdir(target):
        raise InputError(f"'{target}' is a directory. Give a file name.")
    if os.path.exists(target) and not os.path.isfile(target):
        raise InputError(f"'{target}' is not a regular file. Give a file name.")
    if not os.path.isdir(directory):
        raise InputError(f"The directory '{directory}' does not exist. Create it, or write somewhere else.")
    if not os.access(directory, os.W_OK):
        raise InputError(f"The directory '{directory}' is not writable. Write somewhere else.")
    # Renaming ignores a file's permissions, and so does os.access for the superuser.
    if os.path.exists(target) and not (os.access(target, os.W_OK) and target.stat().st_mode & 0o222):
        raise InputError(f"'{target}' is write-protected. Use another name, or make it writable.")
    return target


@contextmanager
def replace_atomically(path: PathLike) -> Iterator[Path]:
    """Lock `path`, yield a temporary path in its directory, and rename that to `path` if the block succeeds."""
    target = Path(os.path.realpath(check_writable(path)))
    temporary_path = _get_hidden_path(target, ".draft")
    with lock_path(path), _translate_write_errors(path):
        # Only the lock holder uses the temporary file, so an existing one belongs to a killed process.
        temporary_path.unlink(missing_ok=True)
        try:
            temporary_path.touch(exist_ok=False)
            yield temporary_path
            with open(temporary_path, "rb+") as stream:
                os.fsync(stream.fileno())
            with suppress(OSError):
                shutil.copymode(target, temporary_path)
            os.replace(temporary_path, target)
        finally:
            temporary_path.unlink(missing_ok=True)


@contextmanager
def lock_path(path: PathLike, blocking: bool = False) -> Iterator[None]:
    """Exclude other threads and processes from writing `path`. The lock is reentrant and ends with its process.

    If the lock is taken, wait for it if `blocking`, and otherwise raise InputError. The lock is on a separate file
    because SMB and Windows deny access to a locked file through a second descriptor.
    """
    # Commands that write nothing do not pay for this import.
    import filelock

    lock_file = _get_hidden_path(Path(os.path.realpath(path)), ".lock")
    lock = filelock.FileLock(lock_file, is_singleton=True)
    with ExitStack() as stack:
        with _translate_write_errors(path):
            try:
                stack.enter_context(lock.acquire(blocking=blocking))
            except filelock.Timeout:
                raise InputError(
                    f"Another command is writing '{path}'. Wait for it to end, or give another output name."
                ) from None
        try:
            yield
        finally:
            # On Unix, filelock leaves the file but rejects a lock on an unlinked one. On Windows it deletes the file.
            if lock.lock_counter == 1:
                with suppress(OSError):
                    lock_file.unlink()


def _get_hidden_path(target: Path, suffix: str) -> Path:
    encoded_name = os.fsencode(target.name)
    name = target.name if len(encoded_name) <= _MAX_NAME_BYTES else hashlib.sha256(encoded_name).hexdigest()
    return target.with_name(f".{name}{suffix}")


@contextmanager
def _translate_write_errors(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise ComputationError(
            f"Could not write '{path}': {cause}. Any earlier file is unchanged. Free some space or write elsewhere."
        ) from error


def create_directory(name: str) -> Path:
    try:
        Path(name).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the directory '{name}': {error.strerror}. Name another.") from error
    return Path(name)


def get_suffix(path: PathLike) -> str:
    return Path(path).suffix.lower()


def get_base_name(path: PathLike) -> str:
    """Return the file name without a suffix that names a format: "tau0.5" for both "tau0.5.h5" and "tau0.5"."""
    return Path(path).stem if get_suffix(path) in _FORMAT_SUFFIXES else Path(path).name


def derive_path(path: PathLike, ending: str) -> Path:
    """Return the sibling of `path` whose name is its base name followed by `ending`."""
    return Path(path).parent / f"{get_base_name(path)}{ending}"


def check_suffix(path: PathLike, format_name: str, allowed_suffixes: Sequence[str], advice: str = "") -> None:
    """Raise InputError if the suffix of `path` names a format and is not in `allowed_suffixes`."""
    suffix = get_suffix(path)
    if suffix in _FORMAT_SUFFIXES and suffix not in allowed_suffixes:
        raise InputError(
            f"Cannot write '{path}': the output format is {format_name}, but the suffix {suffix} names another format. "
            f"Use a name that ends in {allowed_suffixes[0]}. {advice}".rstrip()
        )

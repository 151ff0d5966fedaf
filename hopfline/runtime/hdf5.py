"""Code common to all HDF5 result files: the header, atomic writing, and reading of untrusted files."""

import io
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

from hopfline.runtime import outputs
from hopfline.runtime.errors import HopflineError, InputError
from hopfline.runtime.files import PathLike
from hopfline.runtime.outputs import FORMAT_PREFIX, HDF5_ERRORS, HDF5_SIGNATURE
from hopfline.version import __version__

# Deflate cannot compress by a ratio of more than about 1000.
_MAX_COMPRESSION_RATIO = 1100


def write_header(file: h5py.File, kind: str, version: int) -> None:
    """Mark a file as holding a `kind` ("diagram", "run", ...) in format `version`."""
    file.attrs.update(format=FORMAT_PREFIX + kind, format_version=version, hopfline_version=__version__)


@contextmanager
def create_file(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """Yield an in-memory file, which then replaces `path` atomically. HDF5 does not recover from a full disk."""
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        write_header(file, kind, version)
        yield file
    with outputs.write_output(path, kind) as temporary_path:
        temporary_path.write_bytes(image.getbuffer())


@contextmanager
def edit_file(path: PathLike, kind: str) -> Iterator[h5py.File]:
    """Yield an in-memory copy of the file, which then replaces it. Objects that the user added are preserved."""
    with outputs.write_output(path, kind) as temporary_path:
        outputs.check_no_hdf5_writer(path)
        image = io.BytesIO(Path(path).read_bytes())
        with h5py.File(image, "r+") as file:
            yield file
        temporary_path.write_bytes(image.getbuffer())


def read_kind(path: PathLike) -> str:
    """Return the kind of result in a hopfline file."""
    with _open_hdf5(path) as file:
        return _get_kind(file, path)


@contextmanager
def open_file(path: PathLike, kind: str, max_version: int) -> Iterator[h5py.File]:
    """Open a file of the given `kind`. Missing or malformed data in the block raises InputError."""
    with _open_hdf5(path) as file:
        actual_kind = _get_kind(file, path)
        if actual_kind != kind:
            raise InputError(f"'{path}' holds a {actual_kind}, not a {kind}.")
        version = int(file.attrs["format_version"])
        if version > max_version:
            raise InputError(
                f"'{path}' has the newer format version {version}; this hopfline reads up to {max_version}. "
                "Upgrade hopfline."
            )
        _check_self_contained(file, path)
        yield file


@contextmanager
def _open_hdf5(path: PathLike) -> Iterator[h5py.File]:
    if not os.path.isfile(path):
        raise InputError(f"There is no file '{path}'. Check the name and the directory.")
    try:
        with open(path, "rb") as raw:
            signature = raw.read(len(HDF5_SIGNATURE))
    except OSError as error:
        raise InputError(f"Cannot read '{path}': {error.strerror}.") from error
    if not HDF5_SIGNATURE.startswith(signature):
        raise InputError(f"'{path}' is not a hopfline diagram or run: it is no HDF5 file. `hopfline trace` makes one.")
    try:
        # Given a path, HDF5 locks the file, and refuses one that this process has open with other locking flags.
        with open(path, "rb") as stream, h5py.File(stream) as file:
            yield file
    except HopflineError:
        raise
    except HDF5_ERRORS as error:
        raise InputError(f"'{path}' is truncated or damaged ({error}). Copy or compute it again.") from error


def _get_kind(file: h5py.File, path: PathLike) -> str:
    name = file.attrs.get("format")
    if not isinstance(name, str) or not re.fullmatch(FORMAT_PREFIX + "[a-z -]{1,40}", name):
        raise InputError(f"'{path}' is an HDF5 file, but not a hopfline diagram or run. `hopfline trace` makes one.")
    return name.removeprefix(FORMAT_PREFIX)


def _check_self_contained(file: h5py.File, path: PathLike) -> None:
    """Reject links, external data, filters that load plug-ins, and dataset sizes that the file cannot hold."""
    links: list[tuple[bytes, int]] = []
    file.id.links.visit(lambda name, info: links.append((name, info.type)), info=True)
    for name, link_type in links:
        if link_type != h5py.h5l.TYPE_HARD:
            raise InputError(f"'{path}' has a link at {name.decode()!r}. hopfline writes none and follows none.")
    allowed_filters = {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32}
    remaining_bytes = _MAX_COMPRESSION_RATIO * os.path.getsize(path)
    for name, _ in links:
        item = file[name]
        if isinstance(item, h5py.Dataset):
            layout = item.id.get_create_plist()
            filters = {layout.get_filter(index)[0] for index in range(layout.get_nfilters())}
            if item.is_virtual or item.external or filters - allowed_filters:
                raise InputError(
                    f"'{path}' needs another file or a plug-in for {name.decode()!r}. hopfline follows no such links."
                )
            remaining_bytes -= item.nbytes
    if remaining_bytes < 0:
        raise InputError(f"'{path}' is damaged: it claims more data than it can hold.")

"""Columnar HDF5 tables. One list of columns defines how a table is both written and read."""

import itertools
import json
import math
from collections.abc import Callable, Iterable, Sequence, Sized
from enum import Enum, auto
from typing import Any, NamedTuple

import h5py
import numpy as np

from hopfline.numerics.arrays import Ints
from hopfline.space.labels import parse_mode, split_mode


class Codec(NamedTuple):
    """Converts a sequence of values to the array of a dataset, and a dataset to a sequence of values."""

    encode: Callable[[Any], Any]
    decode: Callable[[h5py.Dataset], Any]


def _build_codec(dtype: Any, convert: Callable[[Any], Any], missing: Any = None) -> Codec:
    """`convert` restores a value from its row, and `missing` is stored for None."""

    def encode(values: Iterable[Any]) -> Any:
        return np.array([missing if value is None else value for value in values], dtype=dtype)

    def decode(dataset: h5py.Dataset) -> list[Any]:
        return list(map(convert, (dataset.asstr() if dtype is _STRING else dataset)[()].tolist()))

    return Codec(encode, decode)


def _build_array_codec(dtype: type) -> Codec:
    return Codec(lambda values: np.asarray(values, dtype=dtype), lambda dataset: dataset[()].astype(dtype))


_STRING = h5py.string_dtype()
TEXT = _build_codec(_STRING, str)
OPTIONAL_TEXT = _build_codec(_STRING, lambda text: text or None, "")
TEXT_PAIR = _build_codec(_STRING, lambda pair: (pair[0], pair[1]))
JSON = Codec(lambda values: TEXT.encode(map(json.dumps, values)), _build_codec(_STRING, json.loads).decode)
BOOLEAN = _build_codec(bool, bool)
INTEGER = _build_codec(np.int64, int)
COUNT = _build_codec(np.int64, lambda count: None if count < 0 else int(count), -1)
FLOAT = _build_codec(float, float)
OPTIONAL_FLOAT = _build_codec(float, lambda value: None if math.isnan(value) else float(value), math.nan)
# A number for each mode, or a row for each pair.
PLAIN_MODE = _build_codec(np.int64, parse_mode)
# A row for each mode, with a column for each direction in space. Among pairs, a plain 0 is [0, 0].
MODE = Codec(lambda modes: pad_rows(map(split_mode, modes), 0).astype(np.int64), PLAIN_MODE.decode)
BOOLS, INTS, FLOATS, COMPLEXES = map(_build_array_codec, (bool, np.int64, float, complex))


class Extent(Enum):
    """How many entries a row has in a column."""

    ROW = auto()
    # Row i has the entries from start[i] up to start[i + 1].
    VERTEX = auto()
    # Stored as a vertex column whose last entry repeats the one before.
    SEGMENT = auto()
    # As for vertices, with the offsets NAME_start.
    RAGGED = auto()


class Column(NamedTuple):
    """The dataset `name`, which stores the attribute `field` of each row; by default the attribute `name`.

    An optional column is omitted if all its values are None, and gives no field if it is absent. So a new column is
    optional, and files that lack it stay readable.
    """

    name: str
    codec: Codec
    extent: Extent = Extent.ROW
    field: str = ""
    is_optional: bool = False


def write_table(group: h5py.Group, columns: Sequence[Column], rows: Sequence[Any], **values: Iterable[Any]) -> None:
    """Write the `columns` of `rows`. A keyword gives the values of a column that is not an attribute."""
    for name, codec, extent, field, is_optional in columns:
        entries: Any = list(values[name]) if name in values else [getattr(row, field or name) for row in rows]
        if is_optional and all(entry is None for entry in entries):
            continue
        if extent != Extent.ROW:
            parts = [[*entry, entry[-1]] for entry in entries] if extent == Extent.SEGMENT else entries
            if (offsets_name := _get_offsets_name(name, extent)) not in group:
                group[offsets_name] = compute_offsets(parts)
            entries = np.concatenate(parts) if parts else []
        group[name] = codec.encode(entries)


def read_table(group: h5py.Group, columns: Sequence[Column]) -> list[dict[str, Any]]:
    """Return the fields of each row. Raise ValueError if the columns differ in length."""
    fields = {}
    for name, codec, extent, field, is_optional in columns:
        if is_optional and name not in group:
            continue
        entries = codec.decode(group[name])
        if extent != Extent.ROW:
            entries = split_entries(entries, group[_get_offsets_name(name, extent)])
        fields[field or name] = [entry[:-1] for entry in entries] if extent == Extent.SEGMENT else entries
    return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]


def _get_offsets_name(name: str, extent: Extent) -> str:
    return f"{name}_start" if extent == Extent.RAGGED else "start"


def compute_offsets(parts: Iterable[Sized]) -> Ints:
    """Return the start of each part in their concatenation, and then its length."""
    return np.cumsum([0, *map(len, parts)])


def split_entries(entries: Any, offsets: h5py.Dataset) -> list[Any]:
    """Split `entries` at the stored result of `compute_offsets`."""
    starts = offsets[()].tolist()
    if starts[0] != 0 or starts[-1] != len(entries) or starts != sorted(starts):
        raise ValueError(f"{offsets.name} does not match its column")
    return [entries[first:last] for first, last in itertools.pairwise(starts)]


def pad_rows(rows: Iterable[Iterable[float]], fill_value: float) -> Any:
    return np.array(list(itertools.zip_longest(*rows, fillvalue=fill_value))).T


def write_dataset(group: h5py.Group, name: str, value: object) -> None:
    """Create or replace the dataset `name`. Attributes that the user added to an existing one are preserved."""
    attributes = dict(group.pop(name).attrs) if name in group else {}
    group[name] = value
    group[name].attrs.update(attributes)

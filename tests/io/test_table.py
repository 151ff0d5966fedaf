"""Tables survive a round trip, and have the layout that docs/file-format.md promises to other programs."""

import io
import itertools
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hopfline.io import table
from hopfline.io.table import Column, Extent
from hopfline.space.labels import ModePair

COLUMNS = (
    Column("parent", table.OPTIONAL_TEXT),
    Column("period", table.OPTIONAL_FLOAT, is_optional=True),
    Column("mode", table.MODE),
    Column("x", table.FLOATS, Extent.VERTEX),
    Column("others", table.COUNT, Extent.SEGMENT, field="counts"),
    Column("spectrum", table.COMPLEXES, Extent.RAGGED),
)
NUMBERS = st.floats(-1e6, 1e6)


@st.composite
def generate_row(draw):
    x = draw(st.lists(NUMBERS, min_size=2, max_size=5))
    return {
        "parent": draw(st.none() | st.text("PS1é", min_size=1)),
        "period": draw(st.none() | NUMBERS),
        "mode": draw(st.integers(0, 9)),
        "x": x,
        "counts": draw(st.lists(st.none() | st.integers(0, 9), min_size=len(x) - 1, max_size=len(x) - 1)),
        "spectrum": draw(st.lists(st.builds(complex, NUMBERS, NUMBERS), max_size=3)),
    }


def write_rows(rows):
    file = h5py.File(io.BytesIO(), "w")
    table.write_table(file, COLUMNS, [SimpleNamespace(**row) for row in rows])
    return file


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(generate_row(), max_size=4))
def test_rows_survive_a_round_trip_and_are_stored_as_columns(rows):
    with write_rows(rows) as file:
        restored = table.read_table(file, COLUMNS)
        assert file["x"][()].tolist() == [value for row in rows for value in row["x"]]
        assert file["start"][()].tolist() == list(itertools.accumulate((len(row["x"]) for row in rows), initial=0))
        assert len(file["others"]) == len(file["x"])
        assert ("period" in file) == any(row["period"] is not None for row in rows)
    for fields, expected in zip(restored, rows, strict=True):
        assert {"period": None} | fields | {key: fields[key].tolist() for key in ("x", "spectrum")} == expected


@pytest.mark.parametrize("name", ["parent", "period", "mode", "x", "others", "spectrum", "start", "spectrum_start"])
def test_a_truncated_column_is_rejected(name):
    row = {"parent": "P1", "period": 2.0, "mode": 1, "x": [0.0, 1.0], "counts": [0], "spectrum": [1j]}
    with write_rows([row, row]) as file:
        file[name] = file.pop(name)[:-1]
        with pytest.raises(ValueError):
            table.read_table(file, COLUMNS)


def test_a_plain_zero_among_pairs_is_padded():
    np.testing.assert_array_equal(table.MODE.encode([0, ModePair((2, 1))]), [[0, 0], [2, 1]])

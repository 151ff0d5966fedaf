"""Array type aliases, and operations on tables: named tuples of arrays or of nested tables, with one row per item."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Complexes = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]
Records = NDArray[Any]
Rows = Ints | Bools | slice

Table = TypeVar("Table", bound=tuple[Any, ...])


def concatenate_tables(*tables: Table) -> Table:
    """The rows of several tables of one kind, in order."""
    columns = zip(*tables, strict=True)
    return type(tables[0])(
        *(concatenate_tables(*parts) if isinstance(parts[0], tuple) else np.concatenate(parts) for parts in columns)
    )


def find_equal_pairs(queries: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """Return the indices (i, j) of all pairs with queries[i] == keys[j], ordered by i."""
    order = np.argsort(keys, kind="stable")
    first, last = np.searchsorted(keys[order], queries), np.searchsorted(keys[order], queries, "right")
    rows = np.repeat(np.arange(len(queries)), last - first)
    return rows, order[np.arange(len(rows)) + (last - np.cumsum(last - first))[rows]]


def select_rows(table: Table, rows: Rows) -> Table:
    return type(table)(*(select_rows(part, rows) if isinstance(part, tuple) else part[rows] for part in table))

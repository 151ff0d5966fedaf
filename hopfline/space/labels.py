"""Mode labels in results: an integer, or a pair of integers on a rectangle."""

from collections.abc import Mapping, Sequence
from typing import Any


class ModePair(tuple[int, int]):
    """The mode cos(m pi x / length) cos(n pi y / width). It equals (m, n) and [m, n], and is false if uniform."""

    __slots__ = ()

    def __repr__(self) -> str:
        return f"[{self[0]}, {self[1]}]"

    def __bool__(self) -> bool:
        return any(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple | list) and tuple(other) == tuple(self)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = tuple.__hash__


# An int or a ModePair. All modes of one result have the same type, and can be sorted.
Mode = Any


def split_mode(mode: Mode) -> tuple[int, ...]:
    return tuple(mode) if isinstance(mode, ModePair) else (mode,)


def join_mode(indices: Sequence[int]) -> Mode:
    return ModePair(indices) if len(indices) == 2 else indices[0]


def encode_mode(mode: Mode) -> Any:
    """Return the array representation of `mode`: the pair [m, n] is m + in."""
    return complex(*mode) if isinstance(mode, ModePair) else mode


def decode_mode(number: Any) -> Mode:
    return ModePair((int(number.real), int(number.imag))) if isinstance(number, complex) else int(number)


def parse_mode(stored: Any) -> Mode:
    """Parse a number, a list of one or two numbers, or a key such as "1,2"."""
    parts = stored.split(",") if isinstance(stored, str) else stored if isinstance(stored, list | tuple) else [stored]
    return ModePair((int(parts[0]), int(parts[1]))) if len(parts) == 2 else int(*parts)


def format_mode_key(mode: Mode) -> str:
    return f"{mode[0]},{mode[1]}" if isinstance(mode, ModePair) else str(mode)


def format_mode_counts(counts: Mapping[Mode, int]) -> dict[str, int]:
    return {format_mode_key(mode): count for mode, count in counts.items()}

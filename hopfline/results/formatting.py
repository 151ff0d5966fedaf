"""Convert the values of a result to JSON and to text."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hopfline.normal_forms.coefficients import join_with_and
from hopfline.normal_forms.form import encode_complex
from hopfline.space.labels import Mode, ModePair, split_mode

ON_AXIS = "on-axis"
NO_EQUILIBRIUM = "no-equilibrium"
STATUS_DESCRIPTIONS = {
    NO_EQUILIBRIUM: "the followed equilibrium does not exist",
    "ill-posed": "ill-posed: infinitely many modes are unstable",
    "too-many-modes": "stability unknown: more modes can matter than were traced",
    ON_AXIS: "stability undecided: a root stays on the imaginary axis",
}
_MAX_LISTED_PAIRS = 6
_NUMBER_WORDS = dict(enumerate(("two", "three", "four", "five", "six", "seven", "eight", "nine"), start=2))


def to_json(value: Any) -> Any:
    """Convert `value` to strict JSON: a complex number is [re, im], and a nonfinite number is null."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        is_finite = np.isfinite(value)
        if np.iscomplexobj(value):
            value, is_finite = np.stack([value.real, value.imag], axis=-1), is_finite[..., None]
        return (value if is_finite.all() else np.where(is_finite, value.astype(object), np.array(None))).tolist()
    if isinstance(value, np.generic):
        return to_json(value.item())
    if type(value) in (list, tuple):
        return list(map(to_json, value))
    return encode_complex(value) if isinstance(value, complex) else value


def serialize_attributes(item: object, names: str) -> dict[str, Any]:
    """Return the attributes of `item` whose `names` are given, separated by spaces, as JSON."""
    return {name: to_json(getattr(item, name)) for name in names.split()}


def describe_roots(status: str, unstable: dict[Mode, int] | None, by_mode: bool) -> str:
    if unstable is None:
        return STATUS_DESCRIPTIONS.get(status, status)
    counts = ", ".join(f"{count} in mode {mode}" if by_mode else str(count) for mode, count in unstable.items())
    return f"unstable; roots with positive real part: {counts}" if unstable else "stable"


def describe_modes(modes: Iterable[Mode]) -> str:
    """Return text such as "modes 2, 5-9"."""
    numbers = sorted(set(modes))
    noun = "modes" if len(numbers) > 1 else "mode"
    if numbers and isinstance(numbers[0], ModePair):
        suffix = f" and {len(numbers) - _MAX_LISTED_PAIRS} more" if len(numbers) > _MAX_LISTED_PAIRS else ""
        return f"{noun} {', '.join(map(str, numbers[:_MAX_LISTED_PAIRS]))}{suffix}"
    run_starts = [number for number in numbers if number - 1 not in numbers]
    run_ends = [number for number in numbers if number + 1 not in numbers]
    runs = [f"{first}-{last}" if last > first else f"{first}" for first, last in zip(run_starts, run_ends, strict=True)]
    return f"{noun} {', '.join(runs)}"


def describe_kind(kind: str, mode: Mode, has_modes: bool, cell: Mode = 0) -> str:
    """Return text such as "mode-2 orbit". Without `has_modes` the mode is omitted."""
    if kind == "equilibrium":
        return kind
    if cell and 0 in split_mode(cell):
        kind = "stripe pattern"
    elif cell and mode and 0 in split_mode(mode):
        # Its strongest mode alone would be stripes.
        kind = "mixed pattern"
    if has_modes and mode:
        return f"mode-{mode} {kind}"
    return f"uniform {kind}" if has_modes and kind != "pattern" else kind


def format_state_name(kind: str, mode: Mode, has_modes: bool, cell: Mode = 0) -> str:
    return describe_kind(kind, mode, has_modes, cell).replace("orbit", "oscillation")


def format_state_counts(names: Iterable[str] | Mapping[str, int], has_one_equilibrium: bool) -> str:
    """Return text such as "the equilibrium and two mode-2 oscillations"."""
    phrases = []
    for name, count in Counter(names).items():
        if count > 1:
            phrases.append(f"{_NUMBER_WORDS.get(count, count)} {'equilibria' if name == 'equilibrium' else name + 's'}")
        elif name == "equilibrium" and has_one_equilibrium:
            phrases.append("the equilibrium")
        else:
            phrases.append(f"{'an' if name[0] in 'eo' else 'a'} {name}")
    return join_with_and(phrases)

"""The range of one parameter, and its parser."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from hopfline.model.model import Model, parse_number
from hopfline.model.parsing.syntax import normalize_typography
from hopfline.runtime.errors import InputError
from hopfline.steady_states.base import has_effect

AxisLike = str | Sequence[str | float] | None
# A narrower axis cannot be resolved in double precision.
_MIN_RELATIVE_WIDTH = 1e-6
# Bounds the magnitude of an axis's limits, and its reciprocal.
MAX_AXIS_MAGNITUDE = 1e100


class Axis(NamedTuple):
    name: str
    low: float
    high: float

    @property
    def scale(self) -> str:
        return "linear"

    def to_list(self) -> list[str | float]:
        """Return the axis in the form that `read_axis` accepts."""
        return list(self)

    def __str__(self) -> str:
        return f"{self.name}={self.low:.15g}:{self.high:.15g}"


class LogAxis(Axis):
    """A logarithmic axis. Like `Axis`, it unpacks into (name, low, high)."""

    __slots__ = ()

    @property
    def scale(self) -> str:
        return "log"

    def to_list(self) -> list[str | float]:
        return [*self, self.scale]

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {"scale": self.scale}

    def __str__(self) -> str:
        return f"{super().__str__()}:{self.scale}"


def read_axis(model: Model, specification: AxisLike, role: str) -> Axis:
    """Parse "name=low:high" or (name, low, high), optionally followed by "log".

    If `specification` is None, use the axis under [diagram] in the model file.
    """
    if specification is None:
        if role not in model.window:
            raise InputError(
                f"Name the {role} axis, as in --{role} NAME=LOW:HIGH, or give it under [diagram] in the model file. "
                f"The parameters are: {', '.join(model.parameters) or 'none'}."
                + " To vary only one, use `scan` or `branches`."
                * (role == "y")
            )
        specification = model.window[role]
    if isinstance(specification, str):
        name, _, limits = normalize_typography(specification).partition("=")
        parts: Sequence[str | float] = [name, *limits.split(":")]
    else:
        sequence = specification.to_list() if isinstance(specification, Axis) else specification
        parts = sequence if isinstance(sequence, Sequence) else []
    logarithmic = len(parts) == 4 and str(parts[3]).strip().lower() == "log"
    if len(parts) != 3 and not logarithmic:
        raise InputError(
            f"The {role} axis {str(specification)[:60]!r} must be NAME=LOW:HIGH, as in tau=0:3, or NAME=LOW:HIGH:log."
        )
    name = model.resolve_parameter_name(str(parts[0]))
    low, high = (parse_number(end, f"an end of the {role} axis") for end in parts[1:3])
    axis = (LogAxis if logarithmic else Axis)(name, low, high)
    magnitude = max(abs(axis.low), abs(axis.high))
    if logarithmic and not axis.low > 1 / MAX_AXIS_MAGNITUDE:
        raise InputError(
            f"The axis {axis} must start above {1 / MAX_AXIS_MAGNITUDE:g}. Raise its low end, or leave out :log."
        )
    if not axis.low < axis.high:
        raise InputError(f"The window {axis} is empty. Give the low end first, and a higher one after it.")
    is_representable = 1 / MAX_AXIS_MAGNITUDE < magnitude < MAX_AXIS_MAGNITUDE
    if axis.high - axis.low < _MIN_RELATIVE_WIDTH * magnitude or not is_representable:
        raise InputError(
            f"The window {axis} cannot be resolved. Make it wider than {_MIN_RELATIVE_WIDTH:g} of its ends, and keep "
            f"its size between {1 / MAX_AXIS_MAGNITUDE:g} and {MAX_AXIS_MAGNITUDE:g}."
        )
    if not has_effect(model, name):
        raise InputError(f"No equation depends on {name}, so nothing changes along it. Choose another {role} axis.")
    return axis

"""Commands that a result suggests, such as `branches` behind a subcritical stability boundary."""

import re
import shlex
from collections.abc import Mapping, Sequence

import numpy as np

from hopfline import data
from hopfline.continuation.axis import Axis
from hopfline.continuation.window import Window
from hopfline.model.model import Model
from hopfline.results.branch import Branch
from hopfline.results.point import BifurcationPoint
from hopfline.runtime.diagnostics import Diagnostic, build_note
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode

# A suggested parameter value is rounded to about this fraction of the window, so that it is easy to type.
_ROUNDING_FRACTION = 1e-3
# The code of the note that suggests `branches`. A result with patterns and orbits omits that note.
SUBCRITICAL = "subcritical-boundary"


def is_bundled_model(model: Model) -> bool:
    return model.name in data.list_model_names() and data.read_model_text(model.name) == model.text


def format_model_argument(model: Model) -> str:
    """Return the MODEL argument of a command line. A name that could be parsed as an option is not used."""
    return model.name if is_bundled_model(model) or re.fullmatch(r"\w[\w.-]*\.toml", model.name) else "model.toml"


def format_command(
    command: str, model: Model, axes: Sequence[Axis], options: Mapping[str, object] | None = None
) -> str:
    """Format the command for `model` at its parameter values. An option is omitted if None, and repeated if a list."""
    arguments = ["hopfline", command, format_model_argument(model)]
    for flag, axis in zip(("--x", "--y"), axes, strict=False):
        arguments += [flag, f"{axis.name}={':'.join(map(_format_exactly, axis.to_list()[1:]))}"]
    for name, value in model.parameters.items():
        if value != model.defaults[name]:
            arguments += ["--set", f"{name}={_format_exactly(value)}"]
    for flag, setting in (options or {}).items():
        for item in setting if isinstance(setting, list) else [] if setting is None else [setting]:
            arguments += [flag, _format_exactly(item)]
    return shlex.join(arguments)


def is_subcritical_boundary(point: BifurcationPoint) -> bool:
    """Return whether a stable interval ends at `point` in a subcritical Hopf or Turing bifurcation."""
    return point.on_boundary and point.kind != "steady" and (point.form.case or "").startswith("subcritical")


def diagnose_subcritical_points(model: Model, axis: Axis, points: Sequence[BifurcationPoint]) -> list[Diagnostic]:
    """Return a note if a scan loses stability subcritically."""
    point_ids = [p.id for p in points if is_subcritical_boundary(p) and _can_continue_from(model, p.kind, p.mode)]
    template = (
        "Stability is lost subcritically at {points}, so large oscillations or patterns may exist inside the stable "
        "region. `{command}` looks for them."
    )
    command = format_command("branches", model, [axis])
    return [build_note(SUBCRITICAL, template, points=", ".join(point_ids), command=command)] if point_ids else []


def diagnose_subcritical_curves(window: Window, curves: Sequence[Branch]) -> list[Diagnostic]:
    """Return a note if part of the stability boundary is subcritical, with a section that crosses that part."""
    segments = [np.empty((0, 2, 2))]
    for curve in (curve for curve in curves if _can_continue_from(window.model, curve.kind, curve.mode)):
        positions = window.to_positions(curve.vertices)
        segments.append(np.stack([positions[:-1], positions[1:]], axis=1)[curve.on_boundary & curve.subcritical])
    endpoints = np.concatenate(segments)
    if not len(endpoints):
        return []
    # Fix the parameter along which the boundary extends furthest, so that the section is transverse to it.
    extents = np.abs(endpoints[:, 1] - endpoints[:, 0])
    fixed_axis = int(extents.sum(axis=0).argmax())
    name, model = window.names[fixed_axis], window.model
    spans = np.sort(window.to_coordinates(endpoints)[:, :, fixed_axis], axis=1)
    if not ((spans[:, 0] <= model.parameters[name]) & (model.parameters[name] <= spans[:, 1])).any():
        order = np.argsort(spans[:, 0])
        cumulative_extent = extents[order, fixed_axis].cumsum()
        median_value = float(spans[order[np.searchsorted(cumulative_extent, cumulative_extent[-1] / 2)]].mean())
        scale = median_value if window.logarithmic[fixed_axis] else spans.max() - spans.min()
        model = model.with_parameters({name: round(median_value, -int(np.ceil(np.log10(_ROUNDING_FRACTION * scale))))})
    template = (
        "Part or all of the stability boundary is subcritical, so large oscillations or patterns may exist inside "
        "the stable region. `{command}` looks for them along one cut."
    )
    return [build_note(SUBCRITICAL, template, command=format_command("branches", model, [window.axes[1 - fixed_axis]]))]


def _can_continue_from(model: Model, kind: str, mode: Mode) -> bool:
    """Return whether `branches` continues the states that bifurcate at a Hopf or Turing point of `mode`."""
    return not mode or get_domain(model).can_continue("orbit" if kind == "hopf" else "pattern")


def _format_exactly(value: object) -> str:
    return repr(float(value)).removesuffix(".0") if isinstance(value, float) else str(value)

"""`plot`: dispatch any result to its figure, and save it."""

import copy
import os
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hopfline.diagrams.branches import Branches
from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.queries import Result
from hopfline.diagrams.scanning import Scan
from hopfline.plotting.branches import build_branch_plot
from hopfline.plotting.diagram import build_diagram_plot
from hopfline.plotting.static_figure import draw_plot
from hopfline.plotting.style import use_figure_settings
from hopfline.results.state import State
from hopfline.runtime.errors import InputError
from hopfline.runtime.files import PathLike
from hopfline.runtime.outputs import check_output, write_output
from hopfline.space.labels import Mode, parse_mode
from hopfline.space.profile import Profile
from hopfline.steady_states.roots import Spectrum
from hopfline.workflows.loading import load


def plot(
    result: Any,
    output: PathLike | None = None,
    *,
    ax: Any = None,
    point: str | None = None,
    modes: Collection[int] | None = None,
    show: str | None = None,
    boundary_only: bool = False,
    verdicts: bool = True,
) -> Any:
    """Draw any result or its file, or a state of branches, and save it to `output` (.png, .pdf or .svg) if given.

    A run can be saved as an animation, to a .gif.

    Returns the axes, `ax` or new ones: one for a diagram, a scan or branches, and a list for a run or a state.
    `modes` limits the curves or branches. `point` draws instead, on a list of new axes, the unfolding of a diagram's
    point or the state at a point of a branch. `show` is a scan's or branches' vertical axis: "v", "min v" or "period".
    `boundary_only` draws a diagram's stability boundary alone. `verdicts=False` leaves out the marks of `verify`.
    """
    if output is not None:
        check_output(output, "figure", [result])
    if isinstance(result, str | os.PathLike):
        result = load(result)
    if show is not None and not isinstance(result, Scan | Branches):
        raise InputError(f"show={show!r} requires a scan or branches, got {type(result).__name__}. Omit the option.")
    if point is not None and any(option is not None for option in (ax, modes, show)):
        raise InputError("A point fills a figure of its own. Give no axes and no modes, and do not say what to show.")
    if boundary_only and (point is not None or not isinstance(result, Diagram)):
        raise InputError("Only the figure of a whole diagram has a boundary to draw alone. Leave the option out.")
    if not verdicts and isinstance(result, Diagram | Branches):
        result = copy.copy(result)
        result.verification = None
    with use_figure_settings():
        if output is not None and Path(output).suffix.lower() == ".gif":
            return _save_animation(result, output)
        if isinstance(result, Diagram | Scan | Branches) and point is not None:
            axes = _draw_point(result, point)
        elif isinstance(result, Diagram | Branches) or (isinstance(result, Scan) and modes is None):
            axes = _draw_diagram(result, ax, modes, show, boundary_only)
        elif point is not None or modes is not None:
            raise InputError("A point or modes can be chosen only in a diagram or branches. Leave the option out.")
        else:
            axes = _draw_other(result, ax)
        if output is not None:
            with write_output(output, "figure") as temporary_path:
                get_figure(axes).savefig(temporary_path, format=Path(output).suffix[1:].lower(), dpi=200)
    return axes


def _save_animation(result: Any, output: PathLike) -> Any:
    from hopfline.plotting.snapshots import write_animation
    from hopfline.simulation.run import Run

    if not isinstance(result, Run):
        raise InputError("Only a run can be animated. Give a name that ends in .png, .pdf or .svg.")
    with write_output(output, "figure") as temporary_path:
        return write_animation(result, temporary_path)


def get_figure(axes: Any) -> Any:
    """Return the root figure of the axes that `plot` returns."""
    return np.ravel(axes)[0].figure.figure


def _draw_diagram(result: Result, ax: Any, modes: Any, show: str | None, boundary_only: bool) -> Axes:
    if not isinstance(ax, Axes | None):
        raise InputError(f"This figure needs one matplotlib Axes, got {type(ax).__name__}. Give one, or none.")
    if isinstance(result, Diagram):
        return draw_plot(build_diagram_plot(result, _parse_modes(modes, result.curves), boundary_only), ax)
    branches = [branch for branch in result.branches if branch.kind != "equilibrium"]
    return draw_plot(build_branch_plot(result, show, _parse_modes(modes, branches)), ax)


def _draw_point(result: Result, point_id: str) -> Any:
    from hopfline.normal_forms.selection import find_crossing_speed
    from hopfline.plotting.neighbourhood import plot_point
    from hopfline.plotting.profile import plot_point_profiles
    from hopfline.plotting.selection import plot_selection

    if isinstance(result, Diagram):
        return plot_point(result, result.point(point_id)).axes
    point = result.point(point_id)
    if point.profile is not None:
        return plot_point_profiles(point)
    if point.normal_form and point.form.has_competing_states and point.form.case and find_crossing_speed(point.form)[1]:
        return plot_selection(point)
    if isinstance(result, Scan):
        raise InputError(f"{point.id} has neither a steady profile nor competing waves to draw. Leave the point out.")
    return _draw_other(result.state(point_id), None)


def _draw_other(result: Any, ax: Any) -> Any:
    from hopfline.plotting.profile import plot_profile, plot_steady_states
    from hopfline.plotting.run import plot_run
    from hopfline.plotting.spectrum import plot_spectrum
    from hopfline.plotting.state import plot_state
    from hopfline.simulation.run import Run

    if ax is not None and isinstance(result, State | Profile | Spectrum | Mapping):
        raise InputError("A state fills a figure of its own. Give no axes.")
    if isinstance(result, Mapping) and result and all(map(is_steady_profile, result.values())):
        return plot_steady_states(result)
    if isinstance(result, State) and result.kind != "equilibrium":
        return plot_state(result.get_model(), result, result.id)
    if isinstance(profile := result.steady_profile if isinstance(result, State) else result, Profile):
        return plot_profile(profile)
    if isinstance(result, State):
        raise InputError("Only a pattern or an orbit of `branches` can be drawn. `roots` lists an equilibrium's roots.")
    if isinstance(result, Spectrum):
        return plot_spectrum(result)
    if isinstance(result, Run):
        return plot_run(result, ax)
    from hopfline.plotting.sweep import plot_sweep
    from hopfline.workflows.sweeps.results import Sweep

    if isinstance(result, Sweep):
        return plot_sweep(result, ax)
    raise InputError(f"Cannot draw a {type(result).__name__}. Give a result of hopfline, or the file of one.")


def is_steady_profile(state: Any) -> bool:
    return isinstance(state, State) and state.steady_profile is not None


def _is_mode(mode: Any) -> bool:
    parts = mode if isinstance(mode, list | tuple) and len(mode) == 2 else [mode]
    return all(isinstance(part, int | np.integer) and part >= 0 for part in parts)


def _parse_modes(modes: Any, curves: Iterable[Any]) -> set[Mode] | None:
    """Validate `modes`, of which one at least must be the mode of one of `curves`."""
    if modes is None:
        return None
    if not isinstance(modes, Collection) or not all(map(_is_mode, modes)):
        raise InputError("Modes are whole numbers from 0. Give a list such as [0, 1, 2], or on a rectangle of pairs.")
    selected, available = set(map(parse_mode, modes)), sorted({curve.mode for curve in curves})
    if available and selected.isdisjoint(available):
        raise InputError(f"No curve or branch has one of these modes. Choose from: {', '.join(map(str, available))}.")
    return selected

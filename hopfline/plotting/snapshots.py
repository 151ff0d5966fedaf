"""Draw a run at single times, side by side or as an animation."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from hopfline.numerics.arrays import Floats
from hopfline.plotting.style import COLOURS, PLAIN_TEXT, format_model_title, sanitize_text
from hopfline.runtime.errors import InputError
from hopfline.simulation.run import Run
from hopfline.space.domain import get_domain

# Times of the snapshots, as fractions of the run.
SNAPSHOT_FRACTIONS = (0.1, 0.3, 1.0)
_MAX_FRAMES = 100
_FRAMES_PER_SECOND = 12


def draw_snapshots(panels: Sequence[Axes], run: Run) -> None:
    """Draw the first species of a two-dimensional run, with a separate colour scale for each snapshot."""
    assert run.y is not None
    values = run[run.species[0]]
    for ax, fraction in zip(panels, SNAPSHOT_FRACTIONS, strict=True):
        row = round(fraction * (len(run.times) - 1))
        draw_plane(ax, values[row], run.x[-1], run.y[-1])
        ax.set_title(_format_snapshot_title(run, row), **PLAIN_TEXT)


def write_animation(run: Run, path: Path) -> list[Axes]:
    """Save the first species as a GIF of at most `_MAX_FRAMES` samples."""
    if not get_domain(run.model).is_spatial:
        raise InputError("Only a run in space can be animated. Give a name that ends in .png, .pdf or .svg.")
    figure, values = Figure(figsize=(6.4, 5), dpi=80, layout="constrained"), run[run.species[0]]
    figure.suptitle(format_model_title(run.model), **PLAIN_TEXT)
    ax, canvas, frames = figure.add_subplot(), FigureCanvasAgg(figure), []
    if run.y is None:
        (line,) = ax.plot(run.x, values[0], color=COLOURS[0])
        ax.update_datalim([(run.x[0], values.min()), (run.x[-1], values.max())])
        ax.set(xlabel="x", xlim=run.x[[0, -1]])
    else:
        image = draw_plane(ax, values[0], run.x[-1], run.y[-1])
        image.set_clim(values.min(), values.max())
    for row in np.unique(np.linspace(0, len(values) - 1, _MAX_FRAMES).round().astype(int)).tolist():
        if run.y is None:
            line.set_ydata(values[row])
        else:
            image.set_data(values[row].T)
        ax.set_title(_format_snapshot_title(run, row), **PLAIN_TEXT)
        canvas.draw()
        figure.set_layout_engine("none")
        frames.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=1000 / _FRAMES_PER_SECOND, loop=0)
    return [ax]


def draw_plane(ax: Axes, values: Floats, length: float, width: float) -> Any:
    """Draw `values[x, y]` on a uniform grid, with a colour bar."""
    image = ax.imshow(values.T, origin="lower", extent=(0, length, 0, width), interpolation="bilinear")
    ax.figure.colorbar(image, ax=ax, pad=0.02, shrink=0.8)
    ax.set(xlabel="x", ylabel="y")
    return image


def _format_snapshot_title(run: Run, row: int) -> str:
    return f"{sanitize_text(run.species[0])} at t = {run.times[row]:.5g}"

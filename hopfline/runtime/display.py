"""Presentation that needs no plotting library: progress callbacks, text wrapping, and the Jupyter display hook."""

import io
import re
import textwrap
from collections.abc import Callable
from typing import Any, ClassVar

# Called with the stage's name, the completed work and the total work.
Progress = Callable[[str, float, float], None]
# Not broken across lines: a command in backticks (so that it can be copied), "name = value", and a pair of modes.
_UNBREAKABLE_PATTERN = re.compile(r"`[^`]*`| = |\[-?\d+, ")
_NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"


class FigureDisplayMixin:
    # Builds a result's figure. hopfline/__init__.py sets it, because results may not import the plotting layer.
    _figure: ClassVar[Callable[[Any], Any]]

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        FigureDisplayMixin._figure(self).savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def ignore_progress(stage: str, done: float, total: float) -> None:
    """The default progress callback."""


def wrap_text(text: str, width: int, indent: str = "") -> str:
    """Wrap `text` to `width` columns. `indent` precedes every line but the first."""
    joined = _UNBREAKABLE_PATTERN.sub(lambda match: match[0].replace(" ", _NO_BREAK_SPACE), text)
    filled = textwrap.fill(joined, width, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False)
    return filled.replace(_NO_BREAK_SPACE, " ")

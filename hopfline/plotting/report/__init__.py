"""One HTML page about a diagram, which works offline."""

from hopfline.plotting.report.page import report

__all__ = ["report"]

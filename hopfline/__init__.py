"""Two-parameter bifurcation diagrams of reaction-diffusion systems with delays.

The names listed here, and the documented attributes of what they return, are the public interface. They are
imported on first use, so that the command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from hopfline.runtime.display import FigureDisplayMixin
from hopfline.runtime.errors import ComputationError, HopflineError, InputError
from hopfline.version import __version__

if TYPE_CHECKING:
    from hopfline.attractor_search.branching import branches
    from hopfline.data import models
    from hopfline.diagrams.branches import Branches
    from hopfline.diagrams.diagram import Diagram
    from hopfline.diagrams.exporting import export
    from hopfline.diagrams.queries import points, query
    from hopfline.diagrams.scanning import Scan, scan
    from hopfline.diagrams.verification import Verification
    from hopfline.mapping.driver import trace
    from hopfline.plotting.drawing import plot
    from hopfline.plotting.report import report
    from hopfline.simulation.driver import simulate
    from hopfline.simulation.run import Run, RunError
    from hopfline.steady_states.roots import Spectrum
    from hopfline.steady_states.spectrum import roots
    from hopfline.workflows.loading import load
    from hopfline.workflows.reproduction import reproduce
    from hopfline.workflows.sweeps.driver import sweep
    from hopfline.workflows.sweeps.results import Sweep
    from hopfline.workflows.verification.driver import verify

__all__ = [
    "Branches", "ComputationError", "Diagram", "HopflineError", "InputError", "Run", "RunError", "Scan", "Spectrum",
    "Sweep", "Verification", "__version__", "branches", "export", "load", "models", "plot", "points", "query", "report",
    "reproduce", "roots", "scan", "simulate", "sweep", "trace", "verify",
]  # fmt: skip

_MODULES = {
    "attractor_search.branching": "branches",
    "data": "models",
    "diagrams.branches": "Branches",
    "diagrams.diagram": "Diagram",
    "diagrams.exporting": "export",
    "diagrams.queries": "points query",
    "diagrams.scanning": "Scan scan",
    "diagrams.verification": "Verification",
    "mapping.driver": "trace",
    "plotting.drawing": "plot",
    "plotting.report": "report",
    "simulation.driver": "simulate",
    "simulation.run": "Run RunError",
    "steady_states.roots": "Spectrum",
    "steady_states.spectrum": "roots",
    "workflows.loading": "load",
    "workflows.reproduction": "reproduce",
    "workflows.sweeps.driver": "sweep",
    "workflows.sweeps.results": "Sweep",
    "workflows.verification.driver": "verify",
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"hopfline.{module}"), name)
    raise AttributeError(f"module 'hopfline' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


def _build_result_figure(result: Any) -> Any:
    from hopfline.plotting.drawing import get_figure, plot

    return get_figure(plot(result))


FigureDisplayMixin._figure = _build_result_figure

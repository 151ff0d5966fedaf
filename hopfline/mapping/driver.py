"""`trace`: the diagram of the equilibria, and on request that of the patterns and orbits too."""

from typing import TYPE_CHECKING

from hopfline.continuation.axis import AxisLike
from hopfline.diagrams import tracing
from hopfline.diagrams.diagram import Diagram
from hopfline.model.parsing.reader import ModelLike, Parameters, load_model
from hopfline.runtime.display import Progress, ignore_progress
from hopfline.runtime.errors import InputError
from hopfline.space.domain import get_domain

if TYPE_CHECKING:
    from concurrent.futures import Executor


def trace(
    model: ModelLike,
    x: AxisLike = None,
    y: AxisLike = None,
    *,
    params: Parameters = None,
    max_modes: int | None = None,
    equilibria: str | None = None,
    boundary_only: bool = False,
    secondary: bool = False,
    budget: float | None = None,
    workers: int | None = None,
    executor: "Executor | None" = None,
    progress: Progress = ignore_progress,
) -> Diagram:
    """Every bifurcation curve, codimension-two point and region in a window of two parameters.

    An axis is ("tau", 0, 3) or "tau=0:3"; the default is the model file's. `max_modes` overrides the highest mode
    that is traced. The whole sheet of the chosen equilibrium is followed, and every other that is stable somewhere.
    `equilibria="all"` adds the rest, and `equilibria="connected"` follows only the first.
    `boundary_only` leaves out the curves between unstable regions. Read `complete` and `warnings` of the result before
    you rely on it.

    `secondary` adds the bifurcation curves of patterns and orbits, and the map of which states are stable where. That
    spends a `budget` of steps, on `workers` local processes or on any `executor`.
    """
    if secondary:
        from hopfline.mapping.result import add_map, check_request

        check_request(budget, workers, executor)
        if boundary_only:
            raise InputError("--secondary starts from curves that --boundary-only leaves out. Give only one of them.")
        loaded = load_model(model, params)
        if not get_domain(loaded).can_continue("orbit"):
            raise InputError(
                f"The map of patterns and orbits needs an interval, not a {loaded.shape}. `hopfline branches` follows "
                "them along one parameter."
            )
    elif not (budget is None and workers is None and executor is None):
        raise InputError(
            "A budget, workers or a cluster serve only the secondary curves. Add --secondary, or omit them."
        )
    diagram = tracing.trace_equilibria(
        model, x, y, params=params, max_modes=max_modes, equilibria=equilibria, boundary_only=boundary_only,
        progress=progress,
    )  # fmt: skip
    if secondary:
        add_map(diagram, budget, workers, executor, progress)
    return diagram

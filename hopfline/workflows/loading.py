"""Open a saved result of any kind."""

from typing import Any

from hopfline.diagrams.queries import coerce_result
from hopfline.runtime import hdf5
from hopfline.runtime.files import PathLike


def load(path: PathLike) -> Any:
    """The diagram, scan, branches, run or sweep in a file. Nothing in the file is executed, and no link is followed."""
    kind = hdf5.read_kind(path)
    if kind == "sweep":
        from hopfline.workflows.sweeps.results import load_sweep

        return load_sweep(path)
    if kind == "run":
        from hopfline.simulation.run import load_run

        return load_run(path)
    return coerce_result(path)

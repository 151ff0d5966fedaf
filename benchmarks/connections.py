"""Curves of connecting orbits: the Lorenz curve against AUTO's HomCont, and whole maps against the floor.

Both programs start from an orbit of long period at sigma = 10, and continue to sigma = 5 and to sigma = 20. AUTO gets
the coarsest mesh and the longest steps, of those tried, that give both ends to 1e-6. It does not check its own error.
"""

import itertools
import tempfile
import time

import numpy as np

from benchmarks.auto_program import AUTO_LIBRARY, AutoProgram
from benchmarks.commands import REPEATS, compare_with_floor
from hopfline.connections.connection_tracing import trace_connections
from tests.support.connection_models import BAZYKIN, LORENZ, MORRIS_LECAR, build_section_seed, build_window
from tests.support.orbit_models import write_model

EXPECTED_RHO = {5.0: 16.964031, 20.0: 16.093898}
MAX_ERROR = 1e-6
AUTO_MESHES, AUTO_STEPS, AUTO_PERIOD = (10, 15, 25, 40), (4.0, 1.0), 7.0
MAPS = {
    "bazykin": (BAZYKIN, "alpha=0.1:0.6", "delta=0.05:0.3"),
    "morris-lecar": (MORRIS_LECAR, "I=20:110", "phi=0.05:0.3"),
}
# The median that is asked of the maps of well-known models.
MAP_FLOORS = 20


def compute_error(rho_values: list[float]) -> float:
    return float(np.abs(np.array(rho_values) / list(EXPECTED_RHO.values()) - 1).max())


def time_hopfline() -> tuple[float, float]:
    model, times = write_model(*LORENZ), []
    window, seed = build_window(model, "rho=5:40", "sigma=5:20"), build_section_seed(model, "rho=12:26", sigma=10)
    for _ in range(REPEATS):
        started = time.process_time()
        (curve,) = trace_connections(window, seed)
        times.append(time.process_time() - started)
    return min(times), compute_error([curve.x[curve.y.argmin()], curve.x[curve.y.argmax()]])


def time_auto(directory: str) -> tuple[float, float]:
    # The second parameter is sigma - 10. AUTO differentiates by the parameters numerically.
    rates = ["(10 + par(2))*(s2 - s1)", "s1*(p - s3) - s2", "s1*s2 - 8*s3/3"]
    program, results = AutoProgram(directory, rates, [float(np.sqrt(8 * 19 / 3))] * 2 + [19.0], 20.0), []
    hopf = program.run(IPS=1, ICP=[1], DS=0.1, DSMAX=1.0, RL1=30, NPAR=36).get_restart("hopf")
    for mesh, step in itertools.product(AUTO_MESHES, AUTO_STEPS):
        settings = {"NTST": mesh, "DSMAX": step, "NPAR": 36}
        orbit = program.run(hopf, IPS=2, ICP=[1, 11], DS=0.1, UZSTOP={11: AUTO_PERIOD}, **settings)
        settings |= {"IPS": 9, "ICP": [1, 2], "JAC": -1, "ISP": 0, "ILP": 0, "NUNSTAB": 1, "NSTAB": 2, "IEQUIB": 1}
        settings |= {"ITWIST": 0, "ISTART": 4, "UZSTOP": {2: [sigma - 10 for sigma in EXPECTED_RHO]}}
        try:
            runs = [
                [program.run(orbit.get_restart("user"), DS=sign, **settings) for sign in (0.1, -0.1)]
                for _ in range(REPEATS)
            ]
            ends = sorted((output.list_points("user")[0][2] for output in runs[0]), reverse=True)
        except IndexError:
            continue
        if compute_error(ends) < MAX_ERROR:
            results.append((min(sum(output.seconds for output in pair) for pair in runs), compute_error(ends)))
    return min(results)


def measure() -> list[dict]:
    seconds, error = time_hopfline()
    measured = f"{seconds:.2f} s at {error:.0e}"
    with tempfile.TemporaryDirectory() as directory:
        if AUTO_LIBRARY.is_dir():
            auto_seconds, auto_error = time_auto(directory)
            measured = (
                f"{seconds / auto_seconds:.2g} × AUTO: {measured}, against {auto_seconds:.2f} s at {auto_error:.0e}"
            )
        rows = [{"work": "the homoclinic curve of the Lorenz system", "target": "", "measured": measured, "met": None}]
        for name, (model, x, y) in MAPS.items():
            command = ["trace", str(write_model(*model)), "--x", x, "--y", y, "--secondary", "--workers", "1"]
            command += ["--no-plot", "-o", "out.h5"]
            rows.append(compare_with_floor(f"`trace {name} --secondary`", MAP_FLOORS, [command] * 2, directory))
    return rows

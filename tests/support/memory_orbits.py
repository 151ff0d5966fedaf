"""Sharp periodic orbits of the bundled model `memory`."""

import hopfline

MEMORY_INITIAL = ["u = (1 + 0.01*cos(x) + 0.01*cos(1.5*x) + 0.007*cos(0.5*x))/3", "v = 1/3"]
# Rows of (d21, tau, period). The periods are extrapolated from finite volumes on 128, 256 and 512 cells.
MEMORY_PERIODS = [(30, 2, 12.8777), (45, 1, 8.1180), (60, 1, 6.7982), (100, 2, 24.7275)]


def simulate_memory(d21, tau, **options):
    """Return the run to t = 300. At d21 = 45 it continues until its chaotic transient, of random length, has ended."""
    options["params"] = {"d21": d21, "tau": tau}
    run = hopfline.simulate("memory", 300, initial=MEMORY_INITIAL, **options)
    for _ in range(5):
        if d21 == 45 and run.regime != "periodic":
            run = hopfline.simulate("memory", 300, initial=run, **options)
    return run

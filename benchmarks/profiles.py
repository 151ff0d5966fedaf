"""Scans and diagrams of nonuniform steady states, as whole commands against the floor."""

import tempfile
from pathlib import Path

from benchmarks.commands import HOPFLINE, REPEATS, compare_with_floor, time_process
from tests.support.profile_models import DIRICHLET, model

EXAMPLE_DIRECTORY = Path(__file__).parents[1] / "examples"


def format_brusselator(diffusivities: tuple[float, float], length: float, boundary_values: tuple[str, str]) -> str:
    u = f'u = "{diffusivities[0]}*lap(u) + a - (b + 1)*u + u^2*v"'
    v = f'v = "{diffusivities[1]}*lap(v) + b*u - u^2*v"'
    boundary = 'u = "u = {}"\nv = "v = {}"'.format(*boundary_values)
    return model(f"{u}\n{v}", f"a = 2\nb = 2.5\nL = {length}", 'length = "L"', boundary)


DISC = model(
    'u = "lap(u) + dx(u)/x + r*u*(1 - u(t - 0.1))"',
    "r = 8",
    "length = 1",
    'u = { left = "dx(u) = 0", right = "u = 0" }',
)
OSCILLATING_BRUSSELATOR = format_brusselator((0.008, 0.004), 1, ("a", "b/a"))
# The description, the model, and the command with its axes.
CASES = (
    ("one species with Dirichlet conditions", DIRICHLET, "trace --x r=0.5:3 --y tau=0:3"),
    ("a delayed logistic equation on a disc", DISC, "scan --x r=3:12"),
    ("a Dirichlet Brusselator with Hopf points", OSCILLATING_BRUSSELATOR, "scan --x b=2:6"),
    ("a Dirichlet Brusselator with Hopf curves", OSCILLATING_BRUSSELATOR, "trace --x b=4:6 --y L=0.4:1"),
    ("a Dirichlet Brusselator with boundary layers", format_brusselator((1, 2), 10, ("1", "1")), "scan --x b=2:8"),
    ("a Dirichlet Brusselator with Turing patterns", format_brusselator((1, 8), 10, ("a", "b/a")), "scan --x b=2:5"),
)


def measure() -> list[dict]:
    rows = []
    with tempfile.TemporaryDirectory() as directory:
        for description, text, command in CASES:
            Path(directory, "model.toml").write_text(text)
            name, *axes = command.split()
            arguments = [name, "model.toml", *axes, "--no-plot", "-o", f"{name}.h5"]
            if not rows:
                time_process(HOPFLINE + arguments, directory)
            rows.append(compare_with_floor(f"`{name}` of {description}", 6, [arguments] * REPEATS, directory))
        for path in sorted(EXAMPLE_DIRECTORY.glob("*.toml")):
            arguments = ["trace", str(path), "--no-plot"]
            rows.append(compare_with_floor(f"`trace examples/{path.name}`", 30, [arguments], directory))
    return rows

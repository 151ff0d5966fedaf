"""Models with connecting orbits, and helpers that trace their curves without a map."""

import numpy as np
from orbit_models import write_model

import hopfline
from hopfline.connections.connection_seeds import build_branch_end_seeds, build_double_zero_seeds
from hopfline.connections.connection_tracing import trace_connections
from hopfline.continuation.axis import read_axis
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model

# Each is the arguments of `write_model`.
BAZYKIN = (
    {"u": "u - u*v/(1 + alpha*u) - 0.01*u^2", "v": "-v + u*v/(1 + alpha*u) - delta*v^2"},
    {"alpha": 0.1, "delta": 0.1},
    {"u": 1.25, "v": 1.1},
)
MORRIS_LECAR = (
    {
        "V": "(I - 2*(V + 60) - 8*w*(V + 84) - 2*(1 + tanh((V + 1.2)/18))*(V - 120))/20",
        "w": "phi*cosh((V - 12)/34.8)*((1 + tanh((V - 12)/17.4))/2 - w)",
    },
    {"I": 0, "phi": 0.1},
    {"V": -60, "w": 0},
)
LORENZ = (
    {"u": "sigma*(v - u)", "v": "u*(rho - w) - v", "w": "u*v - 8*w/3"},
    {"sigma": 10, "rho": 10},
    {"u": 4.9, "v": 4.9, "w": 9},
)


def write_oscillator(force, length=None, diffusivities=(0, 0)):
    """Return u'' = force, in the parameters a and b, with v = u'."""
    transport = {name: f"{rate}*lap({name}) + " if rate else "" for name, rate in zip("uv", diffusivities, strict=True)}
    equations = {"u": transport["u"] + "v", "v": transport["v"] + force}
    return write_model(equations, {"a": -0.1, "b": -0.5}, {"u": 0, "v": 0}, length)


def build_window(model, x, y):
    loaded = load_model(model)
    return Window(loaded, [read_axis(loaded, x, "x"), read_axis(loaded, y, "y")])


def trace_from_points(model, x, y):
    """Return the curves from each Bogdanov-Takens point of the window."""
    diagram = hopfline.trace(model, x, y)
    seeds = [seed for point in diagram.points for seed in build_double_zero_seeds(diagram.window, point)]
    return _check_curves([curve for seed in seeds for curve in trace_connections(diagram.window, seed)])


def build_section_seed(model, section, **fixed_parameters):
    """Return the seed at the first end of infinite period among the branches along `section`."""
    branches = hopfline.branches(model, section, params=fixed_parameters, depth=1).branches
    return next(seed for branch in branches for seed in build_branch_end_seeds(branch, fixed_parameters, "K1"))


def trace_from_section(model, x, y, section, **fixed_parameters):
    seed = build_section_seed(model, section, **fixed_parameters)
    return _check_curves(trace_connections(build_window(model, x, y), seed))


def _check_curves(curves):
    assert [warning for curve in curves for warning in curve.warnings] == []
    return curves


def interpolate_cubic(arguments, values, argument):
    """Return the value at the first crossing of `argument`, from the four nearest vertices of a curve."""
    crossing = np.flatnonzero((arguments[:-1] - argument) * (arguments[1:] - argument) <= 0)[0]
    rows = np.arange(4) + np.clip(crossing - 1, 0, len(arguments) - 4)
    return np.polynomial.Polynomial.fit(arguments[rows], values[rows], 3)(argument)

"""Small models for the tests of orbits, and their diagrams, each computed once."""

import functools
import tempfile
from pathlib import Path

import hopfline

_DIRECTORY = tempfile.TemporaryDirectory()


def write_model(equations, parameters, equilibrium, length=None):
    sections = {"equations": equations, "parameters": parameters, "equilibrium": equilibrium}
    sections |= {} if length is None else {"domain": {"length": length}}
    text = "".join(
        f"[{name}]\n" + "".join(f'{key} = "{value}"\n' for key, value in entries.items())
        for name, entries in sections.items()
    )
    path = Path(_DIRECTORY.name, f"model-{abs(hash(text))}.toml")
    path.write_text(text)
    return path


def write_radial_model(growth, rotation="1", **parameters):
    """r' = r growth and theta' = rotation, as formulas in S = r^2 and the parameter m."""
    growth, rotation = (f"({formula.replace('S', '(u^2 + v^2)')})" for formula in (growth, rotation))
    return write_model(
        {"u": f"{growth}*u - {rotation}*v", "v": f"{growth}*v + {rotation}*u"},
        {"m": -0.5} | parameters,
        {"u": 0, "v": 0},
    )


MACKEY_GLASS = {"u": "beta*u(t - tau)/(1 + u(t - tau)^10) - u"}, {"beta": 2, "tau": 1}, {"u": 1}
MODELS = {
    "mackey-glass": MACKEY_GLASS,
    "lorenz": (
        {"u": "10*(v - u)", "v": "u*(rho - w) - v", "w": "u*v - 8/3*w"},
        {"rho": 24},
        {"u": 7.8, "v": 7.8, "w": 23},
    ),
    "reactor": (
        {
            "u": "-u + D*(1 - u)*exp(w)",
            "v": "-v + D*exp(w)*(1 - u - 0.04*v)",
            "w": "-2.55*w + 8*D*exp(w)*(1 - u + 0.04*v)",
        },
        {"D": 0.01},
        {"u": 0.01, "v": 0.01, "w": 0.03},
    ),
    "roessler": ({"u": "-v - w", "v": "u + a*v", "w": "2 + w*(u - 4)"}, {"a": 0.1}, {"u": 0.05, "v": -0.5, "w": 0.5}),
}


@functools.cache
def compute_branches(name, axis, **params):
    return hopfline.branches(write_model(*MODELS[name]) if name in MODELS else name, axis, params=params)


def list_orbit_branches(result):
    return [branch for branch in result.exploration.branches if branch.kind == "orbit"]


def list_points(result, kind, branch=None):
    return [
        point
        for point in result.exploration.points
        if point.kind == kind and (branch is None or point.branch == branch.id)
    ]


def list_values(points):
    return [value for point in points for value in point.at.values()]


def find_orbits_at(result, **at):
    return [state for state in result.states_at(**at) if state.kind == "orbit"]

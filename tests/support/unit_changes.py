"""Models in random units and a random order of species, for tests that results depend on neither."""

import re
from typing import NamedTuple

import numpy as np


class System(NamedTuple):
    """`equations` may use the parameters p, which is `value`, and q = 0.5; literal delays, x, lap and dx.

    `dirichlet` gives boundary values.
    """

    equations: dict
    value: float
    equilibrium: dict
    length: float | None = None
    dirichlet: dict | None = None
    shape: str = "interval"


class Units(NamedTuple):
    """The factors by which values are multiplied. `species` is also the order of the equations."""

    species: dict
    time: float
    length: float
    parameter: float


def draw_units(system, seed):
    """Return factors from 1e-9 to 1e9, of which the first two species have the extremes. Seed None changes nothing."""
    names = list(system.equations)
    if seed is None:
        return Units(dict.fromkeys(names, 1.0), 1.0, 1.0, 1.0)
    generator = np.random.default_rng(seed)
    signs = np.resize([1, -1], len(names) + 3) * np.r_[[(-1) ** seed] * (len(names) + 1), generator.choice([-1, 1], 2)]
    *species, time, length, parameter = (10 ** (signs * generator.uniform(6, 9, len(signs)))).tolist()
    factors = dict(zip(names, species, strict=True))
    return Units({name: factors[name] for name in generator.permutation(names).tolist()}, time, length, parameter)


def format_model(system, units):
    """Return the text of the model file for `system` in `units`."""

    def convert_term(match):
        name, delay = match.groups()
        return f"({name}{f'(t - {float(delay) * units.time!r})' if delay else ''}/{units.species[name]!r})"

    def convert_expression(text):
        text = re.sub(rf"\b({'|'.join(system.equations)})\b(?:\(t - ([\d.]+)\))?", convert_term, text)
        text = text.replace("lap(", f"{units.length**2!r}*lap(").replace("dx(", f"{units.length!r}*dx(")
        text = re.sub(r"\b([pq])\b", rf"(\1/{units.parameter!r})", text)
        return re.sub(r"\bx\b", f"(x/{units.length!r})", text)

    lines = ["[equations]"]
    for name, factor in units.species.items():
        lines.append(f'{name} = "{factor / units.time!r}*({convert_expression(system.equations[name])})"')
    lines += ["[parameters]", f"p = {system.value * units.parameter!r}"]
    lines += [f"q = {units.parameter / 2!r}"] * bool(re.search(r"\bq\b", " ".join(system.equations.values())))
    lines.append("[equilibrium]")
    for name, guess in system.equilibrium.items():
        lines.append(f'{name} = "{units.species[name]!r}*({convert_expression(str(guess))})"')
    if system.length:
        lines += ["[domain]", f"length = {system.length * units.length!r}", f'shape = "{system.shape}"']
    if system.dirichlet:
        lines.append("[boundary]")
        lines += [f'{name} = "{name} = {value * units.species[name]!r}"' for name, value in system.dirichlet.items()]
    return "\n".join(lines)


SYSTEMS = {
    "brusselator": System(
        {"u": "lap(u) + 2 - (p + 1)*u + u^2*v", "v": "8*lap(v) + p*u - u^2*v"}, 3.5, {"u": 2, "v": "p/2"}, 4
    ),
    "predator": System(
        {"u": "u*(1 - u/p) - u*v/(1 + u)", "v": "v*u/(1 + u) - 0.5*v"}, 5, {"u": 1, "v": "2*(1 - 1/p)"}
    ),
    "zero-component": System(
        {"u": "p*(v + u/6 - u^3/16)", "v": "u - v + w", "w": "-14*v"}, 1, {"u": 1.632993, "v": 0, "w": -1.632993}
    ),
    "saturated": System(
        {"u": "lap(u) - u + (1 + tanh(p - 30*v))/2", "v": "lap(v) - v + (1 + tanh(14 - 30*u))/2"},
        14, {"u": 1.26565e-14, "v": 1}, 10,
    ),
    "origin": System({"u": "p*u - v - u^3", "v": "u - v(t - 0.2)/10"}, 0.5, {"u": 0, "v": 0}),
    "absent-predator": System(
        {"u": "lap(u) + p*u*(1 - u(t - 1) - v)", "v": "lap(v) + v*(u - 3)"}, 1.8, {"u": 1, "v": 0}, 2
    ),
    "swift-hohenberg": System({"u": "(p - 1)*u - 2*lap(u) - lap(lap(u)) - u^3"}, 0.1, {"u": 0}, 7),
    "habitat": System(
        {"u": "lap(u) - 0.3*dx(u) + p*u*(1 + x/9 - u(t - 1))", "v": "lap(v) + u - v"},
        3.5, {"u": 0.6, "v": 0.3}, 3, {"u": 0, "v": 0},
    ),
}  # fmt: skip

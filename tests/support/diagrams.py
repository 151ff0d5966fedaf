"""Diagrams and models that several test files use."""

import functools

from reference import REFERENCE

import hopfline


@functools.cache
def reference_diagram(index):
    entry = REFERENCE["diagrams"][index]
    return hopfline.trace(entry["model"], entry["x"], entry["y"], params=entry["set"])


def model_text(equations, parameters, length=None, guess=None):
    sections = {"equations": equations, "parameters": parameters, "domain": length and {"length": length}}
    sections["equilibrium"] = guess
    return "".join(
        f"[{section}]\n" + "".join(f'{key} = "{value}"\n' for key, value in entries.items())
        for section, entries in sections.items()
        if entries
    )


def oscillator(growth):
    """A planar model in the parameters a and b whose roots are growth +- i."""
    equations = {"u": f"({growth})*u - v - u^3", "v": f"u + ({growth})*v"}
    return model_text(equations, {"a": 0.5, "b": 0.5}, guess={"u": 0, "v": 0})


LOGISTIC = model_text({"u": "r*u*(1 - u(t - tau))"}, {"r": 1, "tau": 1})
BRUSSELATOR = model_text(
    {"u": "d1*lap(u) + a - (b + 1)*u + u^2*v", "v": "d2*lap(v) + b*u - u^2*v"},
    {"a": 2, "b": 3, "d1": 1, "d2": 8, "L": 10},
    "L",
)
PREDATOR = model_text({"u": "u*(1 - u/K) - u*v/(1 + u)", "v": "v*(2*u/(1 + u) - d)"}, {"K": 2, "d": 1})
MACKEY_GLASS = model_text({"u": "b*u(t - tau)/(1 + u(t - tau)^n) - 0.1*u"}, {"b": 0.2, "n": 10, "tau": 2})
RATIO_DEPENDENT = model_text({"u": "u*(1 - u) - a*u*v/(u + v)", "v": "0.5*v*(u/(u + v) - m)"}, {"a": 1, "m": 0.5})
CUSP = model_text({"u": "a + b*u - u^3"}, {"a": 0.5, "b": -0.5}, guess={"u": 0.6})

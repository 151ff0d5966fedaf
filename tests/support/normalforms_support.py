"""Small models with known normal forms, and a short way to ask for one."""

import numpy as np
from diagrams import model_text

from hopfline.model.parsing.reader import load_model
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.points import compute_normal_forms
from hopfline.steady_states.base import find_base_state


def build_model(equations, parameters, length=None, guess=None):
    values = {name: float(value) for name, value in parameters.items()}
    return load_model(model_text(equations, values, length, guess))


def compute_form(model, kind, modes, omegas, by, state=None, unstable=0):
    state = np.zeros(len(model.species)) if state is None else np.array(state, dtype=float)
    (form,) = compute_normal_forms(
        model, kind, model.values[None], state[None], [modes], [omegas], list(by), [unstable]
    )
    return form


def compute_reference_form(point):
    model = load_model(point["model"], point["set"] | point["at"])
    arguments = (point["kind"], point["modes"], point["omegas"], point["at"])
    return compute_form(model, *arguments, find_base_state(model).state, point["other_unstable_roots"])


def build_double_hopf_form(cubic, linear=((1, 0), (0, 1)), unstable=0):
    """A normal form with the given coefficients, and no model behind it."""
    return NormalForm(
        kind="double-hopf",
        modes=[0, 1],
        omegas=[1.0, 1.4],
        linear=[{"a": complex(a), "b": complex(b)} for a, b in linear],
        cubic=[[complex(value) for value in row] for row in cubic],
        constant={},
        coefficients={},
        resonant_terms=[],
        vectors=[[1 + 0j], [1 + 0j]],
        species=("u",),
        spatial=True,
        unstable=unstable,
    )


def build_transformed_model(first, second, parameters):
    """The system X' = first, Y' = second in the variables of X = u + 0.4 Y^2 - 0.3 Y^3, Y = v + 0.5 u^2 + 0.2 u^3."""
    y = "(v + 0.5*u^2 + 0.2*u^3)"
    x = f"(u + 0.4*{y}^2 - 0.3*{y}^3)"
    f, g = (f"({right.replace('X', x).replace('Y', y)})" for right in (first, second))
    u = f"({f} - (0.8*{y} - 0.9*{y}^2)*{g})"
    return build_model({"u": u, "v": f"{g} - (u + 0.6*u^2)*{u}"}, parameters)


def build_generalized_hopf_model(quintic, cubic=0.0):
    """Z' = (a + 1.3i) Z + (cubic + b + 0.7i) Z |Z|^2 + quintic Z |Z|^4 for Z = X + iY, which is 2 z."""
    square = "(X^2 + Y^2)"
    growth, turn = f"(a + b*{square} + {quintic}*{square}^2)", f"(1.3 + 0.7*{square})"
    return build_transformed_model(f"{growth}*X - {turn}*Y", f"{turn}*X + {growth}*Y", {"a": 0, "b": cubic})


def build_two_mode_model(m, n, nonlinearity):
    """A scalar equation in which modes m and n are critical, with growth rate -(k^2 - m^2)(k^2 - n^2) / (1 + k^2).

    w relaxes to u smoothed, w = u / (1 + k^2), which is exact at a zero root.
    """
    gain = (1 + m * m) * (1 + n * n)
    return build_model(
        {
            "u": f"(1 + b)*lap(u) + ({m * m + n * n + 1} + a)*u - {gain}*w + {nonlinearity}",
            "w": "1000*(lap(w) + u - w)",
        },
        {"a": 0, "b": 0},
        "pi",
    )

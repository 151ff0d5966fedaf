"""One-parameter results that several test files use, of models whose states are known exactly."""

import functools
import math

from diagrams import model_text

import hopfline

# With s = u^2 + v^2: s' = 2s(a + s - s^2), and the angle turns at the rate 1 + s. The orbits fold at a = -1/4.
_GROWTH, _ANGULAR_SPEED = "(a + (u^2 + v^2) - (u^2 + v^2)^2)", "(1 + u^2 + v^2)"
BAUTIN = model_text(
    {"u": f"{_GROWTH}*u - {_ANGULAR_SPEED}*v", "v": f"{_GROWTH}*v + {_ANGULAR_SPEED}*u"},
    {"a": -0.4},
    guess={"u": 0, "v": 0},
)
# Mode n leaves zero at L = n pi. Along a pattern, (u_x^2 + u^2)/2 - u^4/4 is the same at every x.
ALLEN_CAHN = model_text({"u": "lap(u) + u - u^3"}, {"L": 2}, "L", guess={"u": 0})


def bautin_orbits(a):
    """Return the radius, the period and the multiplier of each orbit, the smaller first."""
    squares = [s for s in (0.5 - math.sqrt(0.25 + a), 0.5 + math.sqrt(0.25 + a)) if s > 0]
    return [
        (math.sqrt(s), 2 * math.pi / (1 + s), math.exp(2 * s * (1 - 2 * s) * 2 * math.pi / (1 + s))) for s in squares
    ]


@functools.cache
def bautin():
    return hopfline.branches(BAUTIN, "a=-0.5:0.5")


@functools.cache
def allen_cahn():
    return hopfline.branches(ALLEN_CAHN, "L=1:7:log", equilibria="all")

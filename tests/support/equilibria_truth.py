"""Random models whose equilibria, and their unstable roots, follow from algebra alone."""

import itertools

import numpy as np
from diagrams import model_text
from numpy.polynomial import polynomial as poly


def unstable(jacobian):
    return int((np.linalg.eigvals(jacobian).real > 0).sum())


def polynomial_system(seed, **start):
    """u' = p(u) + a + b u + (e u - c) v and v' = rate (q(u) - v). Putting v = q(u) leaves one polynomial."""
    random = np.random.default_rng(seed)
    p, q = random.uniform(-1, 1, random.choice([4, 5, 6])).round(2), random.uniform(-1, 1, 3).round(2)
    p[-1] = round(-abs(p[-1]) - 0.2, 2)
    c, e, rate = random.uniform([-1, -1, 0.1], [1, 1, 1.5]).round(2)

    def written(coefficients):
        return " + ".join(f"({value})*u^{power}" for power, value in enumerate(coefficients)).replace("*u^0", "")

    def solutions(a, b):
        roots = poly.polyroots(poly.polytrim(poly.polyadd(poly.polyadd(p, [a, b]), poly.polymul([-c, e], q)), 1e-12))
        found = []
        for u in roots[np.abs(roots.imag) < 1e-9].real:
            v, (dp, dq) = poly.polyval(u, q), (poly.polyval(u, poly.polyder(part)) for part in (p, q))
            found.append(([u, v], unstable([[dp + b + e * v, e * u - c], [rate * dq, -rate]])))
        return found

    equations = {"u": f"{written(p)} + a + b*u + (({e})*u - ({c}))*v", "v": f"{rate}*({written(q)} - v)"}
    text = model_text(equations, {"a": start.get("a", 0.1), "b": start.get("b", 0.3)}, guess=start.get("guess"))
    return text, ("a", -2, 2), ("b", -1.5, 3), solutions


def community(seed, size=3):
    """Lotka-Volterra species with the first two growth rates as axes. Each set of them has one linear system."""
    random, names = np.random.default_rng(seed), "uvwz"[:size]
    matrix, growth = random.uniform(-1, 1.3, (size, size)).round(2), random.uniform(0.1, 1, size).round(2)
    np.fill_diagonal(matrix, 1)

    def solutions(a, b):
        rates, found = np.array([a, b, *growth[2:]]), []
        for present in map(np.array, itertools.product([False, True], repeat=size)):
            state = np.zeros(size)
            state[present] = np.linalg.solve(matrix[present][:, present], rates[present])
            if (state[present] > 0).all():
                found.append((list(state), unstable(np.diag(rates - matrix @ state) - state[:, None] * matrix)))
        return found

    equations = {
        name: f"{name}*({rate}"
        + "".join(f" - ({value})*{other}" for value, other in zip(row, names, strict=True))
        + ")"
        for name, rate, row in zip(names, ["a", "b", *growth[2:]], matrix, strict=True)
    }
    return model_text(equations, {"a": 0.7, "b": 0.4}), ("a", -0.5, 2), ("b", -0.5, 2), solutions


def assert_states(states, solutions):
    found = [(list(state.equilibrium.values()), state.unstable) for state in states]
    found, expected = (sorted(part, key=lambda pair: np.round(pair[0], 6).tolist()) for part in (found, solutions))
    assert [count for _, count in found] == [count for _, count in expected]
    np.testing.assert_allclose([state for state, _ in found], [state for state, _ in expected], rtol=1e-7, atol=1e-9)

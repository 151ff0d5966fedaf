"""Seeded random models: the regions against root counts by collocation."""

import numpy as np
import pytest
from collocation import count_unstable_roots
from diagrams import model_text

import hopfline


def draw_model(random):
    """Two or three species with delays, taxis, means and memories, and an equilibrium that may move and end."""
    species = "uvw"[: random.integers(2, 4)]
    equations = {}
    for row, name in enumerate(species):
        terms = []
        for column, other in enumerate(species):
            term = random.choice(["{}", "{}", "{}(t - tau)", "{}(t - sigma)", "mean({})", "memory({}, 0.7)"])
            weight = -random.uniform(0.5, 1.2) if row == column else random.uniform(-1.2, 1.2)
            terms.append(f"({weight:.2f})*({term.format(other)} - 1)")
        equations[name] = f"{random.uniform(0.2, 1.5):.2f}*lap({name}) + {name}*({' + '.join(terms)})"
    equations["u"] += " + g*u - 0.1*u*(u(t - sigma) - 1) + 0.1*u*(u(t - tau) - 1)"
    equations["v"] += f" - chi*dx(v*dx({random.choice(['u', 'u(t - tau)'])}))"
    parameters = {"tau": 1, "sigma": 0.5, "chi": 0.5, "g": 0, "L": 3}
    windows = [("tau", 0, 5), ("sigma", 0, 4), ("chi", -2, 2), ("g", -0.8, 0.3), ("L", 1, 6)]
    axes = [windows[index] for index in random.choice(len(windows), 2, replace=False)]
    return model_text(equations, parameters, "L", dict.fromkeys(species, 1)), axes


@pytest.mark.parametrize("seed", range(12))
def test_region_at_agrees_with_collocation(seed):
    random = np.random.default_rng(seed)
    text, axes = draw_model(random)
    diagram = hopfline.trace(text, *axes)
    assert diagram.warnings == []
    compared = 0
    for _ in range(8):
        at = {name: random.uniform(low, high) for name, low, high in axes}
        region, state = diagram.region_at(**at), diagram.equilibrium_at(**at)
        assert (state is None) == (region.status == "no-equilibrium")
        if state is not None:
            counts = count_unstable_roots(
                diagram.model.with_parameters(at), list(state.values()), diagram.highest_mode + 2
            )
            assert counts is None or counts == region.unstable
            compared += counts is not None
    assert compared

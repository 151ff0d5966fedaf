"""Simulated orbits with bursts of spikes as seeds of branches."""

import numpy as np
from orbit_models import find_orbits_at, list_orbit_branches, write_radial_model
from paths import get_case_path
from pytest import approx

import hopfline
from hopfline.continuation.axis import Axis
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model
from hopfline.orbits.orbit_seeds import build_sampled_orbit_seed
from hopfline.space.discretization.grid import Discretization


def test_a_burst_with_a_delay_is_continued_in_a_few_steps():
    """The periods are from a Runge-Kutta simulation."""
    result = hopfline.branches(get_case_path("delayed-burster"), "tau=4:5.2")
    (branch,) = list_orbit_branches(result)
    assert result.complete and branch.ends == ("window-edge", "window-edge") and len(branch.states) < 40
    for tau, period in {4: 139.747, 5: 137.306}.items():
        (orbit,) = find_orbits_at(result, tau=tau)
        is_spiking = orbit.coefficients[:, 0, 0] > 1
        assert orbit.stable and orbit.period == approx(period, abs=1e-3)
        assert np.count_nonzero(is_spiking & ~np.roll(is_spiking, 1)) == 5


def test_a_rough_guess_of_several_loops_gives_the_orbit_with_its_minimal_period():
    window = Window(load_model(write_radial_model("m - S", m=1)), (Axis("m", 0.5, 2),))
    grid, generator = Discretization(window.equations, 1, 0), np.random.default_rng(0)
    for loops in (1, 2, 3, 4):
        radius, distortion = generator.uniform([0.8, 0.1], [1.3, 0.3])

        def sample(phases, loops=loops, radius=radius, distortion=distortion):
            angles = 2 * np.pi * loops * phases + distortion * np.sin(2 * np.pi * phases)
            return radius * np.array([np.cos(angles), np.sin(angles)]).T[..., None]

        seed = build_sampled_orbit_seed(window, grid, sample, 6.0 * loops, 1e-4)
        assert seed.problem.get_period(seed.vector) == approx(2 * np.pi, rel=1e-7)

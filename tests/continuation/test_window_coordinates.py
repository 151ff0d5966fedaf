"""The scalar and the batched conversion of window positions agree."""

import numpy as np
import pytest

from hopfline.continuation.axis import read_axis
from hopfline.continuation.window import Window
from hopfline.model.parsing.reader import load_model

MODEL = '[equations]\nu = "a - b*u"\n[parameters]\na = 1\nb = 1\n'


@pytest.mark.parametrize("axes", [("a=-0.1:0.2",), ("b=0.003:70:log",), ("a=-0.3:0.6", "b=0.1:0.7:log")])
def test_a_parameter_point_has_the_batched_coordinates(axes):
    model = load_model(MODEL)
    window = Window(model, [read_axis(model, axis, "x") for axis in axes])
    positions = np.vstack([window.build_grid(4), np.random.default_rng(0).uniform(size=(20, 2))])
    points = [list(window.to_parameter_point(position).values()) for position in positions]
    np.testing.assert_allclose(points, window.to_coordinates(positions), rtol=1e-15, atol=0)

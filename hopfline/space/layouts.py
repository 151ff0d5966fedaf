"""Variants of a model: with its modes tabulated for an analysis, or on a bounded box for a simulation."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.model.terms import Shape
from hopfline.numerics.arrays import Floats
from hopfline.space.domain import get_domain
from hopfline.space.rectangle import WAVENUMBER_TOLERANCE, RectangleLayout
from hopfline.space.separation import is_isotropic

# The ratio of the wavelength to the width of a box that is effectively one-dimensional.
_THIN_BOX_RATIO = 1000.0


def with_mode_layout(model: Model, values: Floats) -> Model:
    """Return the model with the `layout` for an analysis at the rows of parameter `values`."""
    if model.shape is not Shape.RECTANGLE:
        return model
    aspects = np.divide(*model.evaluate([model.width, model.length], values).T)
    has_fixed_aspect = bool(np.ptp(aspects) <= WAVENUMBER_TOLERANCE * aspects.max())
    layout = RectangleLayout(float(np.exp(np.log(aspects).mean())), has_fixed_aspect and is_isotropic(model))
    return model if layout == model.layout else replace(model, layout=layout, cache={})


def restrict_to_box(model: Model, wavenumbers: Sequence[float] = (), is_periodic: bool = False) -> Model:
    """Return the equations on an interval, on a rectangle with every mode listed separately, or on a ring.

    The box of a ring is half of it. The box of the line or the plane has `wavenumbers` as its first modes, and is thin
    in y if only one is given. With advection the box is periodic.
    """
    if model.shape in (Shape.POINT, Shape.INTERVAL):
        return model
    domain, dimension = get_domain(model), model.shape.dimension
    is_periodic = is_periodic or domain.symmetry.is_directed(1)
    sides = [size / domain.symmetry.half_waves_per_mode for size in domain.side_lengths]
    if domain.has_continuous_spectrum:
        sides = [se.RealDouble(math.pi / k) for k in (*wavenumbers, _THIN_BOX_RATIO * wavenumbers[0])[:dimension]]
    shape = Shape.RECTANGLE if dimension == 2 else Shape.RING if is_periodic else Shape.INTERVAL
    layout = RectangleLayout(float(np.divide(*model.evaluate(sides[::-1]))), False) if dimension == 2 else None
    if (key := ("box", shape, layout, *sides)) not in model.cache:
        length, width = sides[0] * (1 + is_periodic), sides[1] if dimension == 2 else None
        model.cache[key] = replace(model, shape=shape, length=length, width=width, layout=layout, cache={})
    return replace(model.cache[key], parameters=model.parameters)

"""The spatial domain of a model. A model without space has a single point as its domain."""

import symengine as se

from hopfline.model.model import Model
from hopfline.model.terms import Shape, TermTable
from hopfline.runtime.errors import InputError
from hopfline.space.bases.basis import CONSTANT_BASIS, Basis, CosineBasis
from hopfline.space.bases.mapped import build_legendre_basis, get_coordinate_map
from hopfline.space.geometry import Domain
from hopfline.space.homogeneous import RectangleDomain, RingDomain, UnboundedDomain
from hopfline.space.labels import Mode
from hopfline.space.separation import has_cosine_modes


class PointDomain(Domain):
    """No space: there is one mode, and a state is one number for each species."""

    is_spatial = False
    volume, unit_wavenumber = 1.0, se.Integer(0)

    def build_basis(self, size: int, cell: Mode | None = None) -> Basis:
        return CONSTANT_BASIS


class IntervalDomain(Domain):
    """0 < x < length. Where it has wave modes, mode n is cos(n pi x / length)."""

    @property
    def has_wave_modes(self) -> bool:
        return has_cosine_modes(self.model)

    def build_basis(self, size: int, cell: Mode | None = None) -> Basis:
        cell = 1 if cell is None else cell
        if self.has_wave_modes:
            return CosineBasis(size, self.volume / cell) if cell else CosineBasis(1, self.volume)
        if cell != 1:
            raise ValueError("only a model with wave modes has states on a smaller cell")
        orders = map(TermTable.from_model(self.model).compute_spatial_order, self.model.equations)
        if self.model.convolutions or max(orders) > 2:
            raise InputError(
                "On an interval, convolve(...) and derivatives above the second order need no-flux ends and equations "
                "without x, advection or a one-sided kernel. Write kernel(W, u) for the integral, or use a ring."
            )
        return build_legendre_basis(size, self.volume, get_coordinate_map(self.model))


DOMAIN_TYPES: dict[Shape, type[Domain]] = {
    Shape.POINT: PointDomain, Shape.INTERVAL: IntervalDomain, Shape.RING: RingDomain, Shape.RECTANGLE: RectangleDomain,
    Shape.LINE: UnboundedDomain, Shape.PLANE: UnboundedDomain,
}  # fmt: skip


def get_domain(model: Model) -> Domain:
    return DOMAIN_TYPES[model.shape](model)

"""Conservation laws with a delay integral, such as the immune class of a delayed SIRS model.

Other totals are fixed by relaxation terms in the equations. These contain an integral over the history, whose period
average has a closed form. That average is an extra equation, and its unknown is a leak rate that is zero at a solution.
"""

from dataclasses import replace

import numpy as np
import symengine as se

from hopfline.model.model import Model
from hopfline.numerics.arrays import Floats, Ints
from hopfline.orbits.collocation import Collocation, OrbitLayout
from hopfline.space.discretization.grid import Discretization
from hopfline.spectra.relaxed import FixedTotal, get_fixed_totals


def find_delayed_totals(model: Model) -> list[FixedTotal]:
    return [total for total in get_fixed_totals(model) if total.law.transits and total.is_exact]


def build_excess_grid(grid: Discretization) -> Discretization:
    """Return a grid whose right-hand side, for each total's pivot, is the steady total minus its prescribed value."""
    model = grid.model
    if "transits" not in model.cache:
        zeros = (se.Integer(0),) * len(model.species)
        sources = list(zeros)
        for law, value, _, _ in find_delayed_totals(model):
            in_transit = (model.delays[delay] * part for delay, part in law.transits.items())
            sources[law.pivot] = se.Add(law.build_weighted_sum(model), -value, *in_transit)
        model.cache["transits"] = replace(
            model, sources=tuple(sources), equations=tuple(sources), fluxes=zeros, cache={}
        )
    return Discretization(replace(model.cache["transits"], parameters=model.parameters), grid.size, grid.cell)


class DelayedTotals:
    """One equation for each pair of a species in `pivots` and a basis function in `functions`."""

    def __init__(self, model: Model, layout: OrbitLayout, floors: Floats) -> None:
        totals = find_delayed_totals(model)
        self.local_count = sum(total.law.is_local for total in totals)
        self.global_count = len(totals) - self.local_count
        # A constant that changes sign with each span is already zero.
        repeating = np.flatnonzero(layout.signs > 0).tolist()
        pairs = [(total.law.pivot, index) for total in totals for index in (repeating if total.law.is_local else [0])]
        self.pivots, self.functions = np.array(pairs, dtype=int).reshape(-1, 2).T
        self.sizes = floors[self.pivots]

    def __len__(self) -> int:
        return len(self.pivots)

    def count_neutral(self, modes: Ints) -> int:
        """Return the number of unit multipliers that the totals add to a block of `modes`."""
        return self.local_count * len(modes) + self.global_count * (0 in modes)

    def add_leaks(self, orbit: Collocation, rates: Floats, leaks: Floats) -> Floats:
        if not len(self):
            return rates
        rates = rates.copy()
        rates[:, self.pivots, self.functions] += leaks * orbit.units[0][:, self.pivots] / orbit.span
        return rates

    def compute_excess(self, orbit: Collocation) -> Floats:
        if not len(self):
            return np.zeros(0)
        excess = build_excess_grid(orbit.grid).compute_rhs(orbit.states[:1])[:, self.pivots, self.functions]
        return orbit.layout.mesh.weights @ excess / self.sizes

    def compute_gradients(self, orbit: Collocation) -> Floats:
        """Return the derivative of the excess by the profile."""
        if not len(self):
            return np.zeros((0, orbit.profile.size))
        size, linearization = orbit.grid.size, build_excess_grid(orbit.grid).linearize(orbit.states[:1])
        jacobians = linearization.compute_jacobians().sum(axis=0)
        rows = jacobians[:, self.pivots * size + self.functions].swapaxes(0, 1) * np.repeat(orbit.units[0], size, -1)
        return (rows * orbit.layout.mesh.weights[:, None]).reshape(len(self), -1) / self.sizes[:, None]

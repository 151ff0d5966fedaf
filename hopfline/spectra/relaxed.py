"""A model whose conserved totals are fixed at given values."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import symengine as se

from hopfline.model.model import Model, replace_delays
from hopfline.model.terms import Expr, TermTable
from hopfline.space.bases.basis import compute_gauss_rule
from hopfline.spectra.conservation_laws import ConservationLaw


class FixedTotal(NamedTuple):
    """A law, its `value` as a formula in the parameters, and the `rate` at which a deviation from it decays.

    If `is_exact` is false, the law holds only for the linearised equations.
    """

    law: ConservationLaw
    value: Expr
    rate: float
    is_exact: bool = True

    def build_deviation(self, model: Model, table: TermTable, node_count: int) -> Expr:
        """Return the local conserved quantity minus its value, with Gauss quadrature for integrals. Extends `table`."""
        fractions, weights = compute_gauss_rule(node_count)
        parts = [self.law.build_weighted_sum(model), -self.value]
        for delay, transit in self.law.transits.items():
            span = model.delays[delay]
            for fraction, weight in zip(fractions.tolist(), weights.tolist(), strict=True):
                parts.append(weight * span * replace_delays(transit, table, table.add_delay(fraction * span)))
        return se.Add(*parts)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RelaxedModel(Model):
    """The model `original`, with -rate * (conserved quantity - value) added to the equation of each total's pivot.

    The added terms vanish where the totals have their values. They isolate the equilibria, and move the zero root of
    each law to -rate.

    An amount in transit is an integral over the history. It enters the `equations`, which give the equilibria and the
    roots, but not the `sources`, which fix only the totals without such a part.
    """

    original: Model
    totals: tuple[FixedTotal, ...]


def get_original_model(model: Model) -> Model:
    """Return the user's equations, without the terms that fix the totals."""
    return replace(model.original, parameters=model.parameters) if isinstance(model, RelaxedModel) else model


def get_fixed_totals(model: Model) -> tuple[FixedTotal, ...]:
    return model.totals if isinstance(model, RelaxedModel) else ()

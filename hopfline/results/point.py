"""`BifurcationPoint`: a state with critical roots or multipliers."""

import math
from dataclasses import dataclass
from typing import Any

from hopfline.model.model import Model
from hopfline.normal_forms.form import NormalForm
from hopfline.normal_forms.text import PaperScaling, compute_paper_scaling, format_summary
from hopfline.normal_forms.unfolding import Unfolding, compute_unfolding
from hopfline.numerics.arrays import Floats
from hopfline.results.formatting import serialize_attributes, to_json
from hopfline.results.state import State, build_equilibrium_state
from hopfline.space.domain import get_domain
from hopfline.space.labels import Mode
from hopfline.space.profile import Profile


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BifurcationPoint:
    """A bifurcation of `state`. An equilibrium's has a `normal_form`, and a pattern's or orbit's a `critical` value."""

    id: str
    kind: str
    state: State
    # The lowest mode of the critical block.
    mode: Mode
    # Whether the state is stable on one side.
    on_boundary: bool
    # Its location in a one-parameter result.
    branch: str = ""
    vertex: int = 0
    normal_form: NormalForm | None = None
    # The root or multiplier that crosses, the change of the unstable count, and whether a finer grid agrees.
    critical: complex = 0j
    change: int = 0
    confirmed: bool = True

    def __repr__(self) -> str:
        return f"<{self.kind} point {self.id}, modes {self.modes}, at {self.at}>"

    @property
    def form(self) -> NormalForm:
        if self.normal_form is None:
            raise AttributeError(f"{self.id} is a point of a pattern or an orbit, and has no normal form")
        return self.normal_form

    @property
    def at(self) -> dict[str, float]:
        return self.state.at

    @property
    def equilibrium(self) -> dict[str, float]:
        return self.state.equilibrium or {}

    @property
    def profile(self) -> Profile | None:
        return self.state.steady_profile

    @property
    def modes(self) -> list[Mode]:
        return self.form.modes if self.normal_form else [self.mode]

    @property
    def omegas(self) -> list[float]:
        return self.form.omegas

    @property
    def linear(self) -> list[dict[str, complex]]:
        return self.form.linear

    @property
    def cubic(self) -> list[list[complex]]:
        return self.form.cubic

    @property
    def omega(self) -> float | None:
        """The frequency of the orbit that bifurcates at a Hopf point."""
        if self.kind != "hopf":
            return None
        return self.omegas[0] if self.normal_form else abs(self.critical.imag)

    @property
    def period(self) -> float | None:
        """The period of the orbit at the point, or of the one that bifurcates there."""
        return 2 * math.pi / self.omega if self.omega else self.state.period

    @property
    def wavenumber(self) -> float | None:
        """The largest critical wavenumber, on any domain but an interval."""
        if self.normal_form:
            return max(self.form.wavenumbers, key=abs, default=None)
        return self.state.wavenumber if self.mode else None

    @property
    def summary(self) -> str:
        first, *rest = format_summary(self.form, self.equilibrium)
        return f"{first}. {' '.join(rest)}" if rest else first

    @property
    def detail(self) -> str:
        """The type of an equilibrium's point, or else the root or multiplier that crosses."""
        wave = f"wavenumber {self.wavenumber:.5g}" if self.wavenumber else ""
        if self.normal_form:
            return ", ".join(filter(None, (self.form.headline, "" if self.form.has_numbered_modes else wave)))
        real, imaginary = self.critical.real, abs(self.critical.imag)
        critical = {"torus": f"{real:.5f} ± {imaginary:.5f}i", "hopf": f"omega {imaginary:.7g}"}.get(self.kind)
        return " ".join(filter(None, (wave, critical, "" if self.confirmed else "not confirmed")))

    @property
    def unfolding(self) -> Unfolding | None:
        """The rays and sectors around the point; None where the generic unfolding does not hold."""
        return compute_unfolding(self.normal_form) if self.normal_form else None

    def to_dict(self, with_unfolding: bool = True, with_location: bool = True) -> dict[str, Any]:
        document = serialize_attributes(self, "id kind at on_boundary")
        if with_location and self.branch:
            document |= serialize_attributes(self, "branch vertex period mode omega")
        if self.normal_form is None:
            document["root" if self.state.kind == "pattern" else "multiplier"] = to_json(self.critical)
            return document | serialize_attributes(self, "change confirmed" + " wavenumber" * bool(self.wavenumber))
        document |= self.form.to_dict() | {"equilibrium": self.equilibrium, "summary": self.summary}
        if self.profile:
            document |= self.profile.to_json_entries()
        if with_unfolding:
            document["unfolding"] = (unfolding := self.unfolding) and unfolding.to_dict()
        return document


def build_equilibrium_point(
    point_id: str, model: Model, at: dict[str, float], state_vector: Floats, form: NormalForm, on_boundary: bool
) -> BifurcationPoint:
    state = build_equilibrium_state(model, at, state_vector)
    return BifurcationPoint(
        id=point_id, kind=form.kind, state=state, mode=form.modes[0], on_boundary=on_boundary, normal_form=form
    )


def compute_paper_scaling_at(model: Model, point: BifurcationPoint, time_unit: str | None) -> PaperScaling:
    """Compute K1 and K2, with the domain length and the parameter `time_unit` evaluated at `point`."""
    local_model = model.with_parameters(point.at)
    unit = 1.0 if time_unit is None else local_model.parameters[local_model.resolve_parameter_name(time_unit)]
    return compute_paper_scaling(point.form, get_domain(local_model), unit)

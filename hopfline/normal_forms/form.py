"""The normal form of one point: its coefficients, classification and JSON representation."""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hopfline.model.terms import Shape
from hopfline.normal_forms.classification import Classification, Degeneracy, classify_normal_form
from hopfline.normal_forms.coefficients import NormalFormCoefficients, ResonantTerm
from hopfline.space.geometry import Domain
from hopfline.space.labels import parse_mode
from hopfline.space.profile import Profile


@dataclass(frozen=True)
class NormalForm(NormalFormCoefficients):
    """The coefficients of a point, with their classification."""

    @cached_property
    def verdict(self) -> Classification:
        return classify_normal_form(self)

    @property
    def flags(self) -> list[Degeneracy]:
        """The resonances and degeneracies, each of which invalidates the generic unfolding."""
        return list(self.verdict.flags)

    @property
    def case(self) -> str | None:
        """The type, such as "subcritical", "fold" or the unfolding case "Ib"; None if there is a flag."""
        return self.verdict.case

    @property
    def headline(self) -> str:
        """A short description for a table."""
        case, _, outcome, flags = self.verdict
        return f"{outcome} ({case})" if outcome else case or ", ".join(dict.fromkeys(flag.name for flag in flags))

    @property
    def summary(self) -> str:
        """What the coefficients predict, in a sentence or two."""
        return self.verdict.summary

    def restrict_to_cosines(self, box: Domain) -> "NormalForm":
        """Return the normal form for the cosines of `box`. With translation symmetry, a cosine is two half waves."""
        if not self.symmetry.has_travelling_waves:
            return replace(self, modes=list(map(box.find_mode_index, self.modes)))
        cubic = np.array(self.cubic) / [4 if mode else 1 for mode in (self.modes * 3)[: len(self.cubic)]]
        rows = [[complex(cubic[0, : 2 if self.omegas[0] else 1].sum())]] if len(self.modes) == 1 else cubic.tolist()
        named = {} if self.is_hexagonal else self.coefficients
        form = replace(self, cubic=rows, coefficients=named, has_extra_waves=False)
        return replace(form, shape=Shape.INTERVAL, wavenumbers=())

    def to_dict(self) -> dict[str, Any]:
        """Return strict JSON: a complex number is [re, im], and null is a number that could not be computed."""
        case, summary, _, flags = self.verdict
        document = {
            "kind": self.kind,
            "modes": list(self.modes),
            "omegas": list(self.omegas),
            "linear": [{name: encode_complex(value) for name, value in row.items()} for row in self.linear],
            "cubic": [[encode_complex(value) for value in row] for row in self.cubic],
            "constant": {name: value if math.isfinite(value) else None for name, value in self.constant.items()},
            "coefficients": {name: encode_complex(value) for name, value in self.coefficients.items()},
            "resonant_terms": [
                {"root": root, "powers": list(powers), "coefficient": encode_complex(coefficient)}
                for root, powers, coefficient in self.resonant_terms
            ],
            "eigenvectors": [[encode_complex(value) for value in row] for row in self.vectors],
            "species": list(self.species),
            "spatial": self.spatial,
            "other_unstable_roots": self.unstable,
            "flags": [{"name": flag.name, "text": flag.text} for flag in flags],
            "case": case,
            "summary": summary,
        }
        if self.wavenumbers:
            document |= {"shape": str(self.shape), "wavenumbers": list(self.wavenumbers)}
            document |= {"crowded": self.has_extra_waves, "wavenumber": max(self.wavenumbers, key=abs)}
            document["drift"] = self.has_advection
        if self.corner:
            document["corner"] = self.corner
        if self.eigenfunctions and all(cmath.isfinite(row[0]) for row in self.vectors):
            document["eigenfunctions"] = [eigenfunction.to_dict() for eigenfunction in self.eigenfunctions]
        return document

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "NormalForm":
        """The inverse of `to_dict`. Derived text and unknown keys are ignored."""
        return cls(
            kind=stored["kind"],
            modes=list(map(parse_mode, stored["modes"])),
            omegas=list(stored["omegas"]),
            linear=[{name: _decode_complex(value) for name, value in row.items()} for row in stored["linear"]],
            cubic=[[_decode_complex(value) for value in row] for row in stored["cubic"]],
            constant={name: math.nan if value is None else value for name, value in stored["constant"].items()},
            coefficients={name: _decode_complex(value) for name, value in stored["coefficients"].items()},
            resonant_terms=[
                ResonantTerm(term["root"], tuple(term["powers"]), _decode_complex(term["coefficient"]))
                for term in stored["resonant_terms"]
            ],
            vectors=[[_decode_complex(value) for value in row] for row in stored["eigenvectors"]],
            species=tuple(stored["species"]),
            spatial=stored["spatial"],
            unstable=stored["other_unstable_roots"],
            shape=Shape(stored.get("shape", Shape.INTERVAL)),
            wavenumbers=tuple(map(float, stored.get("wavenumbers", ()))),
            has_advection=bool(stored.get("drift")),
            has_extra_waves=bool(stored.get("crowded")),
            corner=stored.get("corner", ""),
            eigenfunctions=tuple(map(Profile.from_dict, stored.get("eigenfunctions", ()))),
        )


def encode_complex(value: complex) -> list[float | None]:
    return [value.real + 0.0, value.imag + 0.0] if cmath.isfinite(value) else [None, None]


def _decode_complex(pair: list[Any]) -> complex:
    return complex(math.nan, math.nan) if None in pair else complex(*pair)

"""Fill layers for the regions of a diagram, or for its map of stable states."""

import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hopfline.diagrams.diagram import Diagram
from hopfline.diagrams.state_map import MORE_STATES_SUFFIX, NO_STABLE_STATE_TEXT, Part
from hopfline.equilibrium_curves.tracker import EquilibriumScope
from hopfline.plotting import style
from hopfline.plotting.layers import Fill, Legend
from hopfline.results.formatting import STATUS_DESCRIPTIONS, format_state_counts, format_state_name
from hopfline.results.region import Region

_SEVERAL_STABLE_FILL = "#A9CDB0"
_COLOURS = {"stable": style.STABLE_FILL, "absent": "#E6E1D3", "several": _SEVERAL_STABLE_FILL, "unstable": "#FFFFFF"}
_HATCHES = dict(zip(STATUS_DESCRIPTIONS, ("//", "xx", "..", "\\\\"), strict=False))
# The darkest fill for each combination of a stable (equilibrium, pattern, orbit). Parts that share one differ in tint.
_HUES = {
    (True, False, False): _SEVERAL_STABLE_FILL,
    (False, False, True): "#6FA8DC",
    (False, True, False): "#F0A060",
    (True, False, True): "#F2C12E",
    (True, True, False): "#D98FA8",
    (False, True, True): "#A98FD0",
    (True, True, True): "#A58B6F",
}
# More tints of one hue cannot be distinguished, so parts are then grouped by their numbers of states.
_MAX_TINTS = 4
_MIN_TINT_STRENGTH = 0.35


def build_fills(diagram: Diagram) -> tuple[list[Fill], Legend]:
    fills = dict(_fill_regions(diagram))
    if diagram.secondary is not None:
        empty_parts = [part for part in diagram.map if not part.stable_states]
        blank = {NO_STABLE_STATE_TEXT: build_fill("unstable", empty_parts, _COLOURS["unstable"])} if empty_parts else {}
        fills = blank | {text: fill for text, fill in fills.items() if fill.hatch} | dict(_fill_map(diagram))
    layers, legend = [], {}
    for text, fill in fills.items():
        layers.append(replace(fill, group=text.partition(":")[0] if fill.hatch else text))
        sample = replace(fill, edge_colour="0.75", edge_width=0.6) if fill.id == "unstable" else fill
        legend[textwrap.fill(style.sanitize_without_math(text), 26)] = sample
    return layers, legend


def build_fill(layer_id: str, regions: Sequence[Region | Part], colour: str | None) -> Fill:
    """Without a `colour`, the fill is hatched."""
    rings = [ring for region in regions for ring in region.outline]
    if colour is None:
        return Fill(id=layer_id, rings=rings, colour="#F5F5F5", edge_colour="0.75", hatch=_HATCHES.get(layer_id, "++"))
    return Fill(id=layer_id, rings=rings, colour=colour)


def _fill_regions(diagram: Diagram) -> Iterator[tuple[str, Fill]]:
    """Group the regions by their number of stable equilibria, or by the reason that it is unknown."""
    extinct = _find_extinct_species(diagram.regions)
    groups: dict[str, list[Region]] = {key: [] for key in _COLOURS}
    for region in diagram.regions:
        groups.setdefault("absent" if extinct.get(region.id) else _classify_region(region), []).append(region)
    texts = STATUS_DESCRIPTIONS | {"several": "several stable equilibria"}
    if diagram.equilibria == EquilibriumScope.ALL:
        texts["no-equilibrium"] = "no equilibrium found"
    elif diagram.equilibria == EquilibriumScope.STABLE:
        texts["no-equilibrium"] = "no followed equilibrium exists"
    if any(len(region.states) > 1 for region in diagram.regions):
        is_exhaustive = diagram.equilibria in (EquilibriumScope.ALL, EquilibriumScope.STABLE)
        texts["stable"] = "one stable equilibrium"
        texts["unstable"] = "no stable equilibrium" if is_exhaustive else "those followed are unstable"
    else:
        del groups["unstable"]
    if species_sets := set(filter(None, extinct.values())):
        names = (
            " = ".join(min(species_sets)) if len(species_sets) == 1 and len(min(species_sets)) <= 3 else "some species"
        )
        texts["absent"] = f"one stable equilibrium, with {names} = 0"
    for key, regions in groups.items():
        if regions:
            yield texts.get(key, key), build_fill(key, regions, _COLOURS.get(key))


def _classify_region(region: Region) -> str:
    if region.stable_states:
        return "stable" if region.stable_states == 1 else "several"
    unknown = [state.status for state in region.states if state.unstable is None] if region.states else [region.status]
    return [*unknown, "unstable"][0]


def _find_extinct_species(regions: Sequence[Region]) -> dict[str, tuple[str, ...]]:
    """Return, for each region with one stable equilibrium, the species that it lacks and another stable one has."""
    stable = [(region, state) for region in regions for state in region.states if state.stable]
    present = {name for _, state in stable for name, extremes in state.range.items() if any(extremes)}
    return {
        region.id: tuple(name for name, extremes in state.range.items() if name in present and not any(extremes))
        for region, state in stable
        if region.stable_states == 1
    }


def _fill_map(diagram: Diagram) -> Iterator[tuple[str, Fill]]:
    """Group the parts of the map that have a known stable state."""
    for kinds, hue in _HUES.items():
        parts = sorted((part for part in diagram.map if _get_kinds(part) == kinds), key=lambda part: part.stable_states)
        is_crowded = len({part.summary for part in parts}) > _MAX_TINTS
        groups: dict[str, list[Part]] = {}
        for part in parts:
            text = _describe_state_counts(diagram, part) if is_crowded else part.summary
            groups.setdefault(text, []).append(part)
        strengths = (
            np.linspace(_MIN_TINT_STRENGTH, 1, len(groups)) if len(groups) > 1 else [(_MIN_TINT_STRENGTH + 1) / 2]
        )
        for (text, members), strength in zip(groups.items(), strengths, strict=False):
            is_plain = (members[0].equilibria, members[0].states, members[0].beyond) == (1, (), ())
            colour = style.STABLE_FILL if is_plain else style.compute_tint(hue, strength)
            yield f"stable: {text}", build_fill(members[0].id, members, colour)


def _get_kinds(part: Part) -> tuple[bool, bool, bool]:
    kinds = {kind for kind, _ in part.states}
    return bool(part.equilibria), "pattern" in kinds, "orbit" in kinds


def _describe_state_counts(diagram: Diagram, part: Part) -> str:
    names = ["equilibrium"] * part.equilibria + [format_state_name(kind, 0, False) for kind, _ in part.states]
    has_one_equilibrium = all(len(region.states) <= 1 for region in diagram.regions)
    return format_state_counts(Counter(names), has_one_equilibrium) + MORE_STATES_SUFFIX * bool(part.beyond)

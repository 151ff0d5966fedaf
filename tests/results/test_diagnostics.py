"""Diagnostics keep their code and parameter values in JSON and in files."""

import json

import pytest
from diagrams import model_text
from hypothesis import given, settings
from hypothesis import strategies as st

import hopfline
from hopfline.runtime.diagnostics import Diagnostic, build_note, build_warning, restore_diagnostics


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.text("{}at0.!: "))
def test_user_text_is_never_interpreted_as_a_template(text):
    diagnostic = build_warning("stalled", "{name} stops at {at}.", {"tau": 1.5}, name=text).add_prefix(text)
    assert diagnostic.message == f"{text}{text} stops at tau = 1.5."
    restored = Diagnostic.from_dict(json.loads(json.dumps(diagnostic.to_dict())))
    assert restored == diagnostic and restored.at == {"tau": 1.5}
    (wrapped,) = restore_diagnostics({"warnings": [], "notes": [text]})
    assert (wrapped.code, wrapped.is_warning, wrapped.message) == ("unclassified", False, text)


def test_only_identical_diagnostics_are_merged():
    notes = [build_note("branch-ends", "It ends at {at}.", {"a": value}) for value in (1, 2, 1)]
    assert [note.at for note in dict.fromkeys(notes)] == [{"a": 1}, {"a": 2}]


@pytest.mark.parametrize("axes", [["d=-1:1"], ["d=-1:1", "r=1:2"]], ids=["scan", "trace"])
def test_backward_diffusion_is_reported_by_code_and_position(tmp_path, axes):
    model = model_text({"u": "d*lap(u) - r*u"}, {"d": 0.5, "r": 1}, 1, guess={"u": 0})
    (hopfline.scan if len(axes) == 1 else hopfline.trace)(model, *axes).save(tmp_path / "result.h5")
    result = hopfline.load(tmp_path / "result.h5")
    (diagnostic,) = (item for item in result.to_dict()["diagnostics"] if item["code"] == "ill-posed")
    assert diagnostic["severity"] == "warning" and diagnostic["at"]["d"] < 0
    assert diagnostic["message"] in result.warnings and not result.complete

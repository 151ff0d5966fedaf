"""The manual's commands and code run, print what it quotes and draw what it shows; and its links lead somewhere."""

import re
from pathlib import Path

import pytest
from manual import PAGES, blocks, misquoted, pictures, run_page
from paths import PROJECT_DIRECTORY


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_commands_and_code_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if run_page(page):
        assert [picture.name for picture in pictures(page) if not Path(picture.name).exists()] == []


def test_a_wrong_quotation_is_noticed():
    printed = "P1: hopf at b = 2.06414\n  period   54.26\n3 cases"
    assert misquoted("P1: hopf at b = 2.06415\n...\n period 54.26\n", printed) is None
    for wrong in ("P1: hopf at b = 2.06424", "P2: hopf at b = 2.06414", "period -54.26", "4 cases"):
        assert misquoted(wrong, printed) == wrong
    assert misquoted("3 cases\nperiod 54.26", printed) == "period 54.26"


def test_each_picture_belongs_to_one_page():
    shown = [picture.resolve() for page in PAGES for picture in pictures(page)]
    assert sorted(shown) == sorted((PROJECT_DIRECTORY / "docs" / "pictures").resolve().iterdir())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

"""The manual's links lead somewhere, and its commands are the plugin's."""

import re

import pytest
from manual import ROOT

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target, anchor in re.findall(r"\]\(([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        if not target.startswith("https:"):
            yield (page.parent / target).resolve() if target else page, anchor


def test_every_link_leads_to_a_page_and_its_heading():
    broken = [
        (page.name, target.name, anchor)
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_contents_list_every_page():
    contents = ROOT / "docs/README.md"
    assert set(PAGES[2:]) - {contents} <= {target for target, _ in links(contents)}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_commands_name_only_real_parameters(provider, page):
    text = page.read_text("utf-8").replace("\\\n", "")
    for name, arguments in re.findall(r"run fwspecies:(\w+) -- (.*)", text):
        known = {parameter.name() for parameter in provider.algorithm(name).parameterDefinitions()}
        assert set(re.findall(r"(?:^|[ \"])([A-Z][A-Z_0-9]+)=", arguments)) <= known

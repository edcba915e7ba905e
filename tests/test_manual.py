"""The README and the manual: their code runs, their links lead somewhere, and the reference is current."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
build = runpy.run_path(str(ROOT / "docs" / "build.py"))


@pytest.mark.parametrize("page", [p for p in PAGES if build["code_blocks"](p)], ids=lambda page: page.name)
def test_code_blocks_run_without_accuracy_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    build["run_page"](page)
    promised = set(re.findall(r'savefig\("(.*?)"', page.read_text(encoding="utf-8")))
    assert promised <= {path.name for path in tmp_path.iterdir()}


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


@pytest.mark.parametrize("page", [*PAGES, ROOT / "backends" / "README.md"], ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", re.sub(r"`.*?`", "", prose(page), flags=re.DOTALL))
    for name, anchor in links:
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], name


def test_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_api_reference_is_current():
    stored = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert stored == build["api_reference"](), "run python docs/build.py --api-only"

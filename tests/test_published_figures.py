"""What `--publish` writes into the manual: each sound figure once, with no goal, and nothing lost."""

import json
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
module = runpy.run_path(str(ROOT / "benchmarks" / "publish.py"))
MARKERS = "Above.\n\n<!-- figures: {} -->\n<!-- end of figures -->\n\nBelow.\n"


def row(*figures, date="2026-01-02", system="A machine"):
    usual = {"unit": "x", "detail": "", "at_least": 777, "faults": []}
    return {"date": date, "system": system, "figures": [usual | figure for figure in figures]}


@pytest.fixture
def publish(tmp_path):
    (tmp_path / "spin.md").write_text(MARKERS.format("su2-*"))
    (tmp_path / "old.md").write_text(MARKERS.format("su2-*/0.2.0"))
    (tmp_path / "rest.md").write_text(MARKERS.format("small"))

    def call(measured):
        module["publish"](measured, ["small", "su2-a", "su2-b", "homeless"], tmp_path / "published.json", tmp_path)
        return {page.stem: page.read_text(encoding="utf-8") for page in tmp_path.iterdir()}

    return call


def test_each_figure_stands_once_with_its_machine_and_without_its_goal(publish):
    figures = {"label": "Ladder: Sz / S", "value": 2.876}, {"label": "Ladder: time", "value": 1234.5, "unit": "s"}
    pages = publish({"su2-a": row(*figures, {"label": "Ladder: 0.2.0 / now", "value": 123.0})})
    assert "| `su2-a` | Ladder: Sz / S | 2.9× | |\n| | time | 1230 s | |\n\n" in pages["spin"]
    assert "120×" in pages["old"] and "120×" not in pages["spin"] and "2.9×" not in pages["old"]
    assert "make bench" in pages["old"] and "A machine." in pages["old"]
    assert pages["spin"].startswith("Above.") and pages["spin"].endswith("Below.\n")
    assert pages["rest"] == MARKERS.format("small")
    assert not any("777" in text for text in pages.values())


def test_rows_that_were_not_measured_again_stay(publish):
    first = publish({"su2-a": row({"label": "A", "value": 2.5}), "small": row({"label": "S", "value": 9.5})})
    assert publish({}) == first
    assert publish({"su2-a": row({"label": "A", "value": 7.5}, date="2026-01-01")}) == first
    pages = publish({"su2-b": row({"label": "B", "value": 3.5}, system="Another")})
    assert "2.5×" in pages["spin"] and "3.5×" in pages["spin"] and pages["rest"] == first["rest"]
    assert "A machine.\nFor `su2-b`: Another.\n" in pages["spin"]


def test_a_wrong_answer_withdraws_its_whole_row(publish):
    good = {"su2-a": row({"label": "A", "value": 2.5})}
    assert "2.5×" in publish(good)["spin"]
    wrong = row({"label": "A", "value": 8.5, "faults": ["off"]}, {"label": "A2", "value": 4.5}, date="2026-01-03")
    assert publish({"su2-a": wrong})["spin"] == MARKERS.format("su2-*")
    assert publish(good)["spin"] == MARKERS.format("su2-*")


def test_a_row_that_no_page_asks_for_is_an_error(publish):
    with pytest.raises(ValueError, match="homeless"):
        publish({"homeless": row({"label": "H", "value": 1.0})})


def test_the_manual_shows_the_published_figures():
    rows = json.loads((ROOT / "benchmarks" / "published.json").read_text(encoding="utf-8"))
    pages = module["filled_pages"](rows, ROOT / "docs")
    stale = [page.name for page, text in pages.items() if text != page.read_text(encoding="utf-8")]
    assert len(pages) > 3 and stale == [], "run python -m benchmarks.publish"

"""Put measured figures into the manual: `python -m benchmarks.publish` does so without measuring again.

A page asks for figures with a pair of markers:

    <!-- figures: su2-* small/0.2.0 -->
    <!-- end of figures -->

Each word is a pattern of row names; after a `/` comes text that the figure's label must contain. A figure goes to the
one table with the longest word that matches it. published.json holds what the manual shows, so that a row which was
not measured again keeps its figures in any clone.
"""

import json
import re
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
_TABLE = re.compile(r"^(<!-- figures: ([^\n]*) -->\n).*?^(<!-- end of figures -->)", re.DOTALL | re.MULTILINE)
_SHOWN = ("label", "value", "unit", "detail")

Rows = dict[str, dict[str, Any]]
Line = tuple[str, dict[str, Any]]  # a row's name, and one of its figures


def publish(
    measured: Rows, order: list[str], store: Path = HERE / "published.json", docs: Path = HERE.parent / "docs"
) -> None:
    """Take over each measured row unless a later one is published, and rewrite every table."""
    rows = json.loads(store.read_text(encoding="utf-8")) if store.exists() else {}
    for name, row in measured.items():
        if name not in rows or row["date"] >= rows[name]["date"]:
            # One wrong answer discredits the row's other figures, and the earlier ones too.
            sound = [] if any(figure["faults"] for figure in row["figures"]) else row["figures"]
            figures = [{field: figure[field] for field in _SHOWN} for figure in sound]
            rows[name] = {"date": row["date"], "system": row["system"], "figures": figures}
    rows = {name: rows[name] for name in order if name in rows}
    texts = filled_pages(rows, docs)
    store.write_text(json.dumps(rows, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
    for page, text in texts.items():
        page.write_text(text, encoding="utf-8")


def filled_pages(rows: Rows, docs: Path) -> dict[Path, str]:
    """The text that each page with markers should have."""
    texts = {page: page.read_text(encoding="utf-8") for page in sorted(docs.glob("*.md"))}
    tables: dict[tuple[Path, str], list[Line]] = {
        (page, found[2]): [] for page, text in texts.items() for found in _TABLE.finditer(text)
    }
    for name, row in rows.items():
        for figure in row["figures"]:
            claims = {table: _claim(table[1], name, figure["label"]) for table in tables}
            if not any(claims.values()):
                raise ValueError(f"no page of {docs} asks for the row {name!r}; add it to a `figures:` marker")
            tables[max(claims, key=claims.__getitem__)].append((name, figure))
    return {
        page: _filled(texts[page], {words: lines for (owner, words), lines in tables.items() if owner == page}, rows)
        for page in dict.fromkeys(page for page, _ in tables)
    }


def _claim(words: str, name: str, label: str) -> int:
    """The length of the longest word that matches, or 0."""
    parts = {word: word.partition("/") for word in words.split()}
    matching = (word for word, (pattern, _, text) in parts.items() if fnmatchcase(name, pattern) and text in label)
    return max(map(len, matching), default=0)


def _filled(text: str, tables: dict[str, list[Line]], rows: Rows) -> str:
    bodies = {words: _table(lines) for words, lines in tables.items() if lines}
    if bodies:
        systems = {name: rows[name]["system"] for lines in tables.values() for name, _ in lines}
        bodies[list(bodies)[-1]] += _provenance(systems)
    return _TABLE.sub(lambda found: found[1] + bodies.get(found[2], "") + found[3], text)


def _table(lines: list[Line]) -> str:
    """A row's name, and the part of a label before ": ", are not repeated on the next line."""
    text, last = ["| Row | Measure | Result | Detail |", "|---|---|---|---|"], ("", "")
    for name, figure in lines:
        subject, _, measure = figure["label"].partition(": ")
        label = measure if measure and (name, subject) == last else figure["label"]
        cells = ["" if name == last[0] else f"`{name}`", label, _result(figure), figure["detail"]]
        text.append("|" + "|".join(f" {cell} " if cell else " " for cell in cells) + "|")
        last = name, subject
    return "\n".join(text).replace("<Sz>", "⟨Sz⟩") + "\n"


def _result(figure: dict[str, Any]) -> str:
    value, (sign, _, rest) = figure["value"], figure["unit"].partition(" ")
    if sign in ("x", "×"):  # ratios of times repeat to two digits at best
        rounded = float(f"{value:.2g}")
        return f"{rounded:{'.1f' if 1 <= rounded < 10 else 'g'}}× {rest}".strip()
    return f"{float(f'{value:.3g}'):g} {figure['unit']}".strip()


def _provenance(systems: dict[str, str]) -> str:
    text = "\nFrom `make bench ARGS=<row>`, in double precision, on one thread unless stated.\n"
    usual = max(systems.values(), key=list(systems.values()).count)
    for system in dict.fromkeys([usual, *systems.values()]):
        names = ", ".join(f"`{name}`" for name in systems if systems[name] == system)
        text += f"{system}.\n" if system == usual else f"For {names}: {system}.\n"
    return text


if __name__ == "__main__":
    from benchmarks.report import Report
    from benchmarks.run import ROWS

    Report(HERE / "results", ROWS).publish()

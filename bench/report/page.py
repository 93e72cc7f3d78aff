"""The report as one JSON and one page of Markdown."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

Row = dict[str, Any]

REHEARSAL = (
    "**This is a rehearsal.** It ran at small sizes on the soft GPU, which is a CPU. It shows that "
    "the steps work, and has no speeds."
)


def as_markdown(rows: list[Row]) -> str:
    """Make a table of each run of rows that have the same columns."""
    lines = []
    for names, run in groupby(rows, key=tuple):
        lines += [_line(names), "|" + "---|" * len(names)]
        lines += [_line(row.values()) for row in run] + [""]
    return "\n".join(lines)


def _line(cells: Any) -> str:
    return "| " + " | ".join(map(_cell, cells)) + " |"


def _cell(value: Any) -> str:
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int) or (isinstance(value, float) and 100 <= value < 1e5):
        return f"{value:,.0f}"
    if isinstance(value, float):
        return f"{value:.3g}"
    return " ".join(str(value).split()).replace("|", "\\|")


def save(report: dict[str, Any], folder: Path) -> None:
    """Replace each file whole, so that a report that is cut short still opens."""
    texts = {"gpu-report.json": json.dumps(report, indent=1) + "\n", "gpu-report.md": _page(report)}
    for name, text in texts.items():
        unfinished = folder / f"{name}.part"
        unfinished.write_text(text, encoding="utf-8")
        unfinished.replace(folder / name)


def _page(report: dict[str, Any]) -> str:
    parts = ["# GPU report\n"] + [REHEARSAL + "\n"] * report["rehearsal"]
    parts.append(
        as_markdown([{name: report[name] for name in ("card", "driver", "commit", "date")}])
    )
    steps = report["steps"]
    summary = [{name: step[name] for name in ("step", "outcome", "seconds")} for step in steps]
    parts.append(as_markdown(summary))
    for step in steps:
        if step["rows"] or step["log"]:
            parts += [f"## {step['step']}\n", step["about"] + "\n", as_markdown(step["rows"])]
        if step["log"]:
            parts.append(f"````text\n{step['log']}\n````\n")
    return "\n".join(parts)

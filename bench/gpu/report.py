"""The results of a check, as JSON and as a page to read."""

import json
from itertools import groupby
from pathlib import Path
from typing import Any

# One result. `ok` tells whether it is right, and `target met` whether it is as fast or as near as is wanted.
Row = dict[str, Any]
ROW_MARK = "row: "


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else " ".join(str(value).split()).replace("|", "\\|")


def _tables(rows: list[Row]) -> list[str]:
    """A table for each run of rows with the same columns. What is nested stands only in the JSON."""
    lines = []
    for names, alike in groupby(rows, lambda row: [key for key in row if not isinstance(row[key], dict | list)]):
        lines += ["| " + " | ".join(names) + " |", "|---" * len(names) + "|"]
        lines += ["| " + " | ".join(_cell(row[name]) for name in names) + " |" for row in alike]
        lines.append("")
    return lines


def summary(results: dict[str, Any]) -> list[str]:
    rows = [
        {
            "step": name,
            "state": step["state"],
            "seconds": step["seconds"],
            "targets missed": sum(row.get("target met") is False for row in step["rows"]),
            "cause": step["cause"],
        }
        for name, step in results["steps"].items()
    ]
    return _tables(rows)


def write(results: dict[str, Any], folder: Path) -> None:
    lines = [f"# gpu-check of {results['time']}", ""]
    if results["device"] != "cuda":
        lines += ["**This is a rehearsal. The CPU took the GPU's place, and no figure here is a GPU's.**", ""]
    lines += summary(results)
    for name, step in results["steps"].items():
        lines += [f"## {name}", "", *_tables(step["rows"])] if step["rows"] else []
    for name, text in (("results.json", json.dumps(results, indent=1)), ("report.md", "\n".join(lines))):
        (partial := folder / f".{name}").write_text(text + "\n")
        partial.replace(folder / name)

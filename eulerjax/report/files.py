"""Writing report.html and results.json."""

import json
import math
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from eulerjax.report.cells import Report
from eulerjax.report.page import to_html

PAGE, RESULTS = "report.html", "results.json"


def prepare(directory: Path) -> None:
    """Create the directory, and raise OSError now if `write` would fail later."""
    directory.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=directory).close()
    for name in (PAGE, RESULTS):
        if (directory / name).is_dir():
            raise OSError(f"{name} in it is a directory")


def write(reports: Sequence[Report], directory: Path) -> None:
    """Write both files. An interrupted run leaves each either whole or as it was."""
    contents = {RESULTS: to_json(reports), PAGE: to_html(reports)}
    for name, text in contents.items():
        partial = directory / f".{name}.{os.getpid()}"
        try:
            partial.write_text(text, encoding="utf-8")
            partial.replace(directory / name)
        finally:
            partial.unlink(missing_ok=True)


def to_json(reports: Sequence[Report]) -> str:
    """Every cell as strict JSON: a missing or non-finite number is null."""
    tables = [table for report in reports for table in report.tables]
    if len({table.name for table in tables}) < len(tables):
        raise ValueError("Table names must be unique across papers.")
    cells = [
        {
            "table": table.name,
            "row": cell.row,
            "column": cell.column,
            "paper": _number(cell.paper),
            "ours": _number(cell.ours),
            "tolerance": _number(cell.tolerance),
            "verdict": cell.verdict,
            "note": cell.note,
        }
        for table in tables
        for cell in table.cells
    ]
    return json.dumps({"format": 1, "cells": cells}, indent=1, allow_nan=False) + "\n"


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None

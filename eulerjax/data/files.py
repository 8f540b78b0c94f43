"""Frames that come from a file read with the wrong options."""

from __future__ import annotations

import re
from collections.abc import Collection

from eulerjax.data.layout import Layout

_SEPARATORS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas"}
_NO_NAME = re.compile(r"Unnamed: \d+|_duplicated_\d+|")  # as pandas and polars fill an empty header


def refuse_misread(layout: Layout, text: Collection[str]) -> None:
    """Name the option that the file needs. `text` names the columns that hold no numbers."""
    names = [str(name) for name in layout.columns]
    all_text = set(names) <= set(text)
    if not names or not (all_text or len(names) == 1):
        return
    # Where rows have more cells than the header, pandas makes an index of the first ones.
    spilled = [key for key in layout.levels if key.name is None and isinstance(key.values[0], str)]
    cells = [key.at(0) for key in spilled + [layout.key(name) for name in layout.columns]]
    if hints := [name for name in names if all_text and name.lower().startswith("sep=")]:
        separator = hints[0][4:5] or ","
        raise ValueError(
            f"The file's first line only names its separator. Read it with skiprows=1, sep={separator!r}."
        )
    for separator, word in _SEPARATORS.items():
        if len(names) == 1 and 0 < names[0].count(separator) == "".join(cells).count(separator):
            decimal = ", and decimal=',' if its numbers have decimal commas" if separator == ";" else ""
            raise ValueError(
                f"The data have one column, {names[0]!r}, so the file seems to be separated by {word}. Read "
                f"it with sep={separator!r} (separator= in polars){decimal}."
            )
    named = [name for name in names if not _NO_NAME.fullmatch(name)]
    short_header = spilled or len(named) == 1 < len(names)
    has_digits = any(cell[:1].isdigit() for cell in cells)  # then the first row is data, not the true header
    if all_text and short_header and not has_digits:
        raise ValueError(
            f"No column holds numbers, and the header is only {', '.join(named)!r}, so the file seems to "
            "have a title. Skip the lines above the names with skiprows= (skip_rows= in polars)."
        )

"""The DataFrame that summarises a study. Importing this module imports pandas."""

from collections.abc import Sequence

import pandas as pd

_FOOTNOTE = (
    "mc_se is the Monte Carlo standard error. Failed fits and NaNs are left out; 'used' counts the rest."
)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"


class SummaryFrame(pd.DataFrame):
    """Prints in full, since pandas would elide the middle of a long table and the failure counts with it.

    Anything selected or computed from it is a plain DataFrame.
    """

    def __repr__(self) -> str:
        return f"{self.to_string(float_format=_number)}\n\n{_FOOTNOTE}"

    def _repr_html_(self) -> str:
        # MathJax would otherwise typeset a name with dollar signs in it.
        table = self.to_html(float_format=_number, classes=["tex2jax_ignore", "mathjax_ignore"])
        return f"{table}<p>{_FOOTNOTE}</p>"


def summary_frame(rows: Sequence[tuple[tuple[str, str, str], tuple[float, float, int]]]) -> SummaryFrame:
    """The table of ((result, quantity, statistic), (value, mc_se, used)) rows, grouped by result."""
    keys = [key for key, _ in rows]
    if len(set(keys)) < len(keys):
        result, quantity, _ = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"Two results are both called {result!r}, {quantity!r}. Rename one of them.")
    # Levels in order of appearance keep the codes sorted where they can be, which partial indexing likes.
    levels = [list(dict.fromkeys(key[i] for key in keys)) for i in range(3)]
    places = [{name: i for i, name in enumerate(level)} for level in levels]
    rows = sorted(rows, key=lambda row: (places[0][row[0][0]], places[1][row[0][1]]))
    codes = [[places[i][key[i]] for key, _ in rows] for i in range(3)]
    index = pd.MultiIndex(levels, codes, names=["result", "quantity", "statistic"])
    return SummaryFrame([tuple(row) for _, row in rows], index, ["value", "mc_se", "used"])

import io
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from eulerjax import plots

GRID = (np.arange(10_000) + 0.5) / 10_000
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_size_curves_match_a_known_distribution(ax):
    plots.pvalues(GRID**2, ax=ax)
    plots.pvalue_discrepancy(GRID**2, upto=0.2, ax=ax)
    (x, y), (u, v) = ax.lines[0].get_data(), ax.lines[2].get_data()
    np.testing.assert_allclose(y, np.sqrt(x), atol=1e-4)
    np.testing.assert_allclose(v, np.sqrt(u) - u, atol=1e-4)
    assert u.max() == 0.2


def test_band_has_the_kolmogorov_width_of_the_draws_used(ax):
    plots.pvalue_discrepancy({"half": np.where(np.arange(10_000) % 2, GRID, np.nan)}, ax=ax)
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(1.358 / 5000**0.5, rel=0.01)
    assert legend(ax)[0] == "half (50% failed)"


def test_size_power_of_a_z_test(ax):
    z = stats.norm.ppf(GRID)
    plots.size_power(stats.norm.sf(2 * z), stats.norm.sf(2 * (z + 1)), ax=ax)
    size, power = ax.lines[0].get_data()
    assert np.interp(0.05, size, power) == pytest.approx(stats.norm.sf(0.645), abs=1e-3)


def test_names_are_literal_and_curves_differ_without_colour(ax):
    names = ["_hidden", r"$\nonsense$", *"hgfedcba"]
    plots.pvalues(dict.fromkeys(names, GRID), ax=ax)
    ax.figure.savefig(io.BytesIO())
    assert legend(ax)[:-1] == names
    looks = {(str(line._unscaled_dash_pattern), line.get_marker()) for line in ax.lines[:-1]}
    assert len(looks) == len(names)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ax: plots.pvalues(5 * GRID, ax=ax), "not a p-value"),
        (lambda ax: plots.pvalues(np.full(5, np.nan), ax=ax), "no p-value"),
        (lambda ax: plots.pvalues({}, ax=ax), "nothing to plot"),
        (lambda ax: plots.pvalues(GRID, upto=10, ax=ax), "upto"),
        (lambda ax: plots.size_power({"a": GRID}, {"b": GRID}, ax=ax), "must be the same"),
    ],
)
def test_bad_input(ax, draw, message):
    with pytest.raises(ValueError, match=message):
        draw(ax)


def test_importing_the_package_does_not_import_matplotlib():
    code = "import sys, eulerjax; eulerjax.plots; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eulerjax as ej
from eulerjax.montecarlo.summary import summarize

REPS, N = 4000, 10
pytestmark = pytest.mark.filterwarnings("error")


def study(shift, seed):
    """The mean of N normal draws, whose fit fails one time in ten, and a z-test."""
    shift = jnp.asarray(shift)

    def experiment(key):
        first, second = jax.random.split(key)
        x = shift + jax.random.normal(first, (N,))
        broken = jnp.where(jax.random.uniform(second) < 0.1, jnp.nan, x)
        start = {"mu": 0.0, "held": 1.0}
        fit = ej.fit(lambda p, x: x - p["mu"] * p["held"], broken, start, ej.OneStep(), fixed={"held": 1.0})
        z = x.mean() * N**0.5
        test = ej.HypothesisTest(z**2, 1)
        return {"fit": fit, "z": test, "first": x[:2], "positive": z > 0}

    return ej.monte_carlo(experiment, REPS, seed, progress=False)


@pytest.fixture(scope="module")
def null():
    return study(0.0, 0)


def assert_near(table, key, truth):
    value, se, _ = table.loc[key]
    assert abs(value - truth) < 4 * se < 0.15, key


def test_figures_match_normal_theory(null):
    table = null.summary({"mu": 0.5, "first": [0.0, 1.0]}, level=0.9)
    for statistic, truth in {
        "bias": -0.5,
        "median bias": -0.5,
        "mse": 0.25 + 1 / N,
        "rmse": (0.25 + 1 / N) ** 0.5,
        "sd": N**-0.5,
        "quantile 95%": stats.norm.ppf(0.95) / N**0.5,
        "median se": stats.chi2.median(N - 1) ** 0.5 / N,
    }.items():
        assert_near(table, ("fit", "mu", statistic), truth)
    assert_near(table, ("first[1]", "value", "bias"), -1)
    assert_near(table, ("positive", "value", "share"), 0.5)
    assert_near(table, ("z", "test", "rejects at 5%"), 0.05)
    assert_near(table, ("z", "test", "mean"), 1)


def test_coverage_is_students(null):
    # The GMM variance divides by N, not N - 1.
    truth = 1 - 2 * stats.t.sf(stats.norm.ppf(0.95) * (1 - 1 / N) ** 0.5, N - 1)
    assert_near(null.summary({"mu": 0.0}, level=0.9), ("fit", "mu", "coverage 90%"), truth)


def test_failures_are_counted_by_cause_and_left_out(null):
    table = null.summary()
    assert_near(table, ("fit", "fits", "failed: not finite"), 0.1)
    failed = table.loc[("fit", "fits", "failed"), "value"]
    assert table.loc[("fit", "mu", "mean"), "used"] == round(REPS * (1 - failed))
    assert "not finite" in repr(table) and "..." not in repr(table)


def test_no_rows_for_fixed_parameters_exact_identification_or_unknown_truth(null):
    table = null.summary()
    assert set(table.loc["fit"].index.get_level_values("quantity")) == {"fits", "mu"}
    assert "bias" not in table.index.get_level_values("statistic")


def test_adjusted_power_is_noncentral_chi_square(null):
    table = study(0.5, 1).summary(null=null)
    truth = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, N * 0.25)
    assert_near(table, ("z", "test", "adjusted power at 5%"), truth)


def test_pvalues_that_underflow_are_ranked_by_their_statistics():
    stat = np.linspace(2000, 3000, 1001)
    table = summarize(ej.HypothesisTest(stat + 500, 1), null=ej.HypothesisTest(stat, 1))
    assert table.loc[("result", "test", "adjusted power at 5%"), "value"] == pytest.approx(0.55, abs=0.002)


def test_a_result_may_have_its_own_truth(null):
    fit = null.results["fit"]
    table = summarize({"a": fit, "b": fit}, {"mu": 0.0, "b": {"mu": 1.0}})
    bias = table.xs("bias", level="statistic")["value"]
    assert bias["a", "mu"] - bias["b", "mu"] == pytest.approx(1)


def test_a_series_of_true_values_is_read_by_name(null):
    assert_near(null.summary(pd.Series({"held": 1.0, "mu": 0.0})), ("fit", "mu", "bias"), 0)


def test_a_study_where_everything_failed_still_has_a_summary(null):
    fit = null.results["fit"]
    table = summarize(jax.tree.map(lambda x: x[~fit.converged], fit), {"mu": 0.0})
    assert table.loc[("result", "fits", "failed"), "value"] == 1
    assert table.xs("mu", level="quantity")["value"].isna().all()


def test_names_stay_text_in_html():
    assert "<b>" not in summarize({"<b>": np.arange(3.0)})._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"truth": {"nu": 0.0}}, "'nu'.*'mu'"),
        ({"truth": {"first": [1.0, 2.0, 3.0]}}, "shape"),
        ({"truth": {"mu": np.inf}}, "finite"),
        ({"level": 95}, "level"),
        ({"sizes": [5]}, "sizes"),
        ({"null": {"other": np.ones(3)}}, "no test 'z'"),
    ],
)
def test_bad_arguments(null, arguments, message):
    with pytest.raises(ValueError, match=message):
        summarize(null.results, **arguments)


def test_results_that_are_not_replications():
    with pytest.raises(ValueError, match="no replications"):
        summarize({"x": 1.0})
    with pytest.raises(TypeError, match="real numbers"):
        summarize({"x": np.array([1j, 2j])})

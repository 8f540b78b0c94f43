"""Each Monte Carlo standard error against the spread over many independent studies."""

import numpy as np
import pytest
from scipy import stats

from eulerjax.montecarlo import statistics as st


def assert_calibrated(figures, truth):
    value, se, _ = np.transpose(figures)
    assert value.mean() == pytest.approx(truth, abs=0.3 * value.std())
    assert se.mean() == pytest.approx(value.std(), rel=0.15)


@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (st.mean, 1.0),
        (st.deviation, 1.0),
        (lambda x: st.root(st.mean(x**2)), np.sqrt(2)),
        (lambda x: st.share(x > 1), np.exp(-1)),
        (lambda x: st.quantile(x, 0.5), np.log(2)),
        (lambda x: st.quantile(x, 0.95), np.log(20)),
    ],
)
def test_errors_are_calibrated_for_exponential_draws(statistic, truth):
    assert_calibrated([statistic(x) for x in np.random.default_rng(0).exponential(size=(400, 2000))], truth)


@pytest.mark.parametrize("same_seed", [False, True])
def test_adjusted_power_of_an_oversized_z_test(same_seed):
    null, other = np.random.default_rng(1).normal(size=(2, 400, 2000))
    alternative = 1 + (null if same_seed else other)
    # The test takes the standard deviation to be 1/2; the adjustment must undo that.
    figures = [
        st.adjusted_power(stats.norm.sf(2 * a), stats.norm.sf(2 * b), 0.05)
        for a, b in zip(null, alternative, strict=True)
    ]
    assert_calibrated(figures, stats.norm.sf(stats.norm.isf(0.05) - 1))


def test_tied_pvalues_have_power_equal_to_size_under_the_null():
    p = np.repeat([0.0, 0.5, 1.0], [20, 30, 50])
    assert st.adjusted_power(p, p, 0.05).value == pytest.approx(0.05)


def test_too_few_null_draws_give_no_power():
    p = np.linspace(0, 1, 50)
    assert np.isnan(st.adjusted_power(p, p, 0.01).value)


def test_infinite_draws_count_and_nan_does_not():
    x = np.array([1.0, 2.0, 3.0, np.inf, np.inf, np.nan])
    assert (st.quantile(x, 0.5).value, st.quantile(x, 0.5).used) == (3.0, 5)
    assert st.quantile(x, 0.6).value == st.quantile(x, 0.95).value == st.mean(x).value == np.inf


def test_quantiles_are_numpys():
    x = np.random.default_rng(2).normal(size=101)
    for n in (1, 2, 21, 100, 101):
        for p in (0.05, 0.25, 0.5, 0.95):
            assert st.quantile(x[:n], p).value == pytest.approx(np.quantile(x[:n], p))

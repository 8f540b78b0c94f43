"""Faulty data and the ready models, through `fit`."""

import io

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from families import given
from numpy.testing import assert_allclose

import eulerjax as ej

START = {"beta": 1.0, "gamma": 1.0}
MODEL = ej.models.CRRA("cg", "rf", ["cg_lag1", "rf_lag1"])


def euler(p, row):
    error = p["beta"] * row["cg"] ** -p["gamma"] * row["rf"] - 1
    return error * jnp.array([1.0, row["cg_lag1"], row["rf_lag1"]])


def lagged(data):
    return ej.with_lags(data, ["cg", "rf"])


def assert_matches_r(fit):
    """Iterated GMM in R's gmm 1.7, which centring and linear changes of the instruments leave alone."""
    assert fit.nobs == 201
    assert_allclose(
        [fit.params["beta"], fit.params["gamma"]], [1.00159853408015, 0.78672126485228], rtol=1e-6
    )


@pytest.fixture
def us():
    return ej.datasets.us_quarterly()


def test_empty_first_rows_are_trimmed_and_the_sample_is_printed(us):
    fit = ej.fit(euler, lagged(us), START)
    assert_matches_r(fit)
    assert "1959Q3 to 2009Q3" in str(fit)


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, dict])
def test_ready_model_in_every_container_newest_first_and_with_junk(us, container):
    columns = {"date": us.index.astype(str), "cg": us.cg, "rf": us.rf, "note": ["#N/A"] * len(us)}
    assert_matches_r(ej.fit(MODEL, lagged(container({k: list(v)[::-1] for k, v in columns.items()}))))


def test_a_hole_is_named(us):
    us.loc["1980Q1", "rf"] = np.nan
    with pytest.raises(ValueError, match=r"'rf' is missing in row 84 \(1980Q1\)"):
        ej.fit(euler, lagged(us), START)


def test_a_column_read_as_text_is_named(us):
    data = lagged(us)
    data.loc["1980Q1", "rf"] = 123.25
    from_file = pd.read_csv(io.StringIO(data.to_csv().replace(",123.25,", ",.,")))
    with pytest.raises(ValueError, match=r"'rf' was read as text: row 84 \(1980Q1\) holds '\.'"):
        ej.fit(euler, from_file, START)


def test_dates_that_skip_repeat_or_run_backwards(us):
    with pytest.raises(ValueError, match="skip from 1979Q4 to 1980Q2"):
        ej.fit(euler, lagged(us.drop(us.index[84])), START)
    for data, message in (
        (lagged(us)[::-1], "increasing order"),
        (lagged(us).iloc[[*range(99), 98]], "repeat"),
    ):
        for estimator in ej.Iterated(ej.HAC(lags=4)), *given("gel", lambda: [ej.KLIC(smooth=2)]):
            with pytest.raises(ValueError, match=message):
                ej.fit(euler, data, START, estimator)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda r: 100 * (r - 1), "percent"),
        (lambda r: r - 1, "net"),
        (lambda r: r.mask(r.index == "1980Q1", -99.99), "-99.99"),
    ],
)
def test_returns_in_the_wrong_units(us, spoil, message):
    with pytest.raises(ValueError, match=f"'rf.*{message}"):
        ej.fit(MODEL, lagged(us.assign(rf=spoil(us.rf))))


def test_two_stage_least_squares_on_a_clustered_panel():
    rng = np.random.default_rng(0)
    panel = pd.DataFrame({"id": np.repeat(np.arange(40), 5), "year": np.tile(np.arange(2000, 2005), 40)})
    panel["x"] = rng.normal(size=(40, 5)).cumsum(axis=1).ravel()
    panel["y"] = 1 + 2 * panel.x + rng.normal(size=200)
    data = ej.with_lags(panel.sample(frac=1, random_state=0), "x", 2, unit="id")
    model = ej.models.LinearIV("y", "x", ["x_lag1", "x_lag2"])
    fit = ej.fit(model, data, estimator=ej.OneStep(ej.Cluster("id"), weight=model.two_stage_weight(data)))

    kept = data.dropna().assign(const=1.0)
    x, z = kept[["const", "x"]].to_numpy(), kept[["const", "x_lag1", "x_lag2"]].to_numpy()
    expected = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], kept.y)[0]
    assert fit.nobs == 120
    assert_allclose([fit.params["const"], fit.params["x"]], expected)

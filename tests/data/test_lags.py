"""Lags follow the date and the unit."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from eulerjax.data.lags import with_lags
from eulerjax.data.table import read

nan = np.nan
CONTAINERS = [pd.DataFrame, pl.DataFrame, dict]
N = 30
Q, M = pd.period_range("1959Q1", periods=N, freq="Q"), pd.period_range("1959-01", periods=N, freq="M")
DATES = {
    "periods": Q,
    "quarter text": Q.astype(str),
    "quarter first": Q.strftime("Q%q %Y"),
    "quarter colon": Q.strftime("%Y:%q"),
    "quarter code": Q.year * 10 + Q.quarter,
    "quarter decimal": Q.year + Q.quarter / 10,
    "quarter fraction": Q.year + (Q.quarter - 1) / 4,
    "quarter starts": Q.to_timestamp(),
    "month text": M.astype(str),
    "month stata": [f"{m.year}m{m.month}" for m in M],
    "month names": M.strftime("%b %Y"),
    "yyyymm": M.year * 100 + M.month,
    "month decimal": M.year + M.month / 100,
    "month fraction": np.round(M.year + (M.month - 1) / 12, 2),
    "month ends": pd.date_range("1959-01", periods=N, freq="ME"),
    "month ends text": pd.date_range("1959-01", periods=N, freq="ME").strftime("%Y-%m-%d"),
    "month ends american": pd.date_range("1959-01", periods=N, freq="ME").strftime("%m/%d/%Y"),
    "last business days": pd.date_range("1959-01", periods=N, freq="BME").strftime("%Y%m%d").astype(int),
    "first fridays": pd.date_range("1990-01", periods=N, freq="WOM-1FRI"),
    "zoned months": pd.date_range("1990-01", periods=N, freq="MS", tz="Europe/Paris"),
    "years": np.arange(1990, 1990 + N),
    "waves": np.arange(1950, 1950 + 2 * N, 2),
    "year ends": pd.date_range("1959", periods=N, freq="YE").date,
    "weeks": pd.date_range("2020-01-03", periods=N, freq="W-FRI"),
    "days": pd.date_range("2020-02-20", periods=N),
    "hours": pd.date_range("2020-02-20", periods=N, freq="h"),
}


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize("kind", DATES)
def test_every_way_of_writing_dates(kind, as_index):
    data = pd.DataFrame({"date": DATES[kind], "x": np.arange(N)}).drop([7, 20]).sample(frac=1, random_state=0)
    lagged = with_lags(data.set_index("date") if as_index else data, "x")
    x = np.delete(np.arange(N), [7, 20])
    assert_array_equal(lagged["x"], x)
    assert_array_equal(lagged["x_lag1"], np.where(np.isin(x, [0, 8, 21]), nan, x - 1))


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("seed", range(10))
def test_shuffled_gappy_panels_against_a_lookup(container, seed):
    rng = np.random.default_rng(seed)
    cells = [(who, wave) for who in "abcde" for wave in range(12) if rng.random() < 0.7]
    value = {cells[i]: rng.random() for i in rng.permutation(len(cells))}
    data = container({"who": [c[0] for c in value], "wave": [c[1] for c in value], "x": list(value.values())})
    lagged = with_lags(data, "x", [1, 3], leads=2, time="wave", unit="who")
    assert type(lagged) is type(data) and list(zip(lagged["who"], lagged["wave"], strict=True)) == cells
    for name, shift in {"x_lag1": -1, "x_lag3": -3, "x_lead1": 1, "x_lead2": 2}.items():
        assert_array_equal(np.asarray(lagged[name]), [value.get((who, t + shift), nan) for who, t in cells])
    assert read(data).names == ("wave", "who", "x") and list(data["x"]) == list(value.values())
    assert "x_lag2" not in read(lagged).names


def test_trading_days_pass_over_weekends_and_holidays_but_not_longer_gaps():
    days = pd.to_datetime(
        ["2023-12-21", "2023-12-22", "2023-12-26", "2023-12-27", "2024-01-08", "2024-01-09"]
    )
    assert_array_equal(with_lags(pd.DataFrame({"x": range(6)}, days), "x").x_lag1, [nan, 0, 1, 2, nan, 4])


def test_firms_with_different_fiscal_years():
    dates = pd.to_datetime(
        ["2000-06-30", "2001-06-30", "2002-06-30", "2000-12-31", "2001-12-31", "2003-12-31"]
    )
    data = pl.DataFrame({"firm": [1, 1, 1, 2, 2, 2], "date": dates.to_numpy(), "x": range(6)})
    assert with_lags(data, "x", unit="firm")["x_lag1"].to_list() == [None, 0, 1, None, 3, None]


@pytest.mark.parametrize("index", [None, ["year", "quarter"]])
def test_year_and_quarter_in_two_columns(index):
    data = pd.DataFrame({"year": Q.year, "quarter": Q.quarter, "x": range(N)})[::-1]
    assert_array_equal(with_lags(data.set_index(index) if index else data, "x").x_lag1[1:], range(N - 1))


def test_the_unit_is_known_from_a_multiindex_or_an_earlier_call():
    data = pd.DataFrame({"who": [1, 1, 2, 2], "year": [2000, 2001, 2002, 2003], "x": [1, 2, 3, 4]})
    for known in (
        data.set_index(["who", "year"]),
        data.set_index(["year", "who"]),
        with_lags(data, [], unit="who"),
    ):
        lagged = with_lags(known, "x")
        assert_array_equal(lagged.x_lag1, [nan, 1, nan, 3])
        assert read(lagged).select([name == "x_lag1" for name in read(lagged).names]).nobs == 2
    assert data.attrs == {}


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"year": [1990, 1991, 1990, 1991]}, {}, "repeat the date 1990.*unit="),
        ({"year": [1990, 1991, 1991, 1991], "id": [1, 1, 2, 2]}, {"unit": "id"}, "date 1991.*for id 2"),
        ({"id": [1, 1, 2, 2]}, {}, "suggests a panel.*unit='id'"),
        ({"id": [1, 1, None, 2]}, {"unit": "id"}, "'id' has no label in row 2"),
        ({"date": [f"01/0{m}/2024" for m in range(1, 5)]}, {}, "ambiguous"),
        ({"date": ["1990Q1", None, "1990Q3", "1990Q4"]}, {}, "row 1 has none"),
        ({"date": ["1990Q1", "1990Q2", "1990Q3", "Total"]}, {}, "'Total' is not a date"),
        ({"date": [0, 31, 59, 90]}, {}, "no regular frequency"),
        ({}, {"time": "when"}, "no column 'when'"),
        ({}, {"lags": -1}, "leads="),
        ({"x": ["1", ".", "3", "4"]}, {}, "'x' was read as text: row 1 holds '.'"),
    ],
)
def test_faults_are_named(container, columns, options, message):
    with pytest.raises(ValueError, match=message):
        with_lags(container({"x": [1.0, 2.0, 3.0, 4.0], **columns}), "x", **options)


def test_without_dates_rows_are_periods_and_an_odd_index_is_reported():
    data = pd.DataFrame({"x": [1.0, 2.0, 3.0]})
    assert_array_equal(with_lags(data, "x", 2).x_lag2, [nan, nan, 1])
    with pytest.warns(UserWarning, match="not sorted"):
        with_lags(data[::-1], "x")
    with pytest.warns(UserWarning, match="skips"):
        with_lags(data.drop(1), "x")
    with pytest.raises(ValueError, match="stacked"):
        with_lags(pd.concat([data, data]), "x")


def test_traced_data_lose_the_rows_without_lags():
    def shift(x):
        panel = with_lags({"x": x, "id": np.repeat([0, 1], 3)}, "x", unit="id")
        return with_lags({"x": x}, "x", 2, leads=1), panel

    series, panel = jax.tree.map(np.ndarray.tolist, jax.device_get(jax.jit(shift)(np.arange(6.0))))
    assert series == {"x": [2, 3, 4], "x_lag1": [1, 2, 3], "x_lag2": [0, 1, 2], "x_lead1": [3, 4, 5]}
    assert panel == {"x": [1, 2, 4, 5], "x_lag1": [0, 1, 3, 4], "id": [0, 0, 1, 1]}
    with pytest.raises(ValueError, match="'id' is traced"):
        jax.eval_shape(lambda x: with_lags({"x": x, "id": x}, "x", unit="id"), np.arange(6.0))

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import eulerjax as ej
from eulerjax.data.table import read
from eulerjax.methods.panel.selection import select_by_date


def frame():
    return pd.DataFrame(
        {"id": np.repeat([7, 8, 9], 6), "year": np.tile(range(1980, 1986), 3), "x": range(18)}
    )


def select(data, column="x", time="year"):
    table = read(data)
    return select_by_date(*table.columns([name == column for name in table.names]), table.layout, time)


def without(data, rows):
    return data.assign(x=data["x"].where(~rows))


def test_a_lag_in_any_row_order_loses_its_first_date_by_name():
    lagged = ej.with_lags(frame().drop(index=[6, 17]), "x", unit="id").sample(frac=1, random_state=0)
    for data in lagged, lagged.set_index(["id", "year"]), {name: lagged[name].to_numpy() for name in lagged}:
        found = select(data, "x_lag1")
        assert_array_equal(np.bincount(found.groups[0]), [2, 3, 3, 3, 2])
        assert "year 1981 to 1985, 2 to 3 rows a date" in found.span
        assert "no usable row at year 1980" in found.span and not found.warnings


def test_with_no_units_only_whole_dates_are_trimmed():
    data = frame().drop(columns="id")
    assert select(without(data, data["year"] == 1985)).nobs == 15
    with pytest.raises(ValueError, match=r"row 0 \(1980\).*index the frame"):
        select(without(data, data.index == 0))


def test_a_repeated_pair_is_named():
    data = pd.concat([frame(), frame().iloc[[8]]], ignore_index=True)
    message = "Rows 8 and 18 repeat the date 1982 in 'year' for id 8"
    with pytest.raises(ValueError, match=message):
        select(data.set_index(["id", "year"]))
    assert message in select(data).warnings[0]


def test_coarse_units_and_finer_dates_are_no_repeats():
    assert not select(frame().rename(columns={"id": "person"}).assign(country=1)).warnings
    assert not select(pd.concat([frame()] * 3).rename(columns={"id": "country"})).warnings
    quarterly = frame().merge(pd.DataFrame({"quarter": [1, 2, 3, 4]}), how="cross")
    found = select(ej.with_lags(quarterly, "x", unit="id", time=["year", "quarter"]), "x_lag1")
    assert found.nobs == 69 and not found.warnings


def test_a_gap_inside_a_lag_is_named_and_never_spanned():
    lagged = ej.with_lags(frame().drop(index=8), "x", unit="id")
    with pytest.raises(ValueError, match="skip from 1981 to 1983 for id 8"):
        select(lagged, "x_lag1")
    assert_array_equal(np.bincount(select(lagged.dropna(), "x_lag1").groups[0]), [3, 2, 2, 3, 3])


def test_a_date_with_no_usable_rows_is_named():
    data = frame()
    with pytest.raises(ValueError, match=r"No row is usable at year 1982\. Column 'x'"):
        select(without(data, data["year"] == 1982))
    assert "no rows between 1981 and 1983" in select(data[data["year"] != 1982]).span
    # One cohort leaves as the next arrives, so no household has a hole.
    rotating = data[(data["year"] == 1982) | ((data["id"] == 7) == (data["year"] < 1982))]
    found = select(without(rotating, rotating["year"] == 1982))
    assert "No row is usable at year 1982" in found.warnings[0] and found.groups[0].max() == 4


def test_dates_are_ordered_by_time_not_by_spelling():
    months = np.tile(["Nov 1990", "Dec 1990", "Jan 1991", "Feb 1991", "Mar 1991", "Apr 1991"], 3)
    found = select(ej.with_lags(frame().assign(year=months), "x", unit="id"), "x_lag1")
    assert "Dec 1990 to Apr 1991" in found.span

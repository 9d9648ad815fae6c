"""A table written in many dialects gives the same fit, or an error that names the cause."""

import io

import pandas as pd
import pytest

import bayes_aplm as ba
from tests.helpers import assert_same_fit, model, ragged

FORMULA = "y ~ x1 + dose + régime + s(z1)"


@pytest.fixture(scope="module")
def table():
    data = ragged().round(4)
    data["time"] = pd.Timestamp("2021-01-01") + pd.to_timedelta((30 * data["time"]).round(), "D")
    data["dose"], data["régime"] = (
        500 * (data.index % 4) + 0.5,
        ["maïs" if i % 2 else "blé" for i in data["id"]],
    )
    return data[["id", "time", "y", "x1", "dose", "régime", "z1"]]


def fit_text(text, encoding="utf-8", **options):
    return model(pd.read_csv(io.BytesIO(text.encode(encoding)), **options), FORMULA, "car1").fit(
        penalty=None
    )


DATES = {"parse_dates": ["time"]}


@pytest.mark.parametrize(
    ("written", "encoding", "read"),
    [
        ({}, "utf-8", DATES),
        ({}, "utf-8-sig", DATES),
        ({"lineterminator": "\r\n", "quoting": 1}, "utf-8", DATES),
        ({"sep": ";", "decimal": ","}, "utf-8", DATES | {"sep": ";", "decimal": ","}),
        ({"date_format": "%d %B %Y"}, "utf-8", DATES),
    ],
)
def test_a_file_that_was_read_rightly_gives_the_same_fit(table, written, encoding, read):
    expected = model(table, FORMULA, "car1").fit(penalty=None)
    assert_same_fit(fit_text(table.to_csv(index=False, **written), encoding, **read), expected)


@pytest.mark.parametrize("separator", [";", "\t", "|", " "])
def test_another_separator(table, separator):
    with pytest.raises(ba.DataError, match="column 'id'.*sep="):
        fit_text(table.to_csv(index=False, sep=separator))


@pytest.mark.parametrize(
    "title", ["Trial export,,,,,,\n", "Trial export\n", "Trial export,,,,,,\n2021,,,,,,\n"]
)
def test_title_rows(table, title):
    with pytest.raises(ba.DataError, match="column 'id'.*skiprows="):
        fit_text(title + table.to_csv(index=False))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%B %d, %Y", "%Y-%m-%dT%H:%M"],
)
def test_dates_left_as_text(table, spelling):
    with pytest.raises(ba.DataError, match="'time' holds dates as text"):
        fit_text(table.to_csv(index=False, date_format=spelling))


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d%m%Y", "%m%d%Y"])
def test_dates_read_as_digits(table, spelling):
    with pytest.raises(ba.DataError, match="'time' holds dates as digits"):
        fit_text(table.to_csv(index=False, date_format=spelling))


def test_decimal_commas_and_thousands(table):
    with pytest.raises(ba.DataError, match="'x1' holds numbers as text.*decimal="):
        fit_text(table.to_csv(index=False, decimal=","), **DATES)
    with pytest.raises(ba.DataError, match="'dose' holds numbers as text.*thousands="):
        fit_text(table.assign(dose=table["dose"].map("{:,}".format)).to_csv(index=False), **DATES)


def test_a_wrong_encoding(table):
    with pytest.raises(ba.DataError, match="column 'régime'.*encoding="):
        model(
            pd.read_csv(io.BytesIO(table.to_csv().encode()), encoding="latin-1"), FORMULA, time=None
        )

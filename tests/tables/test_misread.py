"""A file that was read wrongly is named as the cause, in place of its symptoms."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import elsurvey as els

ROWS = [f"{'NS'[row % 2]},{row // 4},{10 + row},{row * 1.5}" for row in range(20)]


def fit(lines, separator=",", reader=pd.read_csv, **design):
    table = reader(io.StringIO("\n".join(["region,psu,w,y", *lines]).replace(",", separator)))
    return els.Design(table, **design).fit(els.mean("y"))


@pytest.mark.parametrize("reader", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize("design", [{"strata": "region"}, {"strata": "region", "cluster": "psu", "weight": "w"}])
@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["name,id,persons,kg", *ROWS], "units row"),
        ([",,%,kg", *ROWS], "units row"),
        ([",-,-,-", *ROWS], "units row"),
        ([*ROWS, ",,,", ",,,"], "2 rows of the table are empty"),
        ([*ROWS, "Total,,390,285"], "total row"),
        ([*ROWS, ",,390,285"], "total row"),
        ([*ROWS, "Gesamt,Gesamt,390,285"], "total row"),
    ],
)
@pytest.mark.filterwarnings("ignore:The last row")
def test_a_units_or_total_row(lines, cause, design, reader):
    with pytest.raises(els.ElsurveyError, match=cause) as caught:
        fit(lines, reader=reader, **design)
    assert "stratum" not in str(caught.value)


def test_a_total_row_that_nothing_refuses():
    with pytest.warns(els.ElsurveyWarning, match="last row of column 'y' is the sum of the others"):
        fit([*ROWS, "Total,,390,285"])


@pytest.mark.parametrize("separator", [";", "\t", " ", ":"])
def test_a_wrong_separator(separator):
    with pytest.raises(els.ElsurveyError, match="wrong separator"):
        fit(ROWS, separator, strata="region")


def test_labels_in_two_unicode_forms():
    with pytest.warns(els.ElsurveyWarning, match="Unicode form"):
        els.Design({"region": ["S\u00fcd", "Su\u0308d"] * 2}, strata="region")


def test_a_true_fault_keeps_its_message():
    with pytest.raises(els.ElsurveyError, match=r"^There is only one .*'All others'.*no variance\.$"):
        fit([*ROWS, "All others,9,10,n/a"], strata="region")
    with pytest.raises(els.ElsurveyError, match=r"^column 'y' holds text, such as 'x'.*units row"):
        fit(["N,0,10,x", *ROWS])


def test_only_an_array_that_the_table_shares_can_edit_a_design():
    values = np.arange(10.0)
    table = pd.DataFrame({"y": values})
    from_table, copied, shared = (els.Design(data) for data in (table, {"y": values}, pa.table({"y": values})))
    table.loc[0, "y"], values[0] = 10, 10
    assert [design.fit(els.mean("y")).estimate[0] for design in (from_table, copied, shared)] == [4.5, 4.5, 5.5]

"""Workbooks and DataFrames give what the same table gives as text."""

import datetime
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import text
from rbdo_mdao.uncertainty.fitting import fit_distribution

pytestmark = pytest.mark.filterwarnings("ignore:.*fits the measurements poorly")

# As text, each could be a thousand times as large.
VALUES = [1.021, 1.234, 1.118, 1.305, 1.187, 950.0]
TABLE = [["part", "gap (mm)"], *enumerate(VALUES, 1)]
SHEET = "xl/worksheets/sheet1.xml"


def saved(number_format=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in sheet["B"] if number_format else ():
            cell.number_format = number_format
    book.save("t.xlsx")
    return "t.xlsx"


def edited(path, old, new):
    with (
        zipfile.ZipFile(path) as before,
        zipfile.ZipFile("e.xlsx", "w", zipfile.ZIP_DEFLATED) as after,
    ):
        assert old in before.read(SHEET)
        for name in before.namelist():
            after.writestr(
                name, before.read(name).replace(old, new) if name == SHEET else before.read(name)
            )
    return "e.xlsx"


def assert_is_the_table(fit, units="mm", factor=1):
    assert (fit.count, fit.units) == (len(VALUES), units)
    assert fit.mean == pytest.approx(factor * np.mean(VALUES), rel=1e-14)


def test_a_report_sheet_is_read_like_text():
    day = datetime.date(2024, 3, 1)
    rows = [["Gauge report"], [], [None, None, "part", "day", "ok", "gap"], [*[None] * 5, "mm"]]
    rows += [[None, None, "Nominal", None, None, 1.2]]
    rows += [[None, None, f"#{k}", day, True, value] for k, value in enumerate(VALUES)]
    fit = fit_distribution(saved(Notes=[["Ask Kim"]], Data=rows))
    assert_is_the_table(fit)
    assert "Left out as totals or notes: row 5." in fit.warnings


@pytest.mark.parametrize("sheet", ["Lot 2", "lot 2", 1])
def test_a_sheet_is_chosen_by_name_or_position(sheet):
    assert_is_the_table(fit_distribution(saved(**{"Lot 1": [[1]], "Lot 2": TABLE}), sheet=sheet))


@pytest.mark.parametrize(
    ("number_format", "units", "factor"), [("0.0%", "percent", 100), ('0.0 "kN"', "kN", 1)]
)
def test_a_format_gives_the_unit_and_rounds_nothing(number_format, units, factor):
    path = saved(number_format, Data=[["part", "x"], *TABLE[1:]])
    assert_is_the_table(fit_distribution(path), units, factor)


def test_a_formula_gives_its_stored_result():
    path = saved(Data=[*TABLE[:-1], [6, "=900+50"]])
    with pytest.raises(StudyError, match=r"row 7: the formula in 'gap .* no stored result"):
        fit_distribution(path)
    with zipfile.ZipFile(path) as archive:
        empty = b"<v />" if b"<v />" in archive.read(SHEET) else b"<v></v>"
    assert_is_the_table(fit_distribution(edited(path, empty, b"<v>950</v>")))


def test_the_zero_that_stands_for_an_uncalculated_formula_is_no_value():
    """XlsxWriter stores one. It matters only in the rows and the column that are read."""

    def as_xlsxwriter(rows):
        with zipfile.ZipFile(path := saved(Data=rows)) as archive:
            empty = b"<v />" if b"<v />" in archive.read(SHEET) else b"<v></v>"
        return edited(path, empty, b"<v>0</v>")

    with pytest.raises(StudyError, match=r"row 7: the formula .* has no stored result"):
        fit_distribution(as_xlsxwriter([*TABLE[:-1], [6, "=900+50"]]))
    assert_is_the_table(fit_distribution(as_xlsxwriter([*TABLE, ["Total", "=SUM(B2:B7)"]])))


@pytest.mark.parametrize(
    ("number_format", "units", "factor"),
    [
        ('0.0,," MPa"', "MPa", 1e-6),
        ("#,##0,", None, 1e-3),
        ("#,##0.00", None, 1),
        ('0.0,,"M"', None, 1),
        ("0.0_%", None, 1),
        ("[Blue]0.0_);[Red](0.0)", None, 1),
    ],
)
def test_a_number_is_what_its_format_shows(number_format, units, factor):
    fit = fit_distribution(saved(number_format, Data=[["part", "strength"], *TABLE[1:]]))
    assert (fit.units, fit.mean) == (units, pytest.approx(factor * np.mean(VALUES)))


def test_a_merged_unit_holds_for_all_of_its_columns():
    book = openpyxl.load_workbook(saved(Data=[["a", "b"], ["mm"], *([v, v] for v in VALUES)]))
    book.active.merge_cells("A2:B2")
    book.save("t.xlsx")
    assert_is_the_table(fit_distribution("t.xlsx", "b", units="m"), "m", 1e-3)


def test_a_wrong_stored_size_cuts_nothing_off():
    assert_is_the_table(fit_distribution(edited(saved(Data=TABLE), b"A1:B7", b"A1:A2")))


@pytest.mark.parametrize(
    ("sheets", "options", "message"),
    [
        ({"a": TABLE, "b": TABLE}, {}, "several sheets hold numbers.*'a', 'b'"),
        ({"a": TABLE}, {"sheet": "b"}, "sheet='b' is not the name.*There are: 'a'"),
        ({"a": TABLE}, {"sheet": 1}, "sheet=1 is not the name"),
        ({"a": [*TABLE, [7, "#DIV/0!"]]}, {}, "sheet 'a', row 8: '#DIV/0!'"),
        ({"a": [*TABLE, [7, datetime.date(2024, 2, 1)]]}, {}, "row 8: '2024-02-01"),
        ({"a": [*TABLE, ["x" * 20_001]]}, {}, "row 8: the limit is 20,000 characters"),
        ({"a": []}, {}, "empty"),
    ],
)
def test_a_doubtful_workbook_is_refused(sheets, options, message):
    with pytest.raises(StudyError, match=f"^t.xlsx.*{message}"):
        fit_distribution(saved(**sheets), **options)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (b"<sheetData>", b"<sheetData>" + b" " * 200_000, "bytes unpacked"),
        (b'<row r="7"', b'<row r="999999999"', "the limit is 1,000 rows"),
        (b"</sheetData>", b"", "damaged"),
        (b"<worksheet ", b'<!DOCTYPE w [<!ENTITY a "b">]><worksheet ', "damaged"),
    ],
    ids=["size", "rows", "cut", "entity"],
)
def test_a_workbook_is_held_to_the_limits_of_text(old, new, message, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 100_000)
    monkeypatch.setattr(text, "MAX_LINES", 1000)
    with pytest.raises(StudyError, match=message):
        fit_distribution(edited(saved(Data=TABLE), old, new))


def test_a_text_file_has_no_sheets():
    Path("t.csv").write_text("gap\n1\n2\n")
    with pytest.raises(StudyError, match="leave sheet= out"):
        fit_distribution("t.csv", sheet="a")


@pytest.mark.parametrize("column", [None, "gap", 1])
def test_a_data_frame_is_read_like_text(column):
    frame = pd.DataFrame([*TABLE[1:], [7, None]], columns=TABLE[0])
    fit = fit_distribution(frame, column)
    assert_is_the_table(fit)
    assert "Left out as empty: row 6." in fit.warnings


def test_the_index_labels_the_rows_and_a_second_level_gives_units():
    frame = pd.DataFrame({("gap", "mm"): VALUES})
    frame.loc["Soll"] = 1.2
    assert_is_the_table(fit_distribution(frame, 0, units="m"), "m", 1e-3)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"a": ["broken", *VALUES]}), ", row 0: 'broken'"),
        (pd.DataFrame({"a": [*VALUES, np.inf]}), ", row 6: 'inf'"),
        (pd.DataFrame({"a": VALUES, "b": VALUES}), ": choose a column"),
        (pd.DataFrame(), ": it is empty"),
    ],
)
def test_a_doubtful_data_frame_is_refused(frame, message):
    with pytest.raises(StudyError, match=f"^The DataFrame{message}"):
        fit_distribution(frame)

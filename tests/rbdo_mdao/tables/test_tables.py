import os
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rbdo_mdao import fit_distribution
from rbdo_mdao.errors import StudyError
from rbdo_mdao.tables import read_table, text
from rbdo_mdao.tables.units import split_heading

LOADS = [1210.5, -2.25, 30.0]
CLEAN = "part,Load (µm)\nA,1210.5\nB,-2.25\nC,30\n"


def column(content, name="load", **options):
    Path("t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_table("t.csv", expected=name or "", **options)
    index = table.find(name) if name else table.numeric_columns()[-1]
    return table.without_extras(index).column(index)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"],
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends(encoding, line_end):
    found = column(CLEAN.replace("\n", line_end).encode(encoding))
    assert (found.values.tolist(), found.unit, found.lines) == (LOADS, "µm", [2, 3, 4])


@pytest.mark.parametrize(
    ("name", "encoding"), [("두께", "cp949"), ("厚さ", "cp932"), ("Сила", "cp1251")]
)
def test_the_wanted_name_settles_the_code_page(name, encoding):
    assert column(CLEAN.replace("Load (µm)", name).encode(encoding), name).values.tolist() == LOADS


def test_one_legacy_byte_does_not_garble_a_utf8_header():
    assert column(CLEAN.encode().replace(b"A", b"\xc4")).unit == "µm"


@pytest.mark.parametrize(
    "content",
    [
        "part;LOAD\nA;1.210,5\nB;-2,25\nC;30\n",
        "sep=;\npart;load\nA;1 210,5\nB;\u22122,25\nC;3,0E+01\n",
        "part\tload\t\nA\t1'210.5\t\n\t\t\nB\t-2.25\t\nC\t+30\t\n",
        'part,load\nA,"1,210.5"\nB,-2.25\nC,3D1\n',
        '"part","load"\n"A, a","1210,5"\n"B\nb","-2,25"\n"C","30"\n',
        "id, load\n1, 1210.5\n2, -2.25\n3, 30\n",
        "id,\tload\n1,\t1210.5\n2,\t-2.25\n3,\t30\n",
        ",load\n0,1210.5\n1,-2.25\n2,30\n",
        "Test 12, of 2024-03-01\n\npart;load\n\nA;1210,5\nB;-2,25\nC;30\n\nEnd of report\n",
        "Run 7, 2024\n\nid,load\n1,1210.5\n2,-2.25\n3,30\n",
        "Batch;12\nOperator;Kim\nOven;180\n\npart;load\nA;1210,5\nB;-2,25\nC;30\n",
        "Batch:,12\npart,load\nA,1210.5\nB,-2.25\nC,30\nMean,412.75\n",
        "part,load\n-,kN\nA,1210.5\nB,-2.25\npart,load\nC,30\n",
        "part,load (s)\nUnit,s\nA,1210.5\nB,-2.25\nC,30\n",
        "Operator,Kim\nUnit,load\nA,1210.5\nB,-2.25\nC,30\n",
        "part,load\nA,1210.5 kN\nB,-2.25kN\nC,30\n",
        "# saved by numpy\n# id load\n1 1.2105e+03\n2 -2.25e+00\n3 3.0e+01\n",
        "part no   load (kN)\nA   1210,5\nB   -2,25\nC   30\n",
        "id load\n1 1210,5\n2 -2,25\n3 30,0\nEnd of run 2\n",
        "| part | load |\n|---|--:|\n| A | 1210.5 |\n| B | -2.25 |\n| C | 30 |\n",
        "Load\n1210,5\n-2,25\n30\n",
        "Load, kN\n1210,5\n-2,25\n30,0\n",
        "Tensile tests\nLoad\n[kN]\n1210.5\n# recalibrated\n-2.25\n30\n",
        "```csv\nLoad \uff08kN\uff09\n1210.5\n-2.25\n30\n```\n",
        "load,note\n1210.5,first; good\n-2.25,see 2; bad\n30,\n",
    ],
)
def test_every_layout_gives_the_same_numbers(content):
    assert column(content).values.tolist() == LOADS


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("load\n10.012\n9.987\n10\n", {}, [10.012, 9.987, 10]),
        ("a;load\nx;10,012\ny;9,987\n", {}, [10.012, 9.987]),
        ("a;load\n0,5;1.020\n1,5;950\n", {}, [1020, 950]),
        ("load\n1,020\n2,950\n", {"decimal": "."}, [1020, 2950]),
        ("load\n1,020\n2,950\n", {"decimal": ","}, [1.02, 2.95]),
        ("id,load\n1,20\n2,95\n", {}, [20, 95]),
    ],
)
def test_three_digits_after_a_mark_follow_the_evidence(content, options, expected):
    assert column(content, **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("load\n1,020\n2,950\n", r"line 2: '1,020' can be 1\.02 or 1020.*decimal="),
        ("a;load\nx;1.020\ny;2.950\n", "line 2: '1.020' can be"),
        ("load\n950\n1.020\n", "line 3: '1.020' can be"),
        ("a;load\nx;1,5\ny;2.5\nz;3,5\n", "line 3: '2.5' does not fit the decimal comma"),
        ("10,5\n11,5\n", "line 1: '10,5' can be one number or 2"),
        ("a,load\nx,1,5\ny,2,5\n", "line 2: 3 cell.*semicolons"),
        ("a,load,note\nx,1,\ny,2,5,\nz,3,\n", "line 3: 4 cell"),
        ("a b load\n1 2 3\n4 6\n7 8 9\n", "line 3: 2 cell"),
        ("load\n1O.5\n2\n3\n", "line 2: '1O.5'"),
        ("load\nabout 10.5\n11.5\n12\n", "line 2: 'about 10.5'"),
        ("load (N)\nbroken\n11.5\n12\n", "line 2: 'broken'"),
        ("load\n1\n2\nbroken\n", "line 4: 'broken'"),
        ("a,load\nx,1\ny,broken\nz,3\nw,4\n", "line 3: 'broken'"),
        ("load\n#DIV/0!\n2\n3\n", "line 2: '#DIV/0!'"),
        ("load\n1\n#N/A\n3\n", "line 3: '#N/A'"),
        ("load\n1\n#####\n3\n", "line 3: '#####'"),
        ("load\n1\n2\n1e999\n", "line 4: '1e999'.*finite"),
        ("load\n1\n2\n10²\n", "line 4"),
        ("load (mm)\ncm\n1\n2\n", "line 2: 'cm' contradicts the heading"),
        ("load (mm)\n1\n2 cm\n", "line 3: '2 cm' is not in 'mm'"),
        ('a,load\nx,1\n"y,2\nz,3\n', "line 3: a quotation mark"),
        ("LOAD,Load\n1,2\n3,4\n5,6\n", "line 1: columns .* all named"),
        ("a,lode\nx,1\n", "line 1: no column is named 'load'.*Did you mean 'lode'"),
        ("1\n2\n", "line 1: no header"),
        ("a,load\n", "no column of numbers"),
        ("", "empty"),
        (b"PK\x03\x04rest", "workbook.*CSV"),
        (b"load\n1\n2\x00\x013\n", "line 3: there are control characters"),
        ("load\n1\n".encode("utf-16")[:-1], "line 2: not valid utf-16"),
        ("load\n" + "1," * 20_000, "line 2: the limit is 20,000 characters"),
        ("1\n" * 1_000_001, "the limit is 1,000,000 lines"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_what_is_ambiguous_or_broken_is_refused_with_its_line(content, message):
    with pytest.raises(StudyError, match=f"^t.csv.*{message}"):
        column(content)


def test_an_oversized_file_is_refused_by_its_size_alone():
    Path("big.csv").touch()
    os.truncate("big.csv", text.MAX_BYTES + 1)
    with pytest.raises(StudyError, match="limit is 50 MB"):
        read_table("big.csv")


@pytest.mark.parametrize(
    ("path", "cause"), [("gone.csv", "No such"), (".", "not a file"), (3, "path")]
)
def test_what_is_not_a_file_is_refused(path, cause):
    with pytest.raises(StudyError, match=cause):
        read_table(path)


@pytest.mark.parametrize(
    ("options", "cause"), [({"decimal": ";"}, "decimal"), ({"encoding": "x"}, "Unknown")]
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(StudyError, match=cause):
        column(CLEAN, **options)


@pytest.mark.parametrize(
    "heading", ["H (A/m)", "H[A/m]", "H in A/m", "H, A/m", "H / (A/m)", "H A/m"]
)
def test_units_in_a_heading(heading):
    assert split_heading(heading) == ("H", "A/m")


def test_a_letter_after_a_name_is_no_unit():
    assert split_heading("Sample A") == ("Sample A", "")


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(
    values=st.lists(st.floats(-1e12, 1e12), min_size=1, max_size=6),
    style=st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,", "|."]),
    title=st.sampled_from(["", "Results\n", "Run 7, 2024\n\n"]),
)
def test_any_numbers_come_back_exactly(values, style, title):
    delimiter, mark = style
    rows = [f"{k}{delimiter}{repr(v).replace('.', mark)}" for k, v in enumerate([*values, 0.5])]
    content = title + "\n".join([f"id{delimiter}load", *rows])
    assert column(content).values.tolist() == [*values, 0.5]


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(
    st.lists(st.sampled_from([*'12,.;\t "#-(\n\n\n', "mm", "load", "total", "000"]), max_size=25)
)
def test_any_text_gives_numbers_or_a_message(pieces):
    Path("t.csv").write_text("".join(pieces))
    try:
        table = read_table("t.csv")
        columns = [table.column(index) for index in table.numeric_columns()]
    except StudyError as error:
        assert str(error).startswith("t.csv")
    else:
        assert all(found.values.size == len(found.lines) > 0 for found in columns)


@pytest.mark.parametrize(
    ("written", "wanted", "factor"),
    [("ksi", None, 1), ("ksi", "ksi", 1), ("ksi", "MPa", 6.894757), ("MPa", "ksi", 1 / 6.894757)],
)
def test_ksi_keeps_its_name_and_converts_though_openmdao_lacks_it(written, wanted, factor):
    """The factor is 1,000 lbf over a square inch."""
    Path("yield.csv").write_text(f"Sy ({written})\n35\n36\n37\n38\n34\n")
    fit = fit_distribution("yield.csv", units=wanted)
    assert fit.units == (wanted or written)
    assert fit.distribution.mean == pytest.approx(36 * factor, rel=1e-3)

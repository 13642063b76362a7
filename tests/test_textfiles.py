import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from tomorecon.errors import InputError
from tomorecon.textfiles.cells import Row, read_rows
from tomorecon.textfiles.decoding import read_text
from tomorecon.textfiles.numerals import parse_number
from tomorecon.textfiles.tables import read_numbers, read_table

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"]


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "table.txt"
        path.write_bytes(text.encode(encoding))
        return path

    return write


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings_and_line_ends(file, encoding):
    assert read_text(file("angle in °\r\n1\r2\n", encoding)) == "angle in °\n1\n2\n"


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1,5", 1.5), ("−2.5", -2.5), ("1.5D-3", 0.0015), ("0.1234-105", 0.1234e-105), (" +.5 ", 0.5),
        ("1,5E+02", 150), ("1,234.5", 1234.5), ("1.234,5", 1234.5), ("1\u00a0234,5", 1234.5), ("45°", 45),
        ("-Inf", -np.inf), ("", None), ("1_0", None), ("1,", None), ("1.2.3", None), ("2024-01", None),
    ],
)  # fmt: skip
def test_parse_number(cell, value):
    assert parse_number(cell) == value


def test_rows_keep_headings_and_line_numbers(file):
    rows = read_rows(file('sep=;\nA head, by us\n\n# note\nshape;value\n;;\n"an ellipse"; 0,5;; # skull\n'))
    assert rows == [Row(2, ["A head, by us"]), Row(5, ["shape", "value"]), Row(7, ["an ellipse", "0,5"])]


@given(
    table=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.floats(-1e9, 1e9)),
    spelling=st.sampled_from([",.", ", .", ";.", ";,", "\t.", "\t,", " .", "   ,"]),
    title=st.sampled_from(["", "Scan 12, second try; µCT\n", "# 1 2 3\n\n"]),
    encoding=st.sampled_from(ENCODINGS),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_every_spelling_gives_the_same_table(file, table, spelling, title, encoding, end):
    lines = (spelling[:-1].join(f"{x:.17e}".replace(".", spelling[-1]) for x in row) for row in table)
    np.testing.assert_array_equal(read_numbers(file(title + end.join(lines), encoding)), table)


@given(st.text(alphabet='0123456789.,;-e"# \t\nx', max_size=40) | st.text(max_size=20))
def test_any_text_gives_a_table_or_a_message(file, text):
    try:
        assert read_numbers(file(text)).ndim == 2
    except InputError as error:
        assert "table.txt" in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0\n1,5\n3\n", [[0], [1.5], [3]]),
        ("0,00\n7,25\n", [[0], [7.25]]),
        ("0,0\n1,5\n3,0\n4,5\n", [[0], [1.5], [3], [4.5]]),
        ("view,angle\n0,0\n1,45\n", [[0, 0], [1, 45]]),
        ("Scan 12 2024\n1 2 3 4\n", [[1, 2, 3, 4]]),
        ("position -0.5 0 0.5\n1 2 3 4\n", [[1, 2, 3, 4]]),
        ("100 200\n300 400\n", [[100, 200], [300, 400]]),
        ("100,200,300\n400,500,600\n", [[100, 200, 300], [400, 500, 600]]),
        ("1,234\t0.5\n", [[1234, 0.5]]),
        ("1,234\t0,5\n", [[1.234, 0.5]]),
        ("1\t\t2\n30000\t4\n", [[1, 2], [30000, 4]]),
        ('"1,5","2,5"\n', [[1.5, 2.5]]),
    ],
)
def test_commas_are_settled_by_the_whole_table(file, text, expected):
    assert read_numbers(file(text)).tolist() == expected


def test_header_is_returned(file):
    assert read_table(file("Title\nview angle\n0 1.5\n"))[0] == ["view", "angle"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n\n4 5\n", "line 3 has 2 values, but line 1 has 3"),
        ("#VALUE!,7,3\n4,5,6\n", "line 1, column 1"),
        ("about 1 7 3\n4 5 6\n", "line 1, column 1"),
        ("1 2 x\n4 5 6\n", "line 1, column 3"),
        ("1,2,3\n4,#N/A,6\n", "line 2, column 2"),
        ("1\t2\t3\n4\t\t6\n", "line 2, column 2"),
        ("0,7\n1,45\n2,3\n", "line 1.*one number or two"),
        ("47,000\t950\n", "line 1.*thousands"),
        ("only words\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        ("\x01\x02\x03", "not a text file"),
    ],
)
def test_bad_tables_name_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_numbers(file(text))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="absent"):
        read_text(tmp_path / "absent")

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchpt.runfile.tables import read_table

STYLES = [(",", "."), (", ", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("   ", ",")]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
NUMBERS = st.floats(-1e9, 1e9, allow_subnormal=False)


@settings(max_examples=200)
@given(
    st.lists(st.tuples(NUMBERS, NUMBERS), min_size=1, max_size=5),
    st.sampled_from(STYLES),
    st.sampled_from(ENCODINGS),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from("eEdD"),
    st.lists(st.sampled_from(["# Größe, 1", "Messung für Probe B", "", "header", "empty"])),
    st.sampled_from(["", "empty", "# end"]),
    st.booleans(),
)
def test_any_way_of_saving_gives_the_same_numbers(
    rows, style, encoding, end, exponent, titles, between, quoted
):
    separator, mark = style
    special = {"header": separator.join("xv"), "empty": separator}
    lines = [special.get(title, title) for title in titles]
    for row in rows:
        cells = (f"{x:.17e}".replace(".", mark).replace("e", exponent) for x in row)
        lines.append(separator.join(f'"{cell}"' if quoted else cell for cell in cells))
        lines.append(special.get(between, between))
    assert read_table(end.join(lines).encode(encoding), "f").values.tolist() == [*map(list, rows)]


@settings(max_examples=400)
@given(st.binary(max_size=30) | st.text('0123.,;- \t\n"e#x', max_size=30).map(str.encode))
def test_any_bytes_give_numbers_or_a_clear_error(data):
    for start in (b"", b"\x93NUMPY\x01\x00"):
        try:
            message = (
                "the.csv" if np.isfinite(read_table(start + data, "the.csv").values).all() else ""
            )
        except ValueError as error:
            message = str(error)
        assert "the.csv" in message


def curve(text, decimal=None, columns=None, units=None):
    table = read_table(text.encode(), "f", decimal)
    return np.array(table.curve(columns, units, ("time", "amplitude"))).T.tolist()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,1\n1,oops\n2,3", "line 2: 'oops'"),
        ("O.0,1\n1,2\n2,3", "line 1: 'O.0'"),
        ("0,nan\n1,2\n2,3", "line 1: 'nan'"),
        ("0,1\n1,\n2,3", "line 2 has 1 columns"),
        ("0\t1\n\t2\n2\t3", "line 2: ''"),
        ("1\t1,250\n2\t2,500", "decimal mark or group thousands"),
        ("1;1,5\n2;1.250", "both 1.250 and 1,5"),
        ("0,5,1,5\n1,5,2,5", "4 columns"),
        ("0,1\n0,2", "repeat"),
        ("t (fs),E\n0,1\n1,2", r'units = \["fs", "<unit of column 2>"\]'),
        ("t (fs),E (mv/m)\n0,1\n1,2", "may mean MV or mV"),
        ("0,oops\n1,2\n2,3", "line 1: 'oops'"),
        ("0 oops\n1 2\n2 3", "line 1: 'oops'"),
        ("0 1\n1 2\n&\n0 3", "line 3: '&'"),
        ("#N/A,1\n1,2\n2,3", "line 1: '#N/A'"),
        ("0,1\n#DIV/0!,2\n2,3", "line 2: '#DIV/0!'"),
        ("t (eV),E (au)\n0,1\n1,2", "unit of energy"),
        ("just words", "no line"),
    ],
)
def test_doubt_is_named(text, message):
    with pytest.raises(ValueError, match=message):
        curve(text)


def test_options_settle_it():
    assert curve("t,E,remark\n1,2,checked\n3,4,") == [[1, 2], [3, 4]]
    assert curve("1\t1,250\n2\t2,500", ",") == [[1, 1.25], [2, 2.5]]
    assert curve("1\t1,250\n2\t2,500", ".") == [[1, 1250], [2, 2500]]
    assert curve('"2,5","1,5"\n"1,5","7"') == [[1.5, 7], [2.5, 1.5]]
    assert curve("E,other,t\n5,0,1\n6,0,2", columns=["t", 1]) == [[1, 5], [2, 6]]


def test_npy_holds_numbers_and_never_objects():
    def saved(array):
        np.save(buffer := io.BytesIO(), array)
        return buffer.getvalue()

    assert read_table(saved(np.array([[1, 2]], ">i2")), "f").values.tolist() == [[1.0, 2.0]]
    for data in (saved(np.array([print], object)), saved(np.ones(9))[:-8]):
        with pytest.raises(ValueError, match="damaged or holds Python objects"):
            read_table(data, "f")

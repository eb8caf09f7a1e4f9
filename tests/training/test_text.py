"""No row or value of a text table is dropped: it is read, or a message names it."""

import pytest

from torchadmm_training import read_array

ERRORS = ["#N/A", "#NV", "#N/D", "#I/T", "#YOK", "#¡VALOR!", "#¿NOMBRE?", "#ДЕЛ/0!", "#Н/Д", "#Δ/Υ"]
ERRORS += ["#NENÍ_K_DISPOZICI", "#値!", "#Num!", "####", "#" * 255, "Err:502", "Fehler:532"]
SPOILT = [
    "0°",
    "<0.01",
    "< 0.01",
    "≈5",
    "5kg",
    "5 kg",
    "$5",
    "5 €",
    "%5",
    "12:30",
    "n.d.",
    "—",
    "∞",
]


@pytest.fixture
def read(tmp_path):
    def read(text, options="", encoding="utf-8", **arguments):
        (tmp_path / "a.csv").write_bytes(text.encode(encoding))
        return read_array(f"{tmp_path}/a.csv{options}", **arguments).tolist()

    return read


@pytest.mark.parametrize("cell", ERRORS + SPOILT)
def test_a_cell_that_is_no_number_is_named_wherever_it_stands(cell, read):
    for text, line in [
        (f"{cell}\n2.5\n3.5\n", 1),
        (f"angle\n{cell}\n2.5\n3.5\n", 2),
        (f"2.5\n{cell}\n3.5\n", 2),
        (f"2.5\n3.5\n{cell}\n", 3),
        (f"{cell};{cell}\n4;1,5\n", 1),
        (f"a;b;c\n{cell};1,5;\n4;1;2\n7;1;2\n", 2),
        (f"a;b;c\n1;3,5;4\n{cell};1,5;2\n4;1;2\n", 3),
        (f"a\tb\n7\t3\n{cell}\t{cell}\n4\t1\n", 3),
        ("5,7.5\n" * 300 + f"{cell},1\n", 301),
    ]:
        with pytest.raises(ValueError, match=rf"line {line}\b"):
            read(text)


@pytest.mark.parametrize("row", ["#Fehler;1;2", "#N/A N/A;1;2", "#NV;leer;2", "#n/d;;", "leer;1;"])
def test_a_row_with_words_is_no_comment_or_title(row, read):
    with pytest.raises(ValueError, match="line 2, column 1"):
        read(f"a;b;c\n{row}\n7;3;5\n4;1;2\n")


def test_stars_are_a_rule_or_fortrans_overflow(read):
    assert read("********\n5 2\n") == [[5, 2]]
    with pytest.raises(ValueError, match="line 1"):
        read("********\n5\n")


def test_an_error_in_a_code_page(read):
    with pytest.raises(ValueError, match=r"line 2, column 1 .* an error"):
        read("5;2\n#Н/Д;3\n4;1\n", encoding="cp1251")


@pytest.mark.parametrize(
    "line",
    ["# note", "#note", "#TODO", "#X,Y,Z", "#7,8,9", "#N 2", "####", "% 1 2 3", "#DATA,run 2,,"],
)
def test_a_comment_is_still_skipped(line, read):
    assert read(f"{line}\n5,2,3\n{line}\n4,5,6\n{line}\n") == [[5, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    "heading",
    ['My report\n""\nangle', "Run 5", "2024-05-01\nangle\n[°]", "θ1", "x\n-----", "#" * 40, "#x"],
)
def test_the_heading_of_one_column(heading, read):
    assert read(f"{heading}\n0\n22.5\n45\n") == [[0], [22.5], [45]]


@pytest.mark.parametrize(
    ("minus", "encoding"),
    [*((dash, "utf-8") for dash in "−–—‒‑－"), ("–", "cp1252"), ("–", "cp1251"), ("−", "utf-16")],
)
def test_a_typographic_minus(minus, encoding, read):
    assert read(f"x\n{minus}6\n1e{minus}2\n", encoding=encoding) == [[-6], [0.01]]


@pytest.mark.parametrize(("minus", "encoding"), [("–", "mac_roman"), ("−", "cp932"), ("–", "gbk")])
def test_a_minus_in_another_code_page_is_named(minus, encoding, read):
    with pytest.raises(ValueError, match="line 2"):
        read(f"x\n{minus}6\n3\n", encoding=encoding)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_hard_space_groups_thousands(encoding, read):
    assert read("a;b\n1\u00a0234,5;2\n", encoding=encoding) == [[1234.5, 2]]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("Winkel\n0,0\n22,5\n", [0, 22.5]),
        ("Угол, град\n0,5\n22,5\n", [0.5, 22.5]),
        ("0\n22,5\n45\n", [0, 22.5, 45]),
        ("1,05\n2,5\n", [1.05, 2.5]),
        ("-0,5\n2,5\n", [-0.5, 2.5]),
    ],
)
def test_one_column_of_decimal_commas_is_not_split(text, column, read):
    with pytest.raises(ValueError, match=r"one number or several.*a\.csv:decimal-comma"):
        read(text)
    assert read(text, ":decimal-comma") == [[value] for value in column]


@pytest.mark.parametrize("number", ["1.234,5", "1,234.5", "1 234,5", "1,234,567"])
def test_one_column_with_thousands_is_not_split(number, read):
    with pytest.raises(ValueError, match="thousands"):
        read(f"Wert\n{number}\n{number}\n")


def test_points_that_may_mark_thousands(read):
    for text in ("a;b\n1.234;20\n900;31\n", "Wert\n1.500\n900\n", "1.234;512\n12.000;87\n"):
        with pytest.raises(ValueError, match="decimals or thousands"):
            read(text)
    assert read("1.500\t7\n9.125\t5\n") == read("1.5;7\n9.125;5\n") == [[1.5, 7], [9.125, 5]]


@pytest.mark.parametrize("text", ["angle\nabout 5\n7\n", "\nca. -2.5\n7\n"])
def test_a_value_after_a_word_is_no_title(text, read):
    with pytest.raises(ValueError, match="line 2"):
        read(text)


def test_two_columns_of_whole_numbers(read):
    for text in ("5,2\n3,4\n", "x,y\n5,2\n3,4\n", "Title\n5, 2\n3, 4\n", "Title\n5;2\n3;4\n"):
        assert read(text) == [[5, 2], [3, 4]]
    assert read("Title\n5,2\n3,4\n", columns=2) == [[5, 2], [3, 4]]


def test_a_header_of_values_with_units(read):
    with pytest.raises(ValueError, match=r"'400nm'.*unit.*a\.csv:header"):
        read("400nm,410nm\n0.5,2\n")
    assert read("400nm,410nm\n0.5,2\n", ":header") == read("2theta,counts\n0.5,2\n") == [[0.5, 2]]


@pytest.mark.parametrize("first", ["a,5,", "a,#NV,#NV", "a,5°,6°"])
def test_a_labelled_row_is_no_title(first, read):
    with pytest.raises(ValueError, match="line 1"):
        read(f"{first}\nb,7,8\n", ":index")


def test_an_empty_first_value_is_named(read):
    with pytest.raises(ValueError, match="line 2, column 1 is an empty cell"):
        read('angle\n""\n22.5\n45\n')


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("sample,400,410,420\na,0.5,2.5,1\nb,1.1,7,3\n", ":index"),
        ("399.9,400.3,400.8,401.2,401.7,402.1,402.6,403\n5,2,3,9,1,1,4,2\n7,1,1,2,8,3,3,5\n", ""),
    ],
)
def test_a_header_of_wavelengths_is_not_taken_for_a_row(text, options, read):
    with pytest.raises(ValueError, match=r"line 1 .* may be a header"):
        read(text, options)
    assert read(text, options + ":header") == read(text, options + ":no-header")[1:]


def test_rows_that_all_go_in_even_steps_are_data(read):
    assert len(read("2,4,6,8,10,12,14,16\n9,8,7,6,5,4,3,2\n")) == 2


@pytest.mark.parametrize("row", ["r1,,,", "#2,4,5,6", "#S12,4,5,6"])
def test_a_labelled_row_is_neither_a_title_nor_a_comment(row, read):
    with pytest.raises(ValueError, match="line 2"):
        read(f"id,a,b,c\n{row}\nr2,1.5,7,3\nr3,5,2,3\n", ":index")
    assert read("Run,,,\nid,a,b,c\nr2,1.5,7,3\n", ":index") == [[1.5, 7, 3]]

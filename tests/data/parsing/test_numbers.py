import numpy as np
import pytest

from htsdl import HtsdlError, read


@pytest.fixture
def numbers(save):
    def numbers(cells, delimiter=",", **options):
        lines = [f'{day}{delimiter}"{cell.replace(chr(34), 2 * chr(34))}"\n' for day, cell in enumerate(cells)]
        return read(save(f"t{delimiter}y\n" + "".join(lines)), [], "t", "y", **options).bottom[0].tolist()

    return numbers


@pytest.mark.parametrize(
    "cells",
    [
        ["1234567.5", "-12.25", "3"],
        ["1,234,567.50", "(12.25)", "+3"],
        ["1.234.567,5", "12,25-", "3,0"],
        ["1 234 567,5", "−12,25", " 3 "],
        ["1\u202f234\u202f567,50\xa0€", "-12,25 €", "3 €"],
        ["$1,234,567.50", "($12.25)", "$ 3"],
        ["$1,234,567.50", "$(12.25)", "$3."],
        ["£1,234,567.50", "-£12.25", "£3"],
        ["CHF 1'234'567.50", "CHF -12.25", "CHF 3"],
        ["R$ 1.234.567,50", "-R$ 12,25", "R$ 3"],
        ["₹12,34,567.5", "₹-12.25", "₹3"],
        ["1.2345675E+06", "-1225e-2", "３"],
        ["'1234567.5", '="-12.25"', "300%"],
    ],
)
@pytest.mark.parametrize("delimiter", ",;")
def test_spellings(cells, delimiter, numbers):
    assert numbers(cells, delimiter) == [1234567.5, -12.25, 3]


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", "n/a", "#N/A", "NaN", "NULL", "None", "-", "..", "?", "\\N", "#DIV/0!"]
)
def test_missing_values_are_never_zero(cell, numbers):
    np.testing.assert_array_equal(numbers(["1.5", cell, "2"]), [1.5, np.nan, 2])


def test_the_accounting_dash_is_zero(numbers):
    assert numbers(["$ 5.50", "$ -", "$ 2.00"]) == [5.5, 0, 2]


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.234", "2.500"], ",", [1.234, 2.5]),
        (["1,234", "2,500"], ",", [1234, 2500]),
        (["1,234", "0,500"], ",", [1.234, 0.5]),
        (["1.234", "2.5"], ";", [1.234, 2.5]),
        (["1.234", "1.000.000"], ";", [1234, 1e6]),
        (["1.020", "950"], ";", [1020, 950]),
        (["1,020", "950"], "\t", [1020, 950]),
    ],
)
def test_the_whole_column_settles_the_decimal_mark(cells, delimiter, expected, numbers):
    assert numbers(cells, delimiter) == expected


@pytest.mark.parametrize(("mark", "as_point", "as_comma"), [(".", 1.234, 1234), (",", 1234, 1.234)])
def test_an_open_decimal_mark_is_asked_for(mark, as_point, as_comma, numbers):
    cells = [f"1{mark}234", f"2{mark}345"]
    with pytest.raises(HtsdlError, match="line 2.*data.decimal"):
        numbers(cells, ";")
    assert numbers(cells, ";", decimal="point")[0] == as_point
    assert numbers(cells, ";", decimal="comma")[0] == as_comma


@pytest.mark.parametrize("cell", ["12 kg", "1.2.3", "1,23,4", "<5", "--5", "1 2", "12¹", "0x10", "(5", "2024-01-01"])
def test_text_is_not_read_as_a_number(cell, numbers):
    with pytest.raises(HtsdlError, match="line 3.*not a number"):
        numbers(["1.5", cell, "2"])


def test_mixed_marks_are_refused(numbers):
    with pytest.raises(HtsdlError, match="mix decimal points and commas"):
        numbers(["1.5", "2,5"], ";")

import contextlib
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl import HtsdlError
from htsdl.hierarchy.formula import parse_structure, write_formula

EFFORT = int(os.environ.get("HTSDL_FUZZ", 1))


def test_nesting_binds_tighter_than_crossing():
    levels = parse_structure("state/store*dept").levels
    assert levels == ((), ("state",), ("dept",), ("state", "store"), ("state", "dept"), ("state", "store", "dept"))
    assert len(parse_structure("state/store*cat/dept/item").levels) == 12


@pytest.mark.parametrize("same", [" a / b * c ", "(a/b)*c", "`a`/b*`c`", [["a"], "c", "a/b", ["c", "a"]]])
def test_other_spellings(same):
    assert set(map(frozenset, parse_structure(same).levels)) == set(map(frozenset, parse_structure("a/b*c").levels))


@pytest.mark.parametrize("empty", ["", " ", []])
def test_no_keys(empty):
    assert parse_structure(empty).levels == ((),)


def test_brackets_inside_a_name():
    assert parse_structure("Region (code)/(old) store").keys == ("Region (code)", "(old) store")


@pytest.mark.parametrize(
    "bad",
    ["a/", "*a", "a//b", "a*a", "a/(b*c)", "(a*b)/c", "(a/b*c", 3, ["a", b""], [[1]], [[""]], "*".join("abcdefghi")],
)
def test_bad_structures(bad):
    with pytest.raises(HtsdlError, match="structure"):
        parse_structure(bad)


@given(st.lists(st.text("a/*`() ", min_size=1, max_size=4), min_size=3, max_size=3, unique=True))
@settings(max_examples=100 * EFFORT)
def test_any_names_can_be_written(names):
    assert parse_structure(write_formula([names[:2], names[2:]])).keys == tuple(names)


@given(
    st.recursive(st.text("ab/*`() \n") | st.text() | st.none() | st.integers() | st.binary(), st.lists, max_leaves=5)
)
@settings(max_examples=300 * EFFORT)
def test_the_parser_fails_with_our_error_alone(structure):
    with contextlib.suppress(HtsdlError):
        parsed = parse_structure(structure)
        assert (parsed.levels[0], parsed.levels[-1]) == ((), parsed.keys)

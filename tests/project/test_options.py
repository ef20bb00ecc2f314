import math

import numpy as np
import pytest

from htsdl import HtsdlError
from htsdl.options import check_choice, check_count, check_number, check_share


def test_numpy_scalars_and_named_exceptions_pass_and_nothing_else():
    for good in (1, np.int32(7), None, "auto"):
        check_count("window", good, 1, "auto", None)
    for bad in (0, 2.0, True, "7", [1]):
        with pytest.raises(HtsdlError, match="window must be a whole number, 1 or more, or auto, or null, not"):
            check_count("window", bad, 1, "auto", None)


@pytest.mark.parametrize("bad", [-0.1, math.nan, math.inf, True, "0.5", None])
def test_numbers_and_shares_are_finite_and_real(bad):
    check_number("rate", np.float32(0), 0, inclusive=True)
    check_share("rate", np.float32(1))
    with pytest.raises(HtsdlError, match="rate must be a finite number above 0"):
        check_number("rate", bad, 0)
    with pytest.raises(HtsdlError, match="rate must be a number from 0 to 1"):
        check_share("rate", bad)


@pytest.mark.parametrize(("bad", "remedy"), [("dampd", "Did you mean 'damped'"), ([], "Choose from: none, damped")])
def test_an_unknown_choice_gets_the_known_ones(bad, remedy):
    with pytest.raises(HtsdlError, match=remedy):
        check_choice("trend", bad, {"none": 0, "damped": 1})

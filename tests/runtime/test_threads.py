import threading

import pytest
import torch

from htsdl.runtime.threads import over_rows


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.mark.parametrize("count", [0, 1, 2, 7, 100])
@pytest.mark.parametrize("pieces", [1, 4])
def test_the_slices_cover_the_rows_in_order(count, pieces):
    parts = over_rows(lambda rows: range(count)[rows], count, pieces=pieces)
    assert [row for part in parts for row in part] == list(range(count))


def test_threads_work_at_once_and_pass_their_errors_on():
    meeting, caller = threading.Barrier(2, timeout=30), threading.current_thread()

    def kernel(rows):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise ValueError("elsewhere")

    with pytest.raises(ValueError, match="elsewhere"):
        over_rows(kernel, 2)


def test_little_work_stays_in_the_calling_thread():
    assert over_rows(lambda rows: threading.current_thread(), 10, most=0) == [threading.current_thread()]


def test_calls_may_nest():
    assert sum(over_rows(lambda _: sum(over_rows(lambda _: 1, 8, pieces=4)), 8, pieces=4)) == 64

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from htsdl.cli.gpus import claim, visible_gpus


@pytest.mark.parametrize(("listed", "found"), [("2, 3", ["2", "3"]), ("GPU-ab", ["GPU-ab"]), ("", []), ("-1", [])])
def test_the_users_choice_of_devices_is_kept(monkeypatch, listed, found):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
    assert visible_gpus() == found


def test_a_freed_device_is_the_next_to_be_taken(tmp_path):
    gpus = ["0", "1", "2"]
    with claim(gpus, 1, tmp_path) as first:
        with claim(gpus, 2, tmp_path) as second:
            assert (first, second) == (["0"], ["1", "2"])
        with claim(gpus, 1, tmp_path) as third:
            assert third == ["1"]


def test_more_jobs_than_devices_fill_them_all_and_never_share(tmp_path):
    gpus, busy, together = ["0", "1", "2", "3"], [], threading.Barrier(4, timeout=60)

    def job(_):
        with claim(gpus, 1, tmp_path) as (gpu,):
            assert gpu not in busy
            busy.append(gpu)
            together.wait()
            busy.remove(gpu)
            return gpu

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(job, range(8))) == sorted(gpus * 2)


def test_jobs_of_mixed_sizes_all_finish(tmp_path):
    def job(count):
        with claim(["0", "1", "2", "3"], count, tmp_path) as held:
            return len(held)

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(job, [3, 4, 1, 8, 0, 2])) == [3, 4, 1, 4, 0, 2]

"""Sharing a compiled kernel's work among as many threads as PyTorch uses.

The threads are plain Python ones, so the kernel must release the interpreter's lock (`nogil=True`). There is no second
OpenMP runtime beside PyTorch's, calls may overlap or nest, and a forked worker simply starts a pool of its own.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALL_CELLS = 2**18
_within_task = ContextVar("within_task", default=False)


def thread_count(*limits: int) -> int:
    """As many threads as PyTorch uses and `limits` allow, and at least one."""
    return max(1, min((torch.get_num_threads(), *limits)))


def over_rows(kernel: Callable[[slice], Result], count: int, most: int | None = None, pieces: int = 1) -> list[Result]:
    """The results, in order, of `kernel` on slices that cover `count` rows.

    At `most` so many threads take part. Each gets `pieces` slices on average: more even out rows of unequal cost.
    """
    threads = thread_count(count, count if most is None else most)
    if threads == 1:
        return [kernel(slice(0, count))]
    parts = min(count, threads * pieces)
    waiting, results = deque(range(parts)), {}

    def work() -> None:
        while True:
            try:
                part = waiting.popleft()
            except IndexError:
                return
            results[part] = kernel(slice(count * part // parts, count * (part + 1) // parts))

    together(work, threads)
    return [results[part] for part in range(parts)]


def together(work: Callable[[], None], threads: int) -> None:
    """Call `work` here and in up to `threads - 1` other threads. It must go on until no task is left.

    A thread that has not started by the time this one is done is not waited for.
    """
    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
    finally:
        if started := [other for other in others if not other.cancel()]:
            wait(started)
    for other in started:
        other.result()


def side_by_side(function: Callable[[Item], Result], items: Iterable[Item], most: int) -> Iterator[Result]:
    """`function` of each item, in order. At `most` so many run at once, and they share out PyTorch's threads.

    Whole tasks also overlap in their many small operations, which are not worth splitting. Such a call within one of
    the tasks works in turn.
    """
    if _within_task.get() or (workers := thread_count(most)) == 1:
        yield from map(function, items)
        return
    inference, tracked = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def task(item: Item) -> Result:
        _within_task.set(True)
        with torch.inference_mode(inference), torch.set_grad_enabled(tracked):
            return function(item)

    pending: deque[Future[Result]] = deque()
    with limited_threads(torch.get_num_threads() // workers):
        pool = ThreadPoolExecutor(workers, thread_name_prefix="htsdl-task")
        try:
            for item in items:
                pending.append(pool.submit(copy_context().run, task, item))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    """Within this, PyTorch uses `count` threads, for this thread and for any that starts."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def one_thread_if_small(cells: int) -> AbstractContextManager[None]:
    """One thread for work on so few `cells` that waking another at each operation would cost more than it saves."""
    return limited_threads(1) if cells <= _SMALL_CELLS and torch.get_num_threads() > 1 else nullcontext()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """The pool of this process: threads do not survive a fork. They start only as they are needed."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="htsdl")

"""Independent tasks, dealt to the ranks in turn. The results do not depend on how many ranks there are.

Ranks are either `mirrored`, where all run the same code on the same data, or led: rank zero runs the code, and the
others hold only the task that it sends them. Tasks and results are pickled, as in all of `torch.distributed`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import Context, ContextVar, copy_context
from functools import partial
from itertools import islice
from typing import Literal, TypeVar, cast

import torch.distributed as dist

from htsdl.runtime.ranks import alone, on_every_rank, rank, world_size
from htsdl.runtime.settings import Trainer
from htsdl.runtime.sharing.parcels import broadcast, received, send
from htsdl.runtime.threads import side_by_side

Item = TypeVar("Item")
Result = TypeVar("Result")

_role: ContextVar[Literal["mirror"] | Context | None] = ContextVar("role", default=None)
"""A leader's is the context in which it is one rank of its group."""


def mirrored() -> AbstractContextManager[None]:
    """Within this, every rank of the current group makes the same calls of `shared` and `spread`."""
    return _as("mirror" if world_size() > 1 else _role.get())


def lead(function: Callable[[], Result], trainer: Trainer) -> Result | None:
    """Call `function` on rank zero alone, while the trainer's other processes wait for its tasks and return None."""
    if isinstance(_role.get(), Context):
        return function()

    def leader() -> Result:
        if world_size() == 1:
            return function()
        with _as(copy_context()), alone():
            result = function()
        for other in range(1, dist.get_world_size()):
            send(None, other)
        return result

    return on_every_rank(leader, trainer, others=_serve)


def shared(function: Callable[[Item], Result], items: Iterable[Item], threads: int = 1) -> Iterator[Result]:
    """`function` of each item, in order. Mirrored ranks take one each, and exchange only the results.

    They all call it on an item that is left over by itself, so that they can share the work within that. A process
    that is by itself works on up to `threads` items at once.
    """
    if _role.get() != "mirror" or (size := world_size()) == 1:
        yield from side_by_side(function, items, threads)
        return
    own, waiting = dist.get_rank(), iter(items)
    while len(batch := list(islice(waiting, size))) > 1:
        result = _by_itself(function, batch[own]) if own < len(batch) else None
        yield from [broadcast(result, other) for other in range(len(batch))]
    yield from map(function, batch)


def spread(function: Callable[[Item], Result], items: Iterable[Item], threads: int = 1) -> Iterator[Result]:
    """As `shared`, but ranks that are led take their turns too. They are sent `function` with each item."""
    if not isinstance(_role.get(), Context):
        yield from shared(function, items, threads)
        return
    waiting = iter(items)
    while tasks := [partial(_by_itself, function, item) for item in islice(waiting, dist.get_world_size())]:
        for other, task in enumerate(tasks[1:], 1):
            send(task, other)
        yield from [tasks[0](), *map(received, range(1, len(tasks)))]


def alike(value: object) -> bool:
    """Whether every rank that mirrors this one holds an equal `value`."""
    if _role.get() != "mirror" or (size := world_size()) == 1:
        return True
    dist.all_gather_object(values := [value] * size, value)
    return all(each == value for each in values)


def once(function: Callable[[], Result]) -> Result:
    """What `function` gives on rank zero by itself, on every rank that mirrors it."""
    if _role.get() != "mirror":
        return function()
    if world_size() == 1:
        return _by_itself(lambda _: function(), None)
    return cast(Result, broadcast(None if rank() else _by_itself(lambda _: function(), None), 0))


def together(function: Callable[[], object]) -> None:
    """Call `function`. Ranks that this one leads call a copy of it at the same time, as members of one group."""
    if not isinstance(role := _role.get(), Context):
        function()
        return
    for other in (others := range(1, dist.get_world_size())):
        send(partial(_discarding, function), other)
    role.run(function)
    for other in others:
        received(other)


def _serve() -> None:
    while (task := received(0)) is not None:
        send(task(), 0)


def _by_itself(function: Callable[[Item], Result], item: Item) -> Result:
    with _as(None), alone():
        return function(item)


def _discarding(function: Callable[[], object]) -> None:
    function()


@contextmanager
def _as(role: Literal["mirror"] | Context | None) -> Iterator[None]:
    token = _role.set(role)
    try:
        yield
    finally:
        _role.reset(token)

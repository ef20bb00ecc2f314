"""Where to keep checkpoints, so that a sweep can be walked backwards in bounded memory.

A sweep is cut into strips, and only one strip's transition probabilities are held at a time. The state at the start
of some strips is kept on a stack. While there is a slot for every strip, each is computed twice. With fewer, the
distance is halved until there is, which costs a logarithmic factor in time.
"""

from numba.extending import register_jitable


def checkpoint_slots(strips: int, affordable: int) -> int:
    """Return the size of the stack: what is affordable, but enough to halve down to one strip."""
    return min(strips, max(affordable, strips.bit_length() + 1))


@register_jitable
def checkpoint_stride(distance: int, free_slots: int) -> int:
    """Return how many strips to advance before the next checkpoint, with the wanted strip `distance` ahead."""
    return 1 if distance <= free_slots else (distance + 1) // 2

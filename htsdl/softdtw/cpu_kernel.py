"""The CPU kernel: soft-DTW of one pair in each lane of a vector, with the cost fused in.

The recursion runs on the weights `Z = exp(-R / gamma)`, where it needs one exponential a cell and no logarithm:

    Z[i, j] = exp(-|x[i] - y[j]|^2 / gamma) * (Z[i-1, j] + Z[i, j-1] + Z[i-1, j-1])

Each `Z` is a mantissa and a binary exponent. The exponent is a whole number held in a float, so that it rounds
rather than wraps when it is huge. The gradient follows the expected alignment backwards through each cell's three
transition probabilities. They sum to one whatever the rounding, so it is always finite.

`grid` is `(rows, columns, below, above, channels)` for a group of pairs: the longest of their lengths, and the band
that they share. A shorter pair is read off at its own last cell. Series lie as `[channel, time, lane]`.
"""

import math
from typing import Any

import numba

from htsdl.softdtw.checkpoints import checkpoint_stride
from htsdl.softdtw.lanes import (
    address,
    ahead,
    exp2_fraction,
    exponent_of,
    filled,
    flushed,
    lane_count,
    larger,
    load,
    mantissa_of,
    multiply_add,
    nearest,
    shifted,
    store,
    take_ticket,
)

Pointer = Any
Grid = tuple[int, int, int, int, int]

# These are called from compiled code only, and are cached as part of their caller.
_inner: Any = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", forceinline=True)


@_inner
def _span(grid: Grid, i: int) -> tuple[int, int]:
    """Return the first column of row `i` within the band, and one past the last."""
    _, columns, below, above, _ = grid
    return (i - below if i > below else 0), (i + above + 1 if i + above < columns else columns)


@_inner
def _advance_row(
    x: Pointer, y: Pointer, row: Pointer, tape: Pointer, grid: Grid, i: int, rate: Any, record: bool
) -> None:
    """Turn `row` `[column, (mantissa, exponent)]` from row `i - 1` into row `i`; `record` its probabilities on `tape`."""
    rows, columns, _, above, channels = grid
    first, stop = _span(grid, i)
    one, never = filled(row, 1), filled(row, -math.inf)
    for j in range(i + above if i else 0, stop):
        store(row, 2 * j, one)
        store(row, 2 * j + 1, never)
    left, left_exponent = one, never
    if first:
        diagonal, diagonal_exponent = load(row, 2 * first - 2), load(row, 2 * first - 1)
    else:
        diagonal, diagonal_exponent = one, (never if i else filled(row, 0))

    point = load(x, i)
    for j in range(first, stop):
        gap = point - load(y, j)
        cost = gap * gap
        if channels > 1:
            for channel in range(1, channels):
                gap = load(x, channel * rows + i) - load(y, channel * columns + j)
                cost = multiply_add(gap, gap, cost)
        power = cost * rate
        whole = nearest(power)
        weight = exp2_fraction(power - whole)

        up, up_exponent = load(row, 2 * j), load(row, 2 * j + 1)
        top = larger(larger(up_exponent, diagonal_exponent), left_exponent)
        from_up = shifted(up, up_exponent - top)
        from_diagonal = shifted(diagonal, diagonal_exponent - top)
        from_left = shifted(left, left_exponent - top)
        total = from_up + from_diagonal + from_left
        if record:
            share = one / total
            store(tape, 3 * (j - first), from_up * share)
            store(tape, 3 * (j - first) + 1, from_left * share)
            store(tape, 3 * (j - first) + 2, from_diagonal * share)
        left, left_exponent = total * weight, top + whole
        # A mantissa drifts by a few bits a cell at most, so it is enough to normalise some columns and rows.
        if j & 15 == 15:
            left, left_exponent = mantissa_of(left), left_exponent + exponent_of(left)
        store(row, 2 * j, left)
        store(row, 2 * j + 1, left_exponent)
        diagonal, diagonal_exponent = up, up_exponent

    if i & 7 == 7:
        for j in range(first, stop):
            mantissa = load(row, 2 * j)
            store(row, 2 * j, mantissa_of(mantissa))
            store(row, 2 * j + 1, load(row, 2 * j + 1) + exponent_of(mantissa))


@_inner
def _retreat_row(
    x: Pointer, y: Pointer, x_slope: Pointer, y_slope: Pointer, flow: Pointer, tape: Pointer, grid: Grid, i: int
) -> None:
    """Pass the alignment that `flow` brings into row `i` on to row `i - 1`, and add up half the row's gradient."""
    rows, columns, _, _, channels = grid
    first, stop = _span(grid, i)
    zero = filled(flow, 0)
    point, pull, alignment, to_left, to_diagonal = load(x, i), zero, zero, zero, zero
    for j in range(stop - 1, first - 1, -1):
        slant = alignment * to_diagonal
        alignment = flushed(multiply_add(alignment, to_left, load(flow, j)))
        store(flow, j, multiply_add(alignment, load(tape, 3 * (j - first)), slant))
        to_left, to_diagonal = load(tape, 3 * (j - first) + 1), load(tape, 3 * (j - first) + 2)
        push = alignment * (point - load(y, j))
        pull = pull + push
        store(y_slope, j, load(y_slope, j) - push)
        if channels > 1:
            for channel in range(1, channels):
                at_x, at_y = channel * rows + i, channel * columns + j
                push = alignment * (load(x, at_x) - load(y, at_y))
                store(x_slope, at_x, load(x_slope, at_x) + push)
                store(y_slope, at_y, load(y_slope, at_y) - push)
    store(x_slope, i, pull)
    if first:
        store(flow, first - 1, alignment * to_diagonal)


@_inner
def _copy(target: Pointer, source: Pointer, vectors: int) -> None:
    for index in range(vectors):
        store(target, index, load(source, index))


@_inner
def _clear(target: Pointer, vectors: int) -> None:
    for index in range(vectors):
        store(target, index, filled(target, 0))


@_inner
def _pack(packed: Pointer, lane: int, extent: int, points: Pointer, start: int, length: int, channels: int) -> None:
    lanes = lane_count(packed)
    for channel in range(channels):
        for time in range(length):
            packed[(channel * extent + time) * lanes + lane] = points[(start + time) * channels + channel]


@_inner
def _unpack(packed: Pointer, lane: int, extent: int, slopes: Pointer, start: int, length: int, channels: int) -> None:
    lanes = lane_count(packed)
    for channel in range(channels):
        for time in range(length):
            half = packed[(channel * extent + time) * lanes + lane]
            slopes[(start + time) * channels + channel] = half + half


@numba.njit(cache=True, nogil=True, error_model="numpy")
def sweep_groups(
    points: Any,
    windows: Any,
    order: Any,
    bounds: Any,
    ticket: Any,
    gamma: float,
    band: int,
    width: int,
    height: int,
    slots: int,
    workspace: Any,
    stack: Any,
    values: Any,
    slopes: Any,
) -> None:
    """Sweep groups of pairs until `ticket`, which the threads share, has run through them all.

    Group g is `order[bounds[g]:bounds[g + 1]]`. A negative `band` means none. No row has more than `width` cells.
    With room in `slopes` the gradient is taken too, in strips of `height` rows with `slots` checkpoints, whose strips
    are noted on `stack`. `workspace` is this thread's own, aligned to a vector and sized by `cpu.py`.
    """
    channels, span = points.shape[1], slopes.shape[1]
    x, table, pairs = address(workspace), address(windows), address(order)
    lanes, rate = lane_count(x), filled(x, -1 / (gamma * math.log(2.0)))
    while True:
        group = take_ticket(address(ticket))
        if group >= len(bounds) - 1:
            return
        base, members = bounds[group], bounds[group + 1] - bounds[group]
        rows, columns, fewest_rows = 0, 0, table[4 * pairs[base] + 1]
        for lane in range(members):
            n, m = table[4 * pairs[base + lane] + 1], table[4 * pairs[base + lane] + 3]
            rows, columns = (n if n > rows else rows), (m if m > columns else columns)
            fewest_rows = n if n < fewest_rows else fewest_rows
        below = rows if band < 0 else band + (rows - columns if rows > columns else 0)
        above = columns if band < 0 else band + (columns - rows if columns > rows else 0)
        grid = (rows, columns, below, above, channels)

        y = ahead(x, rows * channels)
        row = ahead(y, columns * channels)
        x_slope = ahead(row, 2 * columns)
        y_slope = ahead(x_slope, rows * channels)
        flow = ahead(y_slope, columns * channels)
        tape = ahead(flow, columns)
        saved = ahead(tape, 3 * width * height)
        _clear(x, (rows + columns) * channels)
        for lane in range(members):
            at = 4 * pairs[base + lane]
            _pack(x, lane, rows, address(points), table[at], table[at + 1], channels)
            _pack(y, lane, columns, address(points), table[at + 2], table[at + 3], channels)
        if span:
            _clear(x_slope, (rows + columns) * channels + columns)

        # Each turn starts from the checkpoint on top of the stack. It either advances to a new checkpoint, or
        # records the wanted strip and walks back through it. For the value alone, all rows are one strip.
        strip = height if span else rows
        wanted, depth, held = (rows - 1) // strip, 0, 0
        stack[0] = 0
        while wanted >= 0:
            distance, begin = wanted - stack[depth], stack[depth] * strip
            if begin and begin != held:
                first, stop = _span(grid, begin - 1)
                _copy(ahead(row, 2 * first), ahead(saved, 2 * width * depth), 2 * (stop - first))
            reached = stack[depth] + (checkpoint_stride(distance, slots - 1 - depth) if distance else 1)
            held = reached * strip if reached * strip < rows else rows
            record = span > 0 and distance == 0
            for i in range(begin, held):
                if record:
                    _advance_row(x, y, row, ahead(tape, 3 * width * (i - begin)), grid, i, rate, True)
                else:
                    _advance_row(x, y, row, tape, grid, i, rate, False)
                for lane in range(members if i + 1 >= fewest_rows else 0):
                    pair = pairs[base + lane]
                    if table[4 * pair + 1] == i + 1:
                        last = 2 * (table[4 * pair + 3] - 1) * lanes + lane
                        values[pair] = -gamma * (math.log(numba.float64(row[last])) + row[last + lanes] * math.log(2.0))
            if distance:
                depth += 1
                stack[depth] = reached
                first, stop = _span(grid, held - 1)
                _copy(ahead(saved, 2 * width * depth), ahead(row, 2 * first), 2 * (stop - first))
                continue
            for i in range(held - 1 if record else -1, begin - 1, -1):
                for lane in range(members if i + 1 >= fewest_rows else 0):
                    at = 4 * pairs[base + lane]
                    if table[at + 1] == i + 1:
                        flow[(table[at + 3] - 1) * lanes + lane] = 1
                _retreat_row(x, y, x_slope, y_slope, flow, ahead(tape, 3 * width * (i - begin)), grid, i)
            wanted -= 1
            depth -= 1

        for lane in range(members if span else 0):
            pair = pairs[base + lane]
            n, m = table[4 * pair + 1], table[4 * pair + 3]
            _unpack(x_slope, lane, rows, address(slopes), pair * span, n, channels)
            _unpack(y_slope, lane, columns, address(slopes), pair * span + n, m, channels)


@numba.njit(cache=True, nogil=True)
def add_slopes(gradient: Any, windows: Any, weights: Any, slopes: Any) -> None:
    """Add each pair's weighted slopes to `gradient` `[point, channel]`, in the order of the pairs."""
    target, source, channels = address(gradient), address(slopes), gradient.shape[1]
    for pair in range(len(windows)):
        weight, read = weights[pair], pair * slopes.shape[1] * channels
        for side in range(0, 4, 2):
            write, count = windows[pair, side] * channels, windows[pair, side + 1] * channels
            for index in range(count):
                target[write + index] += weight * source[read + index]
            read += count

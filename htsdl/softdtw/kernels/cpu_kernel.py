"""The CPU kernel: soft-DTW of one pair in each lane of a vector, with the cost fused in.

The recursion runs on the weights `Z = exp(-R / gamma)`, where it needs one exponential a cell and no logarithm:

    Z[i, j] = exp(-|x[i] - y[j]|^2 / gamma) * (Z[i-1, j] + Z[i, j-1] + Z[i-1, j-1])

Each `Z` is a mantissa and a binary exponent. The exponent is a whole number held in a float, so that it rounds
rather than wraps when it is huge. The gradient follows the expected alignment backwards through each cell's three
transition probabilities. They sum to one whatever the rounding, so it is always finite.

`grid` is `(rows, columns, below, above, channels)` for a group of pairs: the longest of their lengths, and the band
that they share. A shorter pair is read off at its own last cell. Series lie as `[time, channel, lane]`.
"""

import math
from typing import Any

import numba

from htsdl.runtime.lanes import (
    address,
    ahead,
    exp2_fraction,
    exponent_of,
    filled,
    flush_subnormals,
    flushed,
    fraction_of,
    lane_count,
    larger,
    load,
    mantissa_of,
    multiply_add,
    pack_block,
    shifted,
    store,
    take_ticket,
    unpack_block,
)
from htsdl.softdtw.kernels.checkpoints import checkpoint_stride

Pointer = Any
Grid = tuple[int, int, int, int, int]

# These are called from compiled code only, and are cached as part of their caller.
_OPTIONS: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
_inlined: Any = numba.njit(forceinline=True, **_OPTIONS)
_called: Any = numba.njit(**_OPTIONS)


@_inlined
def _span(grid: Grid, i: int) -> tuple[int, int]:
    """Return the first column of row `i` within the band, and one past the last."""
    _, columns, below, above, _ = grid
    return (i - below if i > below else 0), (i + above + 1 if i + above < columns else columns)


@_inlined
def _advance_rows(
    x: Pointer, y: Pointer, row: Pointer, tape: Pointer, grid: Grid, begin: int, end: int, rate: Any, record: bool
) -> Pointer:
    """Turn `row` `[column, (mantissa, exponent)]` from row `begin - 1` into row `end - 1`.

    With `record`, each cell's probabilities of coming from above, the left and the diagonal go on `tape`, whose
    new end is returned.
    """
    _, columns, _, above, channels = grid
    one, never = filled(row, 1), filled(row, -math.inf)
    for i in range(begin, end):
        first, stop = _span(grid, i)
        if i + above < columns:
            store(row, 2 * stop - 2, one)
            store(row, 2 * stop - 1, never)
        left, left_exponent = one, never
        if first:
            diagonal, diagonal_exponent = load(row, 2 * first - 2), load(row, 2 * first - 1)
        else:
            diagonal, diagonal_exponent = one, (never if i else filled(row, 0))

        point, j = load(x, i * channels), first
        while j < stop:
            gap = point - load(y, j * channels)
            cost = gap * gap
            for channel in range(1, channels):
                gap = load(x, i * channels + channel) - load(y, j * channels + channel)
                cost = multiply_add(gap, gap, cost)
            power = cost * rate
            fraction = fraction_of(power)

            up, up_exponent = load(row, 2 * j), load(row, 2 * j + 1)
            top = larger(larger(up_exponent, diagonal_exponent), left_exponent)
            from_up = shifted(up, up_exponent - top)
            from_diagonal = shifted(diagonal, diagonal_exponent - top)
            from_left = shifted(left, left_exponent - top)
            total = from_up + from_diagonal + from_left
            if record:
                share = one / total
                store(tape, 0, from_up * share)
                store(tape, 1, from_left * share)
                store(tape, 2, from_diagonal * share)
                tape = ahead(tape, 3)
            left, left_exponent = total * exp2_fraction(fraction), top + (power - fraction)
            # A mantissa drifts by a few bits a cell at most, so it is enough to normalise some columns and rows.
            if (j + 1) & 15 == 0:
                left, left_exponent = mantissa_of(left), left_exponent + exponent_of(left)
            store(row, 2 * j, left)
            store(row, 2 * j + 1, left_exponent)
            diagonal, diagonal_exponent = up, up_exponent
            j += 1

        if i & 7 == 7:
            for j in range(first, stop):
                mantissa = load(row, 2 * j)
                store(row, 2 * j, mantissa_of(mantissa))
                store(row, 2 * j + 1, load(row, 2 * j + 1) + exponent_of(mantissa))
    return tape


@_called
def _advance(
    x: Pointer, y: Pointer, row: Pointer, tape: Pointer, grid: Grid, begin: int, end: int, rate: Any, record: bool
) -> Pointer:
    """Run a copy of `_advance_rows` from which constant arguments have removed the branches."""
    if grid[4] > 1:
        return _advance_rows(x, y, row, tape, grid, begin, end, rate, record)
    elif record:
        return _advance_rows(x, y, row, tape, (grid[0], grid[1], grid[2], grid[3], 1), begin, end, rate, record)
    else:
        return _advance_rows(x, y, row, tape, (grid[0], grid[1], grid[2], grid[3], 1), begin, end, rate, record)


@_called
def _retreat(
    x: Pointer, y: Pointer, slopes: Pointer, flow: Pointer, tape: Pointer, grid: Grid, begin: int, end: int
) -> Pointer:
    """Pass the alignment that `flow` brings into row `end - 1` on to row `begin - 1`, reading `tape` backwards.

    The rows' share of the gradient goes into `slopes`, for `x` and then for `y`. Returns what is left of the tape.
    """
    rows, _, _, _, channels = grid
    y_slopes, zero = ahead(slopes, rows * channels), filled(flow, 0)
    for i in range(end - 1, begin - 1, -1):
        first, stop = _span(grid, i)
        point, pull, alignment, to_left, to_diagonal = load(x, i * channels), zero, zero, zero, zero
        j = stop
        while j > first:
            j, tape = j - 1, ahead(tape, -3)
            slant = alignment * to_diagonal
            alignment = flushed(multiply_add(alignment, to_left, load(flow, j)))
            store(flow, j, multiply_add(alignment, load(tape, 0), slant))
            to_left, to_diagonal = load(tape, 1), load(tape, 2)
            push = alignment * (point - load(y, j * channels))
            pull = pull + push
            store(y_slopes, j * channels, load(y_slopes, j * channels) - push)
            for channel in range(1, channels):
                at_x, at_y = i * channels + channel, j * channels + channel
                push = alignment * (load(x, at_x) - load(y, at_y))
                store(slopes, at_x, load(slopes, at_x) + push)
                store(y_slopes, at_y, load(y_slopes, at_y) - push)
        store(slopes, i * channels, pull)
        if first:
            store(flow, first - 1, alignment * to_diagonal)
    return tape


@_called
def _transpose(packed: Pointer, flat: Pointer, starts: Pointer, lengths: Pointer, channels: int, pack: bool) -> None:
    """Move each lane's series from `flat` into `packed`, or back: in square blocks as far as all of them reach."""
    lanes, shortest = lane_count(packed), lengths[0]
    for lane in range(lanes):
        shortest = lengths[lane] if lengths[lane] < shortest else shortest
    common = shortest * channels if shortest * channels >= lanes else 0
    for block in range(0, common, lanes):
        index = block if block + lanes <= common else common - lanes
        if pack:
            pack_block(packed, flat, starts, index)
        else:
            unpack_block(packed, flat, starts, index)
    for lane in range(lanes):
        for index in range(common, lengths[lane] * channels):
            if pack:
                packed[index * lanes + lane] = flat[starts[lane] + index]
            else:
                flat[starts[lane] + index] = packed[index * lanes + lane]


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
    ledger: Any,
    values: Any,
    slopes: Any,
) -> None:
    """Sweep groups of pairs until `ticket`, which the threads share, has run through them all.

    Group g is `order[bounds[g]:bounds[g + 1]]`. A negative `band` means none. No
    row has more than `width` cells. With room in `slopes` the gradient is taken too, in strips of `height` rows with
    `slots` checkpoints. `workspace` (floats, aligned to a vector) and `ledger` (integers) are this thread's own.
    """
    channels, span = points.shape[1], slopes.shape[1]
    x, table = address(workspace), address(windows)
    lanes, rate = lane_count(x), filled(x, -1 / (gamma * math.log(2.0)))
    pairs = address(ledger)
    field = lanes // lane_count(pairs)
    x_starts, x_lengths = ahead(pairs, field), ahead(pairs, 2 * field)
    y_starts, y_lengths, stack = ahead(pairs, 3 * field), ahead(pairs, 4 * field), ahead(pairs, 5 * field)
    was_flushing = flush_subnormals(True)
    group = take_ticket(address(ticket))
    while group < len(bounds) - 1:
        # Lanes are put in descending order of rows, by insertion. Spare lanes repeat the group's last pair.
        base, last, columns = address(bounds)[group], address(bounds)[group + 1] - 1, 0
        for lane in range(lanes):
            pair, at = address(order)[base + lane if base + lane < last else last], lane
            while at and table[4 * pairs[at - 1] + 1] < table[4 * pair + 1]:
                pairs[at], at = pairs[at - 1], at - 1
            pairs[at] = pair
        for lane in range(lanes):
            pair = pairs[lane]
            x_starts[lane], x_lengths[lane] = table[4 * pair] * channels, table[4 * pair + 1]
            y_starts[lane], y_lengths[lane] = table[4 * pair + 2] * channels, table[4 * pair + 3]
            columns = y_lengths[lane] if y_lengths[lane] > columns else columns
        rows = x_lengths[0]
        below = rows if band < 0 else band + (rows - columns if rows > columns else 0)
        above = columns if band < 0 else band + (columns - rows if columns > rows else 0)
        grid, both = (rows, columns, below, above, channels), (rows + columns) * channels

        y, row = ahead(x, rows * channels), ahead(x, both)
        packed_slopes = ahead(row, 2 * columns)
        flow = ahead(packed_slopes, both)
        saved = ahead(flow, columns)
        for index in range(both):
            store(x, index, filled(x, 0))
        for index in range(both + columns if span else 0):
            store(packed_slopes, index, filled(x, 0))
        _transpose(x, address(points), x_starts, x_lengths, channels, True)
        _transpose(y, address(points), y_starts, y_lengths, channels, True)

        # Each turn starts from the checkpoint on top of the stack. It either advances to a new checkpoint, or
        # records the wanted strip and walks back through it. For the value alone, all rows are one strip.
        strip = height if span else rows
        wanted, depth, unread, seeded = (rows - 1) // strip, 0, lanes, 0
        stack[0] = 0
        while wanted >= 0:
            distance, begin = wanted - stack[depth], stack[depth] * strip
            first, stop = _span(grid, begin - 1 if begin else 0)
            for index in range(2 * (stop - first)):
                nothing = filled(x, -math.inf if index & 1 else 1.0)
                store(row, 2 * first + index, load(saved, 2 * width * depth + index) if begin else nothing)
            reached = stack[depth] + (checkpoint_stride(distance, slots - 1 - depth) if distance else 1)
            end = reached * strip if reached * strip < rows else rows
            record, tape, i = span > 0 and distance == 0, ahead(saved, 2 * width * slots), begin
            while i < end:
                pause = x_lengths[unread - 1] if unread and x_lengths[unread - 1] < end else end
                tape, i = _advance(x, y, row, tape, grid, i, pause, rate, record), pause
                while unread and x_lengths[unread - 1] == i:
                    unread -= 1
                    at = 2 * (y_lengths[unread] - 1) * lanes + unread
                    log_weight = math.log(numba.float64(row[at])) + row[at + lanes] * math.log(2.0)
                    address(values)[pairs[unread]] = -gamma * log_weight
            if distance:
                depth += 1
                stack[depth] = reached
                first, stop = _span(grid, end - 1)
                for index in range(2 * (stop - first)):
                    store(saved, 2 * width * depth + index, load(row, 2 * first + index))
                continue
            while record and i > begin:
                while seeded < lanes and x_lengths[seeded] == i:
                    # Seeding with two supplies the factor in the derivative of a square.
                    flow[(y_lengths[seeded] - 1) * lanes + seeded] = 2
                    seeded += 1
                pause = x_lengths[seeded] if seeded < lanes and x_lengths[seeded] > begin else begin
                tape, i = _retreat(x, y, packed_slopes, flow, tape, grid, pause, i), pause
            wanted, depth = wanted - 1, depth - 1

        if span:
            for lane in range(lanes):
                x_starts[lane] = pairs[lane] * span * channels
                y_starts[lane] = x_starts[lane] + x_lengths[lane] * channels
            _transpose(packed_slopes, address(slopes), x_starts, x_lengths, channels, False)
            _transpose(ahead(packed_slopes, rows * channels), address(slopes), y_starts, y_lengths, channels, False)
        group = take_ticket(address(ticket))
    flush_subnormals(was_flushing)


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

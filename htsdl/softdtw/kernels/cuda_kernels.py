"""The Triton kernels: soft-DTW on square tiles of the cost matrix, with the cost fused in.

Tile (a, b) needs only tiles (a - 1, b) and (a, b - 1), so those with the same a + b form a wave, and one launch does
one wave for all pairs. An item is one tile of one pair. Many short pairs give many items through the pairs, and a few
long ones through the tiles of a wave. Within an item, each of TILE threads owns a row and handles column
`step - row` at each step. It keeps its state in registers and gets its neighbour's by `tl.gather`.

Why there is no race:

1. No kernel loads from a buffer that it writes. The edges of a wave are read from one buffer and written to another,
   and launches on a stream run in order. Threads exchange values only by Triton's own operations on tensors.
2. Within a launch each address has one writer, since it is indexed by the item and by the cell, row or column.
3. `add_tile_slopes` accumulates across launches, with atomic adds. Tiles of one wave share no row and no column, so
   each address gets at most one add a launch, and the sum is the same on every run.

A cell holds `log2(exp(-R / gamma))` as a whole part and a fraction, which keeps float32 accurate to the fraction's
rounding however large R grows, as the CPU kernel's exponent and mantissa do.

`table` is `[pair, (x start, rows, y start, columns, below, above)]`. A wave has `count` tiles a pair, from the tile row
`first` on. A neighbouring wave is described likewise, and a tile that it lacks lies outside the matrix or the band.
"""

import triton
import triton.language as tl

# Triton would otherwise compile a variant whenever one of these is 1 or a multiple of 16.
_VARYING = ["items", "wave", "first", "count", "steps", "other_first", "other_count", "span"]


@triton.jit
def _locate(
    table: tl.tensor, items: tl.tensor, wave: tl.tensor, first: tl.tensor, count: tl.tensor, ITEMS: tl.constexpr
) -> tuple:
    """Return this program's items, their pairs and tiles, and the pairs' lengths, which are zero past the last item."""
    item = tl.program_id(0).to(tl.int64) * ITEMS + tl.arange(0, ITEMS)[:, None]
    real = item < items
    pair = tl.where(real, item // count, 0)
    tile_row = (first + item % count).to(tl.int32)
    rows = tl.where(real, tl.load(table + 6 * pair + 1), 0).to(tl.int32)
    columns = tl.where(real, tl.load(table + 6 * pair + 3), 0).to(tl.int32)
    return item, real, pair, tile_row, wave - tile_row, rows, columns


@triton.jit
def _neighbour(
    pair: tl.tensor, real: tl.tensor, tile_row: tl.tensor, other_first: tl.tensor, other_count: tl.tensor
) -> tuple:
    """Return the item of the other wave in `tile_row`, and whether there is one."""
    place = tile_row - other_first
    return pair * other_count + place, real & (place >= 0) & (place < other_count)


@triton.jit
def _steps_needed(
    steps: tl.tensor, i: tl.tensor, rows: tl.tensor, first_column: tl.tensor, columns: tl.tensor
) -> tl.tensor:
    """Return no steps if all of this program's tiles lie past the ends of their series."""
    return steps * tl.max(((i < rows) & (first_column < columns)).to(tl.int32))


@triton.jit(do_not_specialize=_VARYING)
def advance_wave(
    points: tl.tensor,
    table: tl.tensor,
    rate: tl.tensor,
    edges_in: tl.tensor,
    edges_out: tl.tensor,
    totals: tl.tensor,
    tape: tl.tensor,
    items: tl.tensor,
    wave: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    other_first: tl.tensor,
    other_count: tl.tensor,
    steps: tl.tensor,
    channels: tl.tensor,
    RECORD: tl.constexpr,
    ITEMS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Sweep one wave forwards.

    Edges are `[item, (last column, the cells above those, last row), (whole, fraction), TILE]`. A pair's last cell
    goes to `totals`, in float64. With RECORD, the probabilities of coming from above, the left and the diagonal go to
    `tape` `[item, 3, step % TILE, row]`.
    """
    item, real, pair, tile_row, tile_column, rows, columns = _locate(table, items, wave, first, count, ITEMS)
    row = tl.arange(0, TILE)[None, :] + tl.zeros((ITEMS, TILE), tl.int32)
    i = tile_row * TILE + row
    below, above = tl.load(table + 6 * pair + 4).to(tl.int32), tl.load(table + 6 * pair + 5).to(tl.int32)
    x = points + (tl.load(table + 6 * pair) + i) * channels
    y = points + tl.load(table + 6 * pair + 2) * channels
    band_start, band_end = i - below, i + above
    scale = tl.load(rate)
    never = float("-inf")

    left_item, has_left = _neighbour(pair, real, tile_row, other_first, other_count)
    upper_item, has_upper = _neighbour(pair, real, tile_row - 1, other_first, other_count)
    side = edges_in + left_item * (6 * TILE) + row
    whole = tl.load(side, has_left, never)
    fraction = tl.load(side + TILE, has_left, 0.0)
    diagonal_whole = tl.where((i == 0) & (tile_column == 0), 0.0, tl.load(side + 2 * TILE, has_left, never))
    diagonal_fraction = tl.load(side + 3 * TILE, has_left, 0.0)
    ceiling = edges_in + upper_item * (6 * TILE) + 4 * TILE
    out = edges_out + item * (6 * TILE)
    previous_row = tl.maximum(row - 1, 0)
    row_tape = tape + item * (3 * TILE * TILE) + row
    zero = tl.zeros_like(fraction)
    is_top, is_bottom, has_row = row == 0, row == TILE - 1, i < rows
    first_column = tile_column * TILE

    for step in range(_steps_needed(steps, i, rows, first_column, columns)):
        column = step - row
        j = first_column + column
        active = (column >= 0) & (column < TILE) & has_row & (j < columns)
        live = active & (j >= band_start) & (j <= band_end)
        from_edge = active & is_top & has_upper
        up_whole = tl.where(is_top, tl.load(ceiling + column, from_edge, never), tl.gather(whole, previous_row, 1))
        up_fraction = tl.where(
            is_top, tl.load(ceiling + TILE + column, from_edge, 0.0), tl.gather(fraction, previous_row, 1)
        )

        cost = zero
        for channel in range(channels):
            gap = tl.load(x + channel, live, 0.0) - tl.load(y + j.to(tl.int64) * channels + channel, live, 0.0)
            cost += gap * gap
        power = cost * scale

        top = tl.where(live, tl.maximum(tl.maximum(up_whole, diagonal_whole), whole), 0.0)
        from_up = tl.exp2(tl.where(live, up_whole - top + up_fraction, 0.0))
        from_left = tl.exp2(tl.where(live, whole - top + fraction, 0.0))
        from_diagonal = tl.exp2(tl.where(live, diagonal_whole - top + diagonal_fraction, 0.0))
        total = from_up + from_left + from_diagonal
        if RECORD:
            cell = row_tape + (step % TILE) * TILE
            share = 1.0 / total
            tl.store(cell, from_up * share, active)
            tl.store(cell + TILE * TILE, from_left * share, active)
            tl.store(cell + 2 * TILE * TILE, from_diagonal * share, active)
        whole_power = tl.floor(power + 0.5)
        rest = tl.log2(total) + (power - whole_power)
        carry = tl.floor(rest + 0.5)

        whole = tl.where(live, top + (whole_power + carry), tl.where(active, never, whole))
        fraction = tl.where(live, rest - carry, fraction)
        diagonal_whole = tl.where(active, up_whole, diagonal_whole)
        diagonal_fraction = tl.where(active, up_fraction, diagonal_fraction)
        tl.store(out + 4 * TILE + column, whole, active & is_bottom)
        tl.store(out + 5 * TILE + column, fraction, active & is_bottom)

    tl.store(out + row, whole, real)
    tl.store(out + TILE + row, fraction, real)
    tl.store(out + 2 * TILE + row, diagonal_whole, real)
    tl.store(out + 3 * TILE + row, diagonal_fraction, real)
    is_last = (i == rows - 1) & (tile_column == (columns - 1) // TILE)
    tl.store(totals + pair + tl.zeros_like(row), whole.to(tl.float64) + fraction.to(tl.float64), is_last)


@triton.jit(do_not_specialize=_VARYING)
def retreat_wave(
    table: tl.tensor,
    tape: tl.tensor,
    flows_in: tl.tensor,
    flows_out: tl.tensor,
    alignments: tl.tensor,
    items: tl.tensor,
    wave: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    other_first: tl.tensor,
    other_count: tl.tensor,
    steps: tl.tensor,
    ITEMS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Pass the expected alignment back through one wave, and write it to `alignments` `[item, step % TILE, row]`.

    Flows are `[item, (leftwards, diagonally, upwards), TILE]`: what leaves through each of the edges that came in.
    """
    item, real, pair, tile_row, tile_column, rows, columns = _locate(table, items, wave, first, count, ITEMS)
    row = tl.arange(0, TILE)[None, :] + tl.zeros((ITEMS, TILE), tl.int32)
    i = tile_row * TILE + row
    right_item, has_right = _neighbour(pair, real, tile_row, other_first, other_count)
    lower_item, has_lower = _neighbour(pair, real, tile_row + 1, other_first, other_count)
    leftwards = tl.load(flows_in + right_item * (3 * TILE) + row, has_right, 0.0)
    diagonally = tl.load(flows_in + right_item * (3 * TILE) + TILE + row, has_right, 0.0)
    upwards = tl.zeros_like(leftwards)
    floor = flows_in + lower_item * (3 * TILE) + 2 * TILE
    out = flows_out + item * (3 * TILE)
    next_row = tl.minimum(row + 1, TILE - 1)
    is_top, is_bottom, has_row = row == 0, row == TILE - 1, i < rows
    first_column = tile_column * TILE
    fed_from_below = is_bottom & has_lower & (i + 1 < rows)
    last_column = tl.where(i == rows - 1, columns - 1, -TILE)
    tile_tape, tile_alignments = tape + item * (3 * TILE * TILE), alignments + item * (TILE * TILE)

    for undone in range(_steps_needed(steps, i, rows, first_column, columns)):
        step = steps - 1 - undone
        column = step - row
        j = first_column + column
        active = (column >= 0) & (column < TILE) & has_row & (j < columns)
        from_edge = tl.load(floor + column, active & fed_from_below, 0.0)
        alignment = leftwards + tl.where(is_bottom, from_edge, tl.gather(upwards, next_row, 1))
        alignment = tl.where(j == last_column, 1.0, alignment)

        place = (step % TILE) * TILE + row
        cell = tile_tape + place
        upwards = tl.where(active, alignment * tl.load(cell, active, 0.0) + diagonally, 0.0)
        leftwards = tl.where(active, alignment * tl.load(cell + TILE * TILE, active, 0.0), leftwards)
        diagonally = tl.where(active, alignment * tl.load(cell + 2 * TILE * TILE, active, 0.0), diagonally)
        tl.store(tile_alignments + place, alignment, active)
        tl.store(out + 2 * TILE + column, upwards, active & is_top)

    tl.store(out + row, leftwards, real)
    tl.store(out + TILE + row, diagonally, real)


@triton.jit(do_not_specialize=_VARYING)
def add_tile_slopes(
    points: tl.tensor,
    table: tl.tensor,
    alignments: tl.tensor,
    slopes: tl.tensor,
    items: tl.tensor,
    wave: tl.tensor,
    first: tl.tensor,
    count: tl.tensor,
    span: tl.tensor,
    channels: tl.tensor,
    ITEMS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Add one wave's share of the gradient to `slopes` `[pair, span, channel]`: alignment times 2 (x[i] - y[j])."""
    item, _, pair, tile_row, tile_column, rows, columns = _locate(table, items, wave, first, count, ITEMS)
    index = tl.arange(0, TILE)[None, :]
    i, j = tile_row * TILE + index, tile_column * TILE + index
    has_i, has_j = i < rows, j < columns
    row, column = index[:, :, None], index[:, None, :]
    cell = alignments + item[:, :, None] * (TILE * TILE) + ((row + column) % TILE) * TILE + row
    alignment = 2 * tl.load(cell, has_i[:, :, None] & has_j[:, None, :], 0.0)
    x = points + (tl.load(table + 6 * pair) + i) * channels
    y = points + (tl.load(table + 6 * pair + 2) + j) * channels
    for channel in range(channels):
        pull = alignment * (tl.load(x + channel, has_i, 0.0)[:, :, None] - tl.load(y + channel, has_j, 0.0)[:, None, :])
        tl.atomic_add(slopes + (pair * span + i) * channels + channel, tl.sum(pull, 2), has_i, sem="relaxed")
        tl.atomic_add(slopes + (pair * span + rows + j) * channels + channel, -tl.sum(pull, 1), has_j, sem="relaxed")

"""The filter of `filter.py` and its adjoint for one observed series, eight models at a time.

Arrays are `[group, ..., lane]`, and an axis for groups or times has the length one where it is shared. A sparse
matrix is (row starts, columns, values), with the union of all series' patterns and each row padded to one or more
pairs of entries. A `state` array holds the mean, the covariance and the diffuse covariance one after the other, then
the count of unknown states.
"""

from typing import Any

import numpy as np
from numba import njit

from htsdl.runtime.lanes import LANES, get, put, where_above, zero
from htsdl.statespace.filter import DIFFUSE_TOLERANCE, REDUNDANT_TOLERANCE

Array = np.ndarray
Sparse = tuple[Array, Array, Array]
_compiled = njit(cache=True, nogil=True, error_model="numpy")
# Without reference counts, a call that passes arrays costs no atomic operations.
_INNER: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_inner: Any = njit(error_model="numpy", fastmath={"contract"}, **_INNER)


@_inner
def _multiply(matrix: Sparse, source: Array, first: int, width: int, out: Array) -> None:
    """out = matrix @ X, where X has `width` columns and begins at `source[first]`."""
    starts, columns, values = matrix
    for i in range(len(starts) - 1):
        for entry in range(starts[i], starts[i + 1], 2):
            a, b, fresh = get(values, entry), get(values, entry + 1), entry == starts[i]
            row_a, row_b = first + columns[entry] * width, first + columns[entry + 1] * width
            for j in range(width):
                term = a * get(source, row_a + j) + b * get(source, row_b + j)
                put(out, i * width + j, term if fresh else term + get(out, i * width + j))


@_inner
def _sandwich(matrix: Sparse, state: Array, first: int, work: Array) -> None:
    """X = matrix @ X @ matrix', for the symmetric X that begins at `state[first]`. Leaves matrix @ X in `work`."""
    starts, columns, values = matrix
    size = len(starts) - 1
    _multiply(matrix, state, first, size, work)
    for j in range(size):
        for entry in range(starts[j], starts[j + 1], 2):
            a, b, fresh = get(values, entry), get(values, entry + 1), entry == starts[j]
            column_a, column_b = columns[entry], columns[entry + 1]
            for i in range(j, size):
                term = a * get(work, i * size + column_a) + b * get(work, i * size + column_b)
                term = term if fresh else term + get(state, first + j * size + i)
                put(state, first + i * size + j, term)
                put(state, first + j * size + i, term)


@_inner
def _project(state: Array, first: int, z: Array, at: int, size: int, out: Array, to: int) -> Any:
    """out[to:] = X z for the X that begins at `state[first]` and the z that begins at `z[at]`. Returns z' X z."""
    form = zero()
    for i in range(size):
        total = zero()
        for j in range(size):
            total += get(state, first + i * size + j) * get(z, at + j)
        put(out, to + i, total)
        form += total * get(z, at + i)
    return form


@_inner
def _update(state: Array, first: int, left: Array, i0: int, right: Array, j0: int, size: int) -> None:
    """X += u v' + v u', for the u and v that begin at `left[i0]` and `right[j0]`."""
    for i in range(size):
        u, v, row = get(left, i0 + i), get(right, j0 + i), first + i * size
        for j in range(size):
            put(state, row + j, get(state, row + j) + u * get(right, j0 + j) + v * get(left, i0 + j))


@_inner
def _copy(source: Array, first: int, out: Array, to: int, count: int) -> None:
    for i in range(count):
        put(out, to + i, get(source, first + i))


@_inner
def _add(source: Array, first: int, out: Array, to: int, count: int) -> None:
    for i in range(count):
        put(out, to + i, get(out, to + i) + get(source, first + i))


@_inner
def _is_diffuse(state: Array) -> bool:
    total = 0.0
    for lane in range(LANES):
        total += state[len(state) - 1, lane]
    return total > 0


@_inner
def _sweep(
    values: Array,
    design: Array,
    noise: Array,
    transition: Sparse,
    disturbance: Array,
    drift: Array,
    state: Array,
    out: Array,
    tape: Array,
    kept: Array,
    work: Array,
) -> int:
    """Filter one group in place, and return the number of times at which a lane was diffuse.

    `out` `[time, 3]` gets error, variance and diffuse variance. `tape` `[time or 1]` gets M = P z, M_inf, the gain, a
    spare row, then F and the two weights. `kept` `[time or 0]` gets the state after each correction.
    """
    size = len(drift)
    p, q, count = size, size + size * size, len(state) - 1
    peak, diffuse_times = zero(), 0
    for time in range(len(values)):
        z = time * size if len(design) > 1 else 0
        m = time * tape.shape[1] if len(tape) > 1 else 0
        m_inf, gain, spare, scalars = m + size, m + 2 * size, m + 3 * size, m + 4 * size
        value, h = get(values, time), get(noise, time if len(noise) > 1 else 0)
        present = where_above(value * value, -1.0, 1.0, 0.0)
        magnitude, norm = zero(), zero()
        for i in range(size):
            each = get(design, z + i)
            value -= each * get(state, i)
            norm += each * each
            magnitude += each * each * get(state, p + i * size + i)
        error, peak = where_above(present, 0.0, value, 0.0), where_above(magnitude, peak, magnitude, peak)
        f, f_inf, w_inf = _project(state, p, design, z, size, tape, m) + h, zero(), zero()
        diffuse = _is_diffuse(state)
        if diffuse:
            diffuse_times += 1
            f_inf, trace = _project(state, q, design, z, size, tape, m_inf), zero()
            for i in range(size):
                trace += get(state, q + i * size + i)
            bound = DIFFUSE_TOLERANCE * norm * (1.0 + trace)
            w_inf = where_above(f_inf * present, bound, 1.0 / f_inf, 0.0)
            put(state, count, get(state, count) - where_above(w_inf, 0.0, 1.0, 0.0))
        bound = where_above(h, 0.0, 0.0, REDUNDANT_TOLERANCE * peak)
        w = where_above(w_inf, 0.0, 0.0, where_above(f * present, bound, 1.0 / f, 0.0))
        for i in range(size):
            k = w * get(tape, m + i) + w_inf * get(tape, m_inf + i)
            put(tape, gain + i, k)
            put(tape, spare + i, 0.5 * k * f - get(tape, m + i))
            put(state, i, get(state, i) + k * error)
        _update(state, p, tape, gain, tape, spare, size)
        if diffuse:
            for i in range(size):
                for j in range(size):
                    left = get(state, q + i * size + j) - w_inf * get(tape, m_inf + i) * get(tape, m_inf + j)
                    put(state, q + i * size + j, where_above(get(state, count), 0.0, left, 0.0))
        put(tape, scalars, f)
        put(tape, scalars + 1, w)
        put(tape, scalars + 2, w_inf)
        put(out, 3 * time, error)
        put(out, 3 * time + 1, where_above(w, 0.0, f, 0.0))
        put(out, 3 * time + 2, where_above(w_inf, 0.0, f_inf, 0.0))
        if len(kept):
            _copy(state, 0, kept, time * kept.shape[1], count if diffuse else q)

        _multiply(transition, state, 0, 1, work)
        for i in range(size):
            put(state, i, get(work, i) + get(drift, i))
        _sandwich(transition, state, p, work)
        _add(disturbance, 0, state, p, size * size)
        if diffuse:
            _sandwich(transition, state, q, work)
    return diffuse_times


@_inner
def _add_transition_gradient(adjoint: Array, kept: Array, first: int, size: int, out: Array) -> None:
    """out += 2 A' X, where `adjoint` holds A = T' times the adjoint of T X T', and X begins at `kept[first]`."""
    for i in range(size):
        for k in range(size):
            factor = 2.0 * get(adjoint, k * size + i)
            for j in range(size):
                put(out, i * size + j, get(out, i * size + j) + factor * get(kept, first + k * size + j))


@_inner
def _reverse(
    values: Array,
    design: Array,
    transposed: Sparse,
    out: Array,
    tape: Array,
    kept: Array,
    diffuse_times: int,
    d_out: Array,
    d_state: Array,
    gradients: tuple[Array, Array, Array, Array, Array, Array],
    work: Array,
    bar: Array,
) -> None:
    """The adjoint of `_sweep`. `d_state` enters as that of the last state, and leaves as that of the first."""
    d_values, d_design, d_noise, d_transition, d_disturbance, d_drift = gradients
    size = len(d_drift)
    p, q = size, size + size * size
    d_m, d_m_inf, d_gain = 0, size, 2 * size
    for time in range(len(values) - 1, -1, -1):
        diffuse = time < diffuse_times
        z, m, old = time * size if len(design) > 1 else 0, time * tape.shape[1], time * kept.shape[1]
        m_inf, gain, spare, scalars = m + size, m + 2 * size, m + 3 * size, m + 4 * size
        error, f = get(out, 3 * time), get(tape, scalars)
        w, w_inf = get(tape, scalars + 1), get(tape, scalars + 2)

        _add(d_state, 0, d_drift, 0, size)
        _add(d_state, p, d_disturbance, 0, size * size)
        if len(kept):
            for i in range(size):
                for j in range(size):
                    put(
                        d_transition,
                        i * size + j,
                        get(d_transition, i * size + j) + get(d_state, i) * get(kept, old + j),
                    )
        _multiply(transposed, d_state, 0, 1, work)
        _copy(work, 0, d_state, 0, size)
        for first in range(p, q + 1 if diffuse else q, size * size):
            _sandwich(transposed, d_state, first, work)
            if len(kept):
                _add_transition_gradient(work, kept, old + first, size, d_transition)

        # P+ = P + F K K' - K M' - M K' is stationary in K at K = M / F, so only a diffuse gain passes anything on.
        d_f = _project(d_state, p, tape, gain, size, bar, d_m) + where_above(w, 0.0, get(d_out, 3 * time + 1), 0.0)
        d_f_inf, d_error = where_above(w_inf, 0.0, get(d_out, 3 * time + 2), 0.0), get(d_out, 3 * time)
        if diffuse:
            _project(d_state, p, tape, m, size, bar, d_gain)
            d_f_inf += w_inf * w_inf * _project(d_state, q, tape, m_inf, size, bar, d_m_inf)
        for i in range(size):
            k, d_k = get(tape, gain + i), get(d_state, i) * error
            d_error += k * get(d_state, i)
            if diffuse:
                d_k += 2.0 * (f * get(bar, d_m + i) - get(bar, d_gain + i))
                put(bar, d_m_inf + i, w_inf * (d_k - 2.0 * get(bar, d_m_inf + i)))
                d_f_inf -= w_inf * d_k * k
            d_f -= w * d_k * k
            put(bar, d_m + i, w * d_k - 2.0 * get(bar, d_m + i))
        d_error = where_above(get(values, time) * get(values, time), -1.0, d_error, 0.0)
        put(d_values, time, d_error)
        slot = time if len(d_noise) > 1 else 0
        put(d_noise, slot, get(d_noise, slot) + d_f)
        for i in range(size):
            each = get(design, z + i)
            put(d_state, i, get(d_state, i) - d_error * each)
            put(bar, d_m + i, 0.5 * (get(bar, d_m + i) + d_f * each))
            put(bar, d_m_inf + i, 0.5 * (get(bar, d_m_inf + i) + d_f_inf * each) if diffuse else zero())
        _update(d_state, p, bar, d_m, design, z, size)
        if diffuse:
            _update(d_state, q, bar, d_m_inf, design, z, size)

        if len(kept):
            # The design's gradient needs the state before the correction, which is had by undoing it.
            for i in range(size):
                k, along = get(tape, gain + i), get(tape, m_inf + i)
                total = d_f * get(tape, m + i) + d_f_inf * along - d_error * (get(kept, old + i) - k * error)
                for j in range(size):
                    undone = k * get(tape, spare + j) + get(tape, spare + i) * get(tape, gain + j)
                    total += 2.0 * (get(kept, old + p + i * size + j) - undone) * get(bar, d_m + j)
                    if diffuse:
                        before = get(kept, old + q + i * size + j) + w_inf * along * get(tape, m_inf + j)
                        total += 2.0 * before * get(bar, d_m_inf + j)
                put(d_design, z + i, get(d_design, z + i) + total)


@_compiled
def _scratch(rows: int, columns: int) -> Array:
    """Zeros `[rows, columns, lane]` in which no vector straddles two cache lines."""
    flat = np.zeros((rows * columns + 1) * LANES)
    skip = (LANES - np.intp(flat.ctypes.data) // 8 % LANES) % LANES
    return flat[skip : skip + rows * columns * LANES].reshape(rows, columns, LANES)


@_compiled
def forward(
    first: int,
    stop: int,
    inputs: tuple[Array, Array, Array, Array, Array],
    transition: Sparse,
    state: Array,
    out: Array,
) -> None:
    """Filter the groups `first:stop`, whose `state` becomes the last one."""
    values, design, noise, disturbance, drift = inputs
    size = drift.shape[1]
    tape, kept, work = _scratch(1, 4 * size + 3), _scratch(0, 1), _scratch(1, size * size)[0]
    now = _scratch(1, state.shape[1])[0]
    for g in range(first, stop):
        z, h = design[g % len(design)], noise[g % len(noise)]
        u, c = disturbance[g % len(disturbance)], drift[g % len(drift)]
        matrix = transition[0], transition[1], transition[2][g % len(transition[2])]
        _copy(state[g], 0, now, 0, len(now))
        _sweep(values[g], z, h, matrix, u, c, now, out[g], tape, kept, work)
        _copy(now, 0, state[g], 0, len(now))


@_compiled
def backward(
    first: int,
    stop: int,
    inputs: tuple[Array, Array, Array, Array, Array],
    transition: Sparse,
    transposed: Sparse,
    start: Array,
    keep_states: bool,
    d_out: Array,
    d_state: Array,
    gradients: tuple[Array, Array, Array, Array, Array, Array],
) -> None:
    """Filter each group again and run the adjoint. Gradients of design and transition need `keep_states`."""
    values, design, noise, disturbance, drift = inputs
    length, size = values.shape[1], drift.shape[1]
    tape, out = _scratch(length, 4 * size + 3), _scratch(length, 3)
    kept = _scratch(length if keep_states else 0, start.shape[1])
    work, bar, now = _scratch(1, size * size)[0], _scratch(1, 3 * size)[0], _scratch(1, start.shape[1])[0]
    d_values, d_design, d_noise, d_transition, d_disturbance, d_drift = gradients
    for g in range(first, stop):
        z, h = design[g % len(design)], noise[g % len(noise)]
        u, c = disturbance[g % len(disturbance)], drift[g % len(drift)]
        matrix = transition[0], transition[1], transition[2][g % len(transition[2])]
        _copy(start[g], 0, now, 0, len(now))
        times = _sweep(values[g], z, h, matrix, u, c, now, out, tape, kept, work)
        matrix = transposed[0], transposed[1], transposed[2][g % len(transposed[2])]
        own = d_values[g], d_design[g], d_noise[g], d_transition[g], d_disturbance[g], d_drift[g]
        _copy(d_state[g], 0, now, 0, len(now))
        _reverse(values[g], z, matrix, out, tape, kept, times, d_out[g], now, own, work, bar)
        _copy(now, 0, d_state[g], 0, len(now))

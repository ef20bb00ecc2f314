"""Runs of zeros that a series' own habits cannot explain: outages if it came back, and its end if it has not."""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.history import History
from htsdl.runtime.kernels import KERNEL, launch


@dataclass(frozen=True)
class Silences:
    """A series has ended after a silence that meets three conditions, or when a parent has.

    It is less likely than `exp(-evidence)`, `longer` times as long as any that the series came back from, and at least
    `least_days` and three steps long. A series that falls silent after under `rare` of its sales has outages instead
    of zeros, up to a share `most_lost` of its dates. So has one with a single silence, if no sale is under `steady`
    of its mean. An outage of over a month must be of dates on which it sold in another year.
    """

    evidence: float = 8.0
    longer: float = 1.5
    least_days: int = 21
    rare: float = 0.02
    steady: float = 0.35
    most_lost: float = 0.25

    def find(self, history: History, uppers: Tensor, closed: Tensor) -> tuple[Tensor, Tensor]:
        """The outages `[bottom, time]`, and the column `[bottom]` at which each series ended, or -1."""
        clock, device, above = history.clock, history.values.device, history.family.upper
        bottom, n_upper = history.values.detach(), len(uppers)
        if not (zero := (bottom == 0) & ~closed).any():
            return zero, torch.full((len(bottom),), -1, device=device)
        seen = ~(closed | bottom.isnan())
        spans = clock.steps(self.least_days, 3), clock.steps(7, 1), round(clock.year)
        limits = [float(each) for each in (self.evidence, self.longer, self.rare, self.steady, self.most_lost)]
        lost, ended = np.zeros((n_upper + len(bottom), history.length), bool), np.full(n_upper + len(bottom), -1)
        parts = (uppers, history.family.any_below(seen), slice(n_upper)), (bottom, seen, slice(n_upper, None))
        for values, counted, rows in parts:
            given = values.cpu(), counted.cpu()
            launch(_scan, len(values), values.numel() // 8, *given, *spans, *limits, lost[rows], ended[rows])
        own, outages = ended[n_upper:], lost[n_upper:]
        if lost[:n_upper].any():
            outages |= history.family.any_above(torch.from_numpy(lost[:n_upper])).numpy() & zero.numpy(force=True)
        if (ended[:n_upper] >= 0).any():
            inherited = above.matrix.T.multiply(ended[:n_upper] + 1).max(1).toarray()[:, 0].astype(np.int64) - 1
            own = np.where((own < 0) & seen.any(1).numpy(force=True), inherited, own)
        return torch.from_numpy(outages).to(device), torch.from_numpy(own).to(device)


@numba.njit(**KERNEL)
def _scan(
    first: int,
    last: int,
    values: np.ndarray,
    counted: np.ndarray,
    least: int,
    short: int,
    year: int,
    evidence: float,
    longer: float,
    rare: float,
    steady: float,
    most_lost: float,
    lost: np.ndarray,
    ended: np.ndarray,
) -> None:
    length, row = values.shape[1], np.empty(values.shape[1])
    starts, stops, sizes = np.empty(length, np.int64), np.empty(length, np.int64), np.empty(length, np.int64)
    for i in range(first, last):
        found, sales, silent, start, longest, zeros, total, smallest = 0, 0, 0, 0, 0, 0, 0.0, np.inf
        for t in range(length):
            row[t] = values[i, t] if counted[i, t] else np.nan
            if row[t] == 0 and sales:
                start, silent = start if silent else t, silent + 1
            elif abs(row[t]) > 0:
                if silent:
                    starts[found], stops[found], sizes[found] = start, t, silent
                    found, longest, zeros = found + 1, max(longest, silent), zeros + silent
                sales, silent, total, smallest = sales + 1, 0, total + row[t], min(smallest, row[t])
        surprise = -np.log((zeros + 0.5) / (zeros + sales + 1))
        if silent and length - start >= least and silent > longer * longest and silent * surprise > evidence:
            ended[i] = start
        single = found == 1 and sales >= 8 and smallest * sales > steady * total > 0
        if (found + 0.5 > rare * (sales + 1) and not single) or zeros > most_lost * (zeros + sales):
            continue
        for k in range(found):
            sold, quiet = 0, 0
            for t in range(starts[k], stops[k]):
                for other in (t - year, t + year):
                    if year > 0 and 0 <= other < length:
                        sold, quiet = sold + (abs(row[other]) > 0), quiet + (row[other] == 0)
            if sizes[k] <= short or ((sold > sizes[k] / 2 or sizes[k] < year / 12) and quiet < sizes[k] / 4):
                for t in range(starts[k], stops[k]):
                    lost[i, t] = row[t] == 0

"""Runs of zeros that a series' own habits cannot explain: outages if it came back, and its end if it has not."""

from dataclasses import dataclass

import numba
import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.blend.history import History


@dataclass(frozen=True)
class Silences:
    """A series has ended after a silence that meets three conditions, or when a parent has.

    It is less likely than `exp(-evidence)`, `longer` times as long as any that the series came back from, and at least
    `least_days` and three steps long. A series that falls silent after under `rare` of its sales has outages instead
    of zeros, up to a share `most_lost` of its dates. A long one must be of dates on which it sold in another year.
    """

    evidence: float = 8.0
    longer: float = 1.5
    least_days: int = 21
    rare: float = 0.02
    most_lost: float = 0.25

    def find(self, history: History, uppers: Tensor, closed: Tensor) -> tuple[Tensor, Tensor]:
        """The outages `[bottom, time]`, and the column `[bottom]` at which each series ended, or -1."""
        clock, device, above = history.clock, history.values.device, history.family.upper
        bottom = history.values.detach().masked_fill(closed, torch.nan)
        if not (bottom == 0).any():
            return torch.zeros_like(closed), torch.full((len(bottom),), -1, device=device)
        uppers = uppers.detach().masked_fill(above(bottom.isfinite().float()) == 0, torch.nan)
        spans = clock.steps(self.least_days, 3), clock.steps(7, 1), round(clock.year)
        values = torch.cat([uppers, bottom]).numpy(force=True)
        lost, ended = _scan(values, *spans, self.evidence, self.longer, self.rare, self.most_lost)
        n_upper, down = len(uppers), above.matrix.T
        own, outages = ended[n_upper:], lost[n_upper:]
        if lost[:n_upper].any():
            outages |= (down @ lost[:n_upper].astype(np.float32) > 0) & (values[n_upper:] == 0)
        if (ended[:n_upper] >= 0).any():
            inherited = down.multiply(ended[:n_upper] + 1).max(1).toarray()[:, 0].astype(np.int64) - 1
            own = np.where((own < 0) & np.isfinite(values[n_upper:]).any(1), inherited, own)
        return torch.from_numpy(outages).to(device), torch.from_numpy(own).to(device)


@numba.njit(cache=True, nogil=True)
def _scan(
    values: np.ndarray, least: int, short: int, year: int, evidence: float, longer: float, rare: float, most_lost: float
) -> tuple[np.ndarray, np.ndarray]:
    n_series, length = values.shape
    lost, ended = np.zeros((n_series, length), np.bool_), np.full(n_series, -1)
    starts, stops, sizes = np.empty(length, np.int64), np.empty(length, np.int64), np.empty(length, np.int64)
    for i in range(n_series):
        row, found, sales, silent, start, longest, zeros = values[i], 0, 0, 0, 0, 0, 0
        for t in range(length):
            if row[t] == 0 and sales:
                start, silent = start if silent else t, silent + 1
            elif abs(row[t]) > 0:
                if silent:
                    starts[found], stops[found], sizes[found] = start, t, silent
                    found, longest, zeros = found + 1, max(longest, silent), zeros + silent
                sales, silent = sales + 1, 0
        surprise = -np.log((zeros + 0.5) / (zeros + sales + 1))
        if silent and length - start >= least and silent > longer * longest and silent * surprise > evidence:
            ended[i] = start
        if found + 0.5 > rare * (sales + 1) or zeros > most_lost * (zeros + sales):
            continue
        for k in range(found):
            sold, quiet = 0, 0
            for t in range(starts[k], stops[k]):
                for other in (t - year, t + year):
                    if year > 0 and 0 <= other < length:
                        sold, quiet = sold + (abs(row[other]) > 0), quiet + (row[other] == 0)
            if sizes[k] <= short or (sold > sizes[k] / 2 and quiet < sizes[k] / 4):
                for t in range(starts[k], stops[k]):
                    lost[i, t] = row[t] == 0
    return lost, ended

"""Choosing and fitting the ARMA part of many short, non-seasonal ARIMA models at once."""

from itertools import product

import torch
from torch import Tensor

from htsdl.statespace.arima import arima, stationary
from htsdl.statespace.estimation import maximise_likelihood
from htsdl.statespace.inference import innovations
from htsdl.statespace.system import StateSpace

_NEAREST_ROOT = 1.01


def search_arima(values: Tensor, differences: int, most: int = 2) -> StateSpace:
    """For each row of `values` `[series, time]`, the ARIMA(p, differences, q) with the least AICc.

    Every p and q up to `most` is fitted by exact maximum likelihood, with and without a constant unless there are two
    differences. A model with a root near the unit circle is passed over. These are the rules of Hyndman and Khandakar
    (Automatic time series forecasting: the forecast package for R), with a full grid in place of their stepwise walk.

    Args:
        values: `[series, time]`.
        differences: How often each series is differenced.
        most: The largest p and q.
    """
    changes = values.diff(differences) if differences else values
    centre, count = changes.nanmean(1), changes.isfinite().sum(1)
    spread = (changes - centre[:, None]).square().nanmean(1).sqrt()
    unit = torch.where(spread > 0, spread, 1.0)
    scaled, one = changes / unit[:, None], values.new_ones(1)
    best = torch.full_like(centre, torch.inf)
    # The columns are the AR coefficients, the MA coefficients, the mean and the variance.
    chosen = values.new_zeros(len(values), 2 * most + 2)
    for p, q, constant in product(range(most + 1), range(most + 1), (False, True)[: 1 + (differences < 2)]):

        def parts(free: Tensor, p: int = p, q: int = q) -> tuple[Tensor, Tensor, Tensor]:
            return stationary(free[:, :p]), -stationary(free[:, p : p + q]), free[:, p + q :].sum(1)

        def build(free: Tensor, rows: Tensor | None = None) -> StateSpace:
            ar, ma, mean = parts(free)
            return arima(ar, ma, one, mean=mean)

        initial = torch.cat([values.new_zeros(len(values), p + q), (centre / unit)[:, None][:, : int(constant)]], 1)
        free = maximise_likelihood(build, initial, scaled, concentrated=True, steps=40, tolerance=1e-3).parameters
        run, (ar, ma, mean), size = innovations(build(free), scaled), parts(free), p + q + constant + 1
        aicc = 2 * size * count / (count - size - 1).clamp(min=1e-9) - 2 * run.log_likelihood(concentrated=True)
        better = (aicc < best) & _clear_of_unit_circle(ar) & _clear_of_unit_circle(-ma)
        padded = [torch.nn.functional.pad(each, (0, most - each.shape[1])) for each in (ar, ma)]
        row = torch.cat([*padded, torch.stack([mean * unit, run.scale() * unit**2], 1)], 1)
        best[better], chosen[better] = aicc[better], row[better]
    return arima(chosen[:, :most], chosen[:, most:-2], chosen[:, -1], differences=differences, mean=chosen[:, -2])


def _clear_of_unit_circle(ar: Tensor) -> Tensor:
    """Whether the polynomial is still stationary once its roots are drawn in, by Levinson's recursion run backward."""
    ar = ar * _NEAREST_ROOT ** torch.arange(1, ar.shape[1] + 1).to(ar)
    clear = ar.new_ones(len(ar), dtype=torch.bool)
    while ar.shape[1]:
        partial, rest = ar[:, -1:], ar[:, :-1]
        clear &= partial[:, 0].abs() < 1
        ar = (rest + partial * rest.flip(1)) / (1 - partial**2)
    return clear

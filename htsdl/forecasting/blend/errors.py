"""How large a series' errors are expected to be, as far as each origin could tell."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.forecasting.blend.kernels import rows as kernel
from htsdl.forecasting.blend.priors import Priors
from htsdl.forecasting.moving_averages import decayed_mean
from htsdl.runtime.kernels import compiled


@dataclass(frozen=True)
class Errors:
    """An error grows with the date's season and effects, to the `power`.

    Apart from that, the variance is the mean square of the one-step errors of about `memory` horizons, with a share
    `long_run` of the whole history's. A series with fewer than `young` errors borrows its group's, or is taken to be
    off by `unknown` of its size.
    """

    power: float = 0.75
    memory: float = 3.0
    long_run: float = 0.15
    young: float = 8.0
    unknown: float = 0.5

    def deviation(
        self, errors: Tensor, scale: Tensor, origins: Tensor, horizon: int, cutoff: int, priors: Priors | None
    ) -> Tensor:
        """`[origin, series, step]`: the deviation of a one-step error on each date ahead.

        `errors` `[series, time]` are of series of the order of one, and NaN where there are none. `scale`
        `[series, time + step]` is each date's season times its effects.
        """
        scale = scale.clamp(min=0.05).log().mul_(self.power).exp_()
        rate, columns = 1 / (self.memory * max(horizon, 8)), pad(origins, (0, 1), value=cutoff) - 1
        recent, total, count = (kernel.squares if compiled(errors, scale) else _squares)(errors, scale, rate, columns)
        overall = total / count.clamp(min=1)
        variance = torch.lerp(recent, overall, self.long_run)[:, :-1]
        borrowed = torch.full_like(variance[:, :1], self.unknown**2)
        if priors:
            known, own = (count[:, -1] / self.young).clamp(max=1), overall[:, -1].clamp(max=4)
            sums = torch.stack([own * known, known], 1)
            own, known = priors.per_observation("errors", sums, torch.ones_like(known)).split(1, 1)
            borrowed = torch.lerp(borrowed, 1.5 * own / known.clamp(min=1e-9), (4 * known).clamp(max=1))
        variance = torch.lerp(variance, borrowed, (1 - count[:, :-1] / self.young).clamp(min=0) ** 2)
        ahead = scale[:, origins[:, None] + torch.arange(horizon, device=origins.device)]
        return ((variance + 1e-300).sqrt()[..., None] * ahead).movedim(0, 1)


def _squares(errors: Tensor, scale: Tensor, rate: float, columns: Tensor) -> tuple[Tensor, ...]:
    """`[series, column]`: the decayed mean of the squared errors up to each of `columns`, their sum and count."""
    counted = errors.isfinite().to(errors.dtype)
    squares = (errors.nan_to_num(0.0) / scale[:, : errors.shape[1]]).square()
    return tuple(
        each[:, columns] for each in (decayed_mean(squares, counted, rate), squares.cumsum(1), counted.cumsum(1))
    )

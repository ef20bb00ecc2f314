"""What a daily series did on the same day of earlier months. Months differ in length, so no lag or wave says that."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from htsdl.data.calendar import Calendar
from htsdl.forecasting.neural.settings import Inputs

_MONTH = 28


class MonthDays:
    """How far each day of the month lay above the four weeks up to it, on average over earlier months.

    Beside that profile comes the peak: the lesser of the latest two months' excess, as far as the profile bears it out.
    A month's last day is a day of its own. Windows may reach `before` the first date and `after` the last.
    """

    def __init__(self, values: Tensor, calendar: Calendar, before: int, after: int, inputs: Inputs) -> None:
        length, dates = values.shape[1], calendar.dates(0, values.shape[1] + after)
        sums, counts = (pad(each.cumsum(1), (_MONTH, 0)) for each in (values.nan_to_num(0.0), values.isfinite()))
        count = counts[:, _MONTH:] - counts[:, :length]
        excess = values.nan_to_num(0.0) - (sums[:, _MONTH:] - sums[:, :length]) / count.clamp(min=1)
        weight = pad((values.isfinite() & (count > _MONTH // 2)).to(values), (0, after))
        excess = pad(excess, (0, after)) * weight
        day, previous = np.where(dates.is_month_end, 0, dates.day), np.full(len(dates), -1)
        self.table, self.before = values.new_zeros(2, len(values), before + len(dates)), before
        for each in np.unique(day):
            columns = np.flatnonzero(day == each)
            previous[columns[1:]] = columns[:-1]
            order = torch.arange(len(columns)).to(values)
            earlier = (inputs.profile_decay ** (order - order[:, None] - 1).clamp(min=0)).triu(1)
            profile = excess[:, columns] @ earlier / (weight[:, columns] @ earlier + inputs.profile_prior)
            lagged = pad(excess[:, columns], (2, 0))
            peak = torch.minimum(lagged[:, :-2], lagged[:, 1:-1]).minimum(2 * profile)
            self.table[:, :, before + columns] = torch.stack([profile, peak])
        self.previous = torch.from_numpy(previous).to(values.device)

    def __call__(self, rows: Tensor, origins: Tensor, offsets: Tensor) -> Tensor:
        """`[2, window, offset]`: the profile and the peak, from the dates before each window's origin alone."""
        columns = origins + offsets
        for _ in range(int(offsets.max()) // _MONTH):
            previous = self.previous[columns.clamp(min=0)]
            columns = torch.where(previous >= origins, previous, columns)
        return self.table[:, rows, self.before + columns]

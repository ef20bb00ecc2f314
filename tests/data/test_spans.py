from dataclasses import replace

import pandas as pd
import pytest
import torch

from htsdl.data.calendar import Calendar
from htsdl.data.panel import Covariate, Panel
from htsdl.data.spans import at_span, span_calendar
from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.hierarchy.temporal import TemporalHierarchies, spans_of

DAYS = Calendar("2024-01-01", "D", 7, (7, 365.25))


def test_blocks_end_at_the_origin_and_holes_are_estimated():
    bottom = torch.stack([torch.arange(11.0), torch.full((11,), 2.0)])
    bottom[1, [0, 1, 2, 5, 8, 9]] = torch.nan
    panel = Panel.from_bottom(Hierarchy.from_child_counts([2]), DAYS, bottom)
    driver = torch.arange(15.0).expand(2, -1)
    summed = at_span(replace(panel, covariates={rule: Covariate(driver, rule) for rule in ("mean", "sum", "max")}), 3)
    torch.testing.assert_close(
        summed.bottom.float(), torch.tensor([[9, 18, 27], [torch.nan, 6, torch.nan]]), equal_nan=True
    )
    assert summed.start.tolist() == [0, 1]
    assert list(summed.dates) == list(pd.to_datetime(["2024-01-03", "2024-01-06", "2024-01-09"]))
    assert [each.values[0, -1] for each in summed.covariates.values()] == [12, 36, 13]


@pytest.mark.parametrize(
    ("calendar", "span", "season"),
    [
        (Calendar("2024-03-30", "30min", 48, (48, 336, 17532), "Europe/London"), 2, 24),
        (Calendar("2024-03-30", "30min", 48, (48, 336, 17532), "Europe/London"), 48, 7),
        (Calendar("2024-01-07", "W-SUN", 52, (52.18,)), 4, 13),
        (Calendar("2024-01-07", "W-SUN", 52, (52.18,)), 52, 1),
        (Calendar("2024-02-01", "MS", 12, (12,)), 3, 4),
        (Calendar("2024-01-03", "B", 5, (5, 260.89)), 5, 52),
        (DAYS, 2, 7),
        (Calendar(3, 2), 4, 1),
    ],
)
def test_each_span_has_its_own_dates_and_season(calendar, span, season):
    found = span_calendar(calendar, span)
    assert found.season == season
    assert found.dates(0, 5).equals(calendar.dates(0, 5 * span)[::span])


def test_many_temporal_hierarchies_sum_as_one_does():
    hierarchies, steps = TemporalHierarchies(spans_of(12), pd.Index(["b", "a"]).to_numpy()), torch.rand(2, 36).double()
    joined, hierarchy = hierarchies.sums(steps), hierarchies.hierarchy
    torch.testing.assert_close(hierarchy.aggregate(joined[hierarchy.n_upper :]), joined)
    torch.testing.assert_close(joined[hierarchy.owner == 1], Hierarchy.temporal(12).aggregate(steps[1].view(3, 12).T))
    assert torch.equal(hierarchies.split(joined)[1], steps)


def test_spans():
    assert sum(48 // span for span in spans_of(48)) == 124
    assert spans_of([7]) == spans_of([1, 7]) == (7, 1)
    with pytest.raises(HtsdlError, match=r"5 does not divide the period 12.*\[1, 2, 3, 4, 6, 12\].*60"):
        spans_of([1, 5, 12])
    for wrong in (0, True, 2.5, "week", [], [1, -7]):
        with pytest.raises(HtsdlError, match="temporal must be"):
            spans_of(wrong)

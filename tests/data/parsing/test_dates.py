import numpy as np
import pandas as pd
import pytest

from htsdl import HtsdlError, read

DAYS = pd.date_range("2023-12-20", periods=30)
MONTHS = pd.date_range("2022-07-01", periods=20, freq="MS")
QUARTERS = pd.date_range("2019-04-01", periods=9, freq="QS")
MONDAYS = pd.date_range("2020-11-02", periods=20, freq="W-MON")
HOURS = pd.date_range("2024-01-12", periods=50, freq="h")
YEARS = pd.date_range("1990", periods=12, freq="YS")


def panel_of(times, **options):
    return read(pd.DataFrame({"ds": times, "y": np.arange(len(times)) + 1.0}), [], **options)


def patterns(dates, *spellings):
    return [pytest.param(dates, dates.strftime(each), id=f"{dates.freqstr} {each}") for each in spellings]


@pytest.mark.parametrize(
    ("dates", "written"),
    [
        *patterns(DAYS, "%F", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y%m%d"),
        *patterns(DAYS, "%d-%b-%y", "%b %d, %Y", "%A, %d %B %Y", "%d%b%Y", "%Y年%m月%d日", "%FT00:00:00Z", "%G-W%V-%u"),
        *patterns(DAYS, "%m/%d/%Y 12:00:00 AM", "%F 00:00:00.0000000", "%F 23:59:59"),
        *patterns(MONTHS, "%Y-%m", "%Y%m", "%m/%Y", "%m.%Y", "%b-%y", "%B %Y", "%Y %b", "%YM%m", "%Y.%m"),
        *patterns(MONTHS, "%d/%m/%Y", "%m/%d/%Y", "%Y-%m-15"),
        *patterns(MONDAYS, "%G-W%V", "%GW%V", "%G%V", "W%V %G"),
        *patterns(HOURS, "%F %T", "%FT%H:%M", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%Y%m%d%H", "%Y%m%dT%H%M%S"),
        *patterns(YEARS, "%Y", "%d.%m.%Y", "%d/%m/%Y"),
        (QUARTERS, [f"{date.year}Q{date.quarter}" for date in QUARTERS]),
        (QUARTERS, [f"Q{date.quarter} {date.year}" for date in QUARTERS]),
        (QUARTERS, [f"{date.quarter}Q{date.year % 100}" for date in QUARTERS]),
        (QUARTERS, QUARTERS.to_period()),
        (MONTHS, MONTHS.year + (MONTHS.month - 1) / 12),
        (MONTHS, MONTHS.year * 100 + MONTHS.month),
        (MONTHS[5:9], ["Dez. 2022", "janvier 2023", "févr. 2023", "März 2023"]),
        (YEARS, YEARS.year),
        (DAYS, (DAYS - pd.Timestamp("1899-12-30")).days),
        (HOURS, (HOURS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")),
        (HOURS, HOURS.asi8 // 10**6),
        (DAYS, [f"{date:%d/%m/%Y}" if date.day > 12 else f"{date:%F}" for date in DAYS]),
    ],
)
def test_spellings(dates, written, assert_same):
    assert_same(panel_of(written), panel_of(dates))


def test_two_digit_years_run_across_the_century():
    dates = pd.date_range("1955", "2020", freq="MS")
    assert list(panel_of(dates.strftime("%b-%y")).dates) == list(dates)


@pytest.mark.parametrize("parts", [["year", "month"], ["year", "quarter"]])
def test_year_and_period_in_two_columns(parts):
    dates = MONTHS if "month" in parts else QUARTERS
    frame = pd.DataFrame({part.title(): getattr(dates, part) for part in parts}).assign(units=1.5)
    assert list(read(frame).dates) == list(dates)


def test_open_order_is_asked_for():
    written = [f"01/{month:02}/2024" for month in range(1, 13)]
    with pytest.raises(HtsdlError, match="2024-02-01 or 2024-01-02.*date_format=dayfirst"):
        panel_of(written)
    assert panel_of(written, date_format="dayfirst").calendar.freq == "MS"
    assert panel_of(written, date_format="monthfirst").calendar.freq == "D"
    assert panel_of(written, date_format="%d/%m/%Y").calendar.freq == "MS"


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "'01/15/2024'.*row 2.*dayfirst"),
        (pd.date_range("2024-01-10", periods=60).strftime("%b-%d"), "no year"),
        ([202401, 202402, 202413], "row 2"),
        ([0.5, 1.5, 2.5], "whole number"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "no UTC offset"),
    ],
)
def test_refusals(written, message):
    with pytest.raises(HtsdlError, match=message):
        panel_of(written)


@pytest.mark.parametrize(
    ("freq", "season", "cycles"),
    [
        ("15min", 96, (96, 672, 35064)),
        ("30min", 48, (48, 336, 17532)),
        ("h", 24, (24, 168, 8766)),
        ("12h", 2, (2, 14, 730.5)),
        ("D", 7, (7, 365.25)),
        ("B", 5, (5, 260.89)),
        ("W-WED", 52, (52.18,)),
        ("2W-SUN", 26, (26.09,)),
        ("4W-SAT", 13, (13.04,)),
        ("SMS-15", 24, (24,)),
        ("MS", 12, (12,)),
        ("ME", 12, (12,)),
        ("QS-FEB", 4, (4,)),
        ("QE-DEC", 4, (4,)),
        ("6MS", 2, (2,)),
        ("YS-JUL", 1, ()),
        ("YE-DEC", 1, ()),
    ],
)
def test_frequency_is_found_through_gaps(freq, season, cycles):
    dates = pd.date_range("1981-01-01", periods=40, freq=freq)
    panel = panel_of(dates[:30].delete([3, 4, 11]))
    assert (panel.calendar.freq, panel.calendar.season, panel.calendar.cycles) == (freq, season, cycles)
    assert list(panel.calendar.dates(0, 40)) == list(dates)
    assert panel.bottom[0, [3, 4, 11]].tolist() == [0, 0, 0]
    assert panel.calendar.shifted(7).columns(dates[[39, 0, 7]]).tolist() == [32, -7, 0]


@pytest.mark.parametrize(("given", "freq"), [("BME", "ME"), ("BMS", "MS"), ("BQE", "QE-DEC")])
def test_working_days_stand_for_their_month(given, freq):
    panel = panel_of(pd.date_range("2021", periods=30, freq=given))
    assert (panel.calendar.freq, panel.bottom[0].tolist()) == (freq, list(range(1, 31)))


def test_integer_steps():
    panel = panel_of([10, 15, 25, 30], season=2)
    assert (panel.calendar.dates(3, 3).tolist(), panel.bottom[0].tolist()) == ([25, 30, 35], [1, 2, 0, 3, 4])
    assert panel.calendar.column(0) == -2
    assert panel_of(["d_1", "d_2", "d_10", *(f"d_{k}" for k in range(3, 10))]).bottom[0, -1] == 3
    assert panel_of(range(1900, 1950), date_format="steps").dates[0] == 1900
    assert panel_of(range(7), freq=3).bottom[0].tolist() == [6, 15]


def test_a_date_off_the_calendar():
    with pytest.raises(HtsdlError, match="2022-07-02 is not on the calendar"):
        panel_of(MONTHS).calendar.column("2022-07-02")


@pytest.mark.parametrize(("times", "asked"), [(MONTHS, ["2022-08-01", "soon"]), (range(9), [2, 2.5])])
def test_the_date_that_cannot_be_placed_is_the_one_named(times, asked):
    with pytest.raises(HtsdlError, match=f"Cannot place '?{asked[1]}'? on"):
        panel_of(times).calendar.columns(asked)


def test_a_week_out_of_step_is_not_taken_for_daily_data():
    dates = MONDAYS.delete(8).insert(8, MONDAYS[8] - pd.Timedelta("1D"))
    with pytest.raises(HtsdlError, match="2020-12-27 on row 8.*data.freq"):
        panel_of(dates)
    assert panel_of(dates, freq="W-MON").bottom[0].tolist() == list(range(1, 21))


@pytest.mark.parametrize(("step", "freq"), [(pd.DateOffset(weeks=1), "W"), (pd.DateOffset(months=1), "M")])
def test_series_that_keep_to_different_days(step, freq):
    rows = [(day, pd.Timestamp(2024, 1, day) + k * step, 1.0) for day in range(1, 8) for k in range(8)]
    frame = pd.DataFrame(rows, columns=["key", "ds", "y"])
    with pytest.raises(HtsdlError, match=f"data.freq={freq}"):
        read(frame, "key")
    assert read(frame, "key", freq=freq).values[0].tolist() == [7] * 8


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
def test_clock_changes(start, assert_same):
    hours = pd.date_range(start, periods=119 if "-03-" in start else 121, freq="h", tz="Europe/Berlin")
    zoned = panel_of(hours)
    assert list(zoned.dates) == list(hours)
    assert zoned.bottom[0].tolist() == list(range(1, len(hours) + 1))
    assert_same(panel_of(hours.astype(str)), zoned)
    assert_same(panel_of(hours.tz_localize(None), timezone="Europe/Berlin"), zoned)
    by_day = pd.Series(np.arange(len(hours)) + 1.0, hours).resample("D").sum()
    assert list(panel_of(hours, freq="D").dates) == list(by_day.index)
    for times, zone in ((hours, None), (hours.astype(str), None), (hours.tz_convert("UTC"), "Europe/Berlin")):
        assert panel_of(times, freq="D", timezone=zone).bottom[0].tolist() == by_day.tolist()


def test_a_repeated_hour_points_to_the_time_zone():
    with pytest.raises(HtsdlError, match="clocks went back.*data.timezone"):
        panel_of(pd.date_range("2024-10-26", periods=48, freq="h", tz="Europe/Berlin").tz_localize(None))


def test_local_midnights():
    days = pd.date_range("2024-03-20", periods=20, tz="Europe/Berlin")
    assert list(panel_of(days).calendar.dates(0, 20)) == list(days)
    assert list(panel_of(days.astype(str)).dates) == list(days.tz_localize(None))
    with pytest.raises(HtsdlError, match="data.timezone"):
        panel_of(days.tz_convert("UTC"))
    assert list(panel_of(days.tz_convert("UTC"), timezone="Europe/Berlin").dates) == list(days)


def test_a_fixed_offset_is_kept():
    assert str(panel_of(HOURS.strftime("%FT%T+05:30")).dates[1]) == "2024-01-12 01:00:00+05:30"


@pytest.mark.parametrize(
    ("fine", "freq", "rule", "dropped"),
    [
        (pd.date_range("2024-01-10", "2024-05-20"), "M", "MS", (1, 1)),
        (pd.date_range("2024-01-01", "2024-04-30"), "ME", "ME", (0, 0)),
        (pd.date_range("2024-01-01", "2024-02-27"), "weekly", "W-SUN", (0, 1)),
        (pd.date_range("2024-01-01", "2024-02-23", freq="B"), "W", "W-SUN", (0, 0)),
        (pd.date_range("2022-05-01", "2024-12-01", freq="MS"), "Q", "QS", (1, 0)),
        (pd.date_range("2022-01-31", "2024-11-30", freq="ME"), "Y", "YS", (0, 1)),
        (pd.date_range("2024-01-01 00:30", periods=20, freq="30min"), "H", "h", (1, 1)),
        (HOURS[:48][(HOURS[:48].hour >= 9) & (HOURS[:48].hour < 18)], "D", "D", (0, 0)),
    ],
)
def test_finer_rows_are_summed_and_incomplete_periods_dropped(fine, freq, rule, dropped):
    expected = pd.Series(np.arange(len(fine)) + 1.0, fine).resample(rule).sum()
    expected = expected.iloc[dropped[0] : len(expected) - dropped[1]]
    panel = panel_of(fine, freq=freq)
    assert (list(panel.dates), panel.bottom[0].tolist()) == (list(expected.index), expected.tolist())
    assert sum("incomplete" in note for note in panel.notes) == sum(dropped)


def test_transactions_need_a_frequency():
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.random.default_rng(0).permutation(864_000)[:200], "s")
    with pytest.raises(HtsdlError, match="data.freq"):
        panel_of(times)
    assert panel_of(times, freq="D").bottom[0].tolist() == pd.Series(range(1, 201), times).resample("D").sum().tolist()


def test_a_period_that_lacks_a_finer_row():
    days = pd.date_range("2024-01-01", periods=21).delete(9)
    assert panel_of(days, freq="W").bottom.isfinite().all()
    assert panel_of(days, freq="W", gaps="missing").bottom[0].isnan().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("end", "last"), [("2024-01", "2024-01-18"), (2023, "2023-12-31"), ("2024-01-03", "2024-01-03")]
)
def test_end(end, last):
    assert panel_of(DAYS, end=end).dates[-1] == pd.Timestamp(last)

"""Record small models of the current format, each with the forecast that every later htsdl must get from it.

Run `python tests/pipeline/models/record.py` when `FORMAT` rises. A folder that exists is never rewritten.
"""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import htsdl

QUANTILES = [0.1, 0.9]
EASTERS = ["2020-04-12", "2021-04-04", "2022-04-17", "2023-04-09"]


def table(freq, length, count, shape, ahead=0):
    """Counts around `shape(dates, item)` in three stores. Items start on different dates, and one has holes."""
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-06", periods=length + ahead, freq=freq)
    rows = []
    for k in range(count):
        frame = pd.DataFrame({"store": f"s{k % 3}", "item": f"i{k}", "ds": dates})
        mean = (1 + k % 4) * np.asarray(shape(dates, k), float)
        if ahead:
            frame["promo"] = (rng.random(len(dates)) < 0.1) * 1.0
            frame["price"] = rng.choice([2.0, 2.0, 1.5], len(dates))
            mean = mean * (1 + frame.promo) * (frame.price / 2) ** -1.5
        frame["y"] = rng.poisson(mean).astype(float)
        frame.loc[length:, "y"] = np.nan
        if k == 1:
            frame.loc[length // 2 : length // 2 + 1, "y"] = np.nan
        rows.append(frame[k % 3 :])
    return pd.concat(rows)


def days(dates, k):
    year = 1 + 0.3 * np.sin(dates.dayofyear / 58.1 + k % 2)
    return 20 * year * (1 + 0.4 * (dates.dayofweek == 5)) * (1 + (dates.day == 15)) * (1 + (dates.dayofyear == 60))


def weeks(dates, k):
    return 30 + 10 * np.sin(dates.dayofyear / 58.1 + k % 2)


def hours(dates, k):
    return (10 + 6 * np.sin(dates.hour / 3.82 + k % 2)) * (1 - 0.5 * (dates.dayofweek > 4))


def months(dates, k):
    return 20 + 8 * np.sin(dates.month * np.pi / 6) if k % 2 else 10 + np.arange(len(dates)) / 2


def eventful():
    """Days with holidays, closures, a named event, the weather, a lockdown, a typo, a shift and an ending."""
    rows = table("D", 1110, 6, days, 14).reset_index(drop=True)
    day, item = rows.ds.dt, rows["item"]
    rows["event"] = np.where(day.dayofyear % 23 == 0, "fair", "none")
    rows["heat"] = (10 * np.sin(day.dayofyear / 3.1)).round()
    easter = sum((rows.ds - pd.Timestamp(each)).dt.days.between(-12, -1) for each in EASTERS)
    factors = [
        1 + 0.5 * (rows.event == "fair") + 0.02 * rows.heat.abs() + 0.5 * easter,
        (day.dayofweek < 6) | (rows.store != "s0"),
        1 - 0.6 * rows.ds.between("2022-04-20", "2022-06-10"),
        1 + 60 * ((item == "i2") & (rows.ds == "2022-04-05")),
        1 + ((item == "i4") & (rows.ds > "2022-11-15")),
        (item != "i5") | (rows.ds < "2022-10-01"),
    ]
    rows["y"] = (rows.y / (1 + rows.promo) * np.prod(factors, 0)).round()
    return read(rows, covariates=["price", "event", "heat"], holidays="DE")


def interacting():
    """Promotions that work only at a low price, which the default cannot express."""
    rows = table("W-MON", 150, 12, weeks, 2).reset_index(drop=True)
    rows["y"] *= 1 + 2 * rows.promo * (rows.price < 2)
    return read(rows, covariates=["promo", "price"])


def read(rows, structure="store/item", **options):
    return htsdl.read(rows, structure, "ds", "y", **options)


def cases():
    """Each case's fitted model, and the rows to predict from if they are not the fitted ones."""
    monthly, brief = table("MS", 48, 18, months), {"name": "auto", "max_steps": 8}
    earlier = monthly[(monthly.ds < "2023-08") & (monthly["item"] != "i17")]
    small = {"hidden_size": 6, "context": 6}
    deepar = {"name": "deepar", **small}
    lstnet = {"name": "lstnet", **small}
    end_to_end = {"name": "crps", "steps": 3, "hidden_size": 4}
    plans = {
        "daily": ({"horizon": 14}, read(table("D", 780, 9, days, 14), covariates=["promo", "price"])),
        "weekly": ({"horizon": 6}, read(table("W-MON", 130, 12, weeks))),
        "hourly": ({"horizon": 12}, read(table("h", 600, 9, hours))),
        "per": ({"horizon": 3}, read(monthly, "item", per="store")),
        "unclustered": ({"horizon": 3, "clusterer": "none"}, read(monthly)),
        "ets_mix": ({"horizon": 3, "forecaster": "ets", "adapter": "mix", "reconciler": "mint_shrink"}, read(monthly)),
        "temporal": ({"horizon": 4, "temporal": 4}, read(table("QS", 32, 12, months))),
        "deepar": ({"horizon": 3, "forecaster": deepar, "trainer": brief}, read(monthly)),
        "end_to_end": ({"horizon": 3, "forecaster": lstnet, "trainer": brief, "end_to_end": end_to_end}, read(monthly)),
        "kalman": ({"horizon": 3, "forecaster": "dlm", "reconciler": "kalman"}, read(monthly)),
        "eventful": ({"horizon": 14}, eventful()),
        "best": ({"horizon": 2, "forecaster": {"name": "boosted", "hidden_size": 4, "steps": 300}}, interacting()),
        "newer": ({"horizon": 3}, read(earlier)),
    }
    for name, (options, panel) in plans.items():
        yield name, htsdl.Pipeline(**options).fit(panel), monthly if name == "newer" else None


def forecast(folder):
    """The table that the model in `folder` gives, from the newer rows that lie beside it if there are any."""
    newer = folder / "newer.csv"
    table = htsdl.load(folder).predict(read(newer) if newer.exists() else None).to_frame(QUANTILES)
    return table[["unique_id", "ds", "mean", *(f"q{level}" for level in QUANTILES)]]


def main():
    for name, model, newer in cases():
        with TemporaryDirectory() as scratch:
            model.save(scratch)
            version = json.loads(Path(scratch, "model.json").read_text())["format"]
        folder = Path(__file__).with_name(f"format-{version}-{name}")
        if not folder.exists():
            model.save(folder)
            if newer is not None:
                newer.to_csv(folder / "newer.csv", index=False)
            forecast(folder).to_csv(folder / "expected.csv", index=False, float_format="%.9g")


if __name__ == "__main__":
    main()

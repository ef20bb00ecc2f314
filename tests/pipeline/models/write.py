"""Write the saved model of the current format, and the forecast that every later htsdl must get from it.

Run `python tests/pipeline/models/write.py` once when `store.FORMAT` rises. Older formats' folders are never rewritten.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import htsdl
from htsdl.pipeline.store import FORMAT


def main():
    rng, dates = np.random.default_rng(0), pd.date_range("2020-01-01", periods=40, freq="MS")
    time = np.arange(len(dates))
    shapes = [20 + 8 * np.sin(time * np.pi / 6), 10 + time / 2]
    rows = [
        pd.DataFrame({"store": f"s{k % 4}", "item": f"i{k}", "ds": dates, "y": rng.poisson(shapes[k % 2])})[k % 3 :]
        for k in range(32)
    ]
    folder = Path(__file__).with_name(f"format-{FORMAT}")
    model = htsdl.Pipeline(horizon=3).fit(htsdl.read(pd.concat(rows), "store/item", "ds", "y"))
    model.save(folder)
    table = model.predict().to_frame([0.1, 0.9])
    table[["unique_id", "ds", "mean", "q0.1", "q0.9"]].to_csv(folder / "expected.csv", index=False, float_format="%.9g")


if __name__ == "__main__":
    main()

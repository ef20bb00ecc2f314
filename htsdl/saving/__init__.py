"""Models on disk.

- `model.json`: The format number, the version that wrote it, and each stage's options.
- `arrays-HASH.npz`: What was learned, and the history that it was fitted on, as plain arrays.
- `reading.json`: The `data` keys with which `htsdl forecast` read that history.

Both main files carry a checksum. A damaged model, or one from a newer format, raises `HtsdlError` and says which it is.
Saving over a model leaves a whole one at every moment.

Format 1 holds options, what was learned and the history. `saving/format1/` keeps frozen copies of the stages that have
since changed, and the numbers that were then constants; such a model takes today's stages once it is fitted again.
Format 2 also holds the tuned numbers that its forecast uses, and a missing or unknown field is an error, never a
default.

Some things stay in the code: formulas, the networks' layers, rounding tolerances, and the clipping and step sizes of
the smoothing recursion. ARIMA, TBATS and statsforecast's models estimate a series that they have not seen with the
version that is installed.

What a maintainer does to change each of these:

- A default: Change it. If format 1 did not hold it, it must be in `htsdl/saving/format1/implied.py`.
- Move or rename a class: Change its path in the registry, keep its key, and add the old module to `htsdl/moved.py`.
- Add, rename, remove or redefine a field: Raise `FORMAT` and add to `MIGRATIONS` in `htsdl/saving/store.py`; run
    `tests/pipeline/models/record.py`.
- A formula that `predict` uses: Add a field that chooses it, and migrate older models to the old one.
"""

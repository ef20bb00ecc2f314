"""Counting each series once: totals, sums and keys that are spelled twice.

A row whose key is empty or says `Total`, `All` or `North Total` is compared with the sum of the rows below it. If
they agree within 1% on four dates in five, it is left out and reported. If a `Total` or an empty key does not agree,
reading stops. Totals without a date, as at the foot of a report, are left out.

A series under any other name is left out, with a warning, if it equals the sum of others up to rounding and chance
cannot explain that. Zeros, copies and series that only share a shape are no evidence. The parts are sought, on up to
512 dates, among its neighbours in the file, the series that share its keys, and any subset of a key's values, or of the
series of the first 20 hierarchies, where those are 400 or fewer. Sums of scattered series that cover under a fifth of
them stay, with a warning. A subtotal of one series stays, unless a neighbouring total above it tells it from a copy.

- `auto`: As above.
- `drop`: Leaves out `Total` rows and empty keys whatever their values.
- `keep`: Takes every row as a series; empty keys become `(blank)`.
- `[World, EU]`: Also leaves out these keys.

Keys stay text: `007` is not `7`, and `NA` is not missing. Spaces round a key are trimmed. Composed, decomposed and
full-width letters are the same. Series whose keys differ only in case, spaces or a final stop are joined unless they
share a date, and reported either way. A name that repeats under several parents is several nodes.
"""

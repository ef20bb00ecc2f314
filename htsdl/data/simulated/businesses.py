"""Simulated expense ledgers of small businesses, in the shape of the private data of Han, Ren, Hu, Ghosh and Ho,
"Efficient Forecasting of Large Scale Hierarchical Time Series via Multilevel Clustering".

The paper gives only the levels and the counts: 18,568 hierarchies with 222,989 bottom series. The rest is made up
to resemble bookkeeping data, most of whose variation belongs to one account and is shared with no other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from htsdl.errors import HtsdlError
from htsdl.options import check_count

STRUCTURE = "purpose/account/subaccount"
PER = "business"

# For each kind of business: its share, its season's depth, its peak month, and the depth of a second yearly peak.
_KINDS = {
    "construction": (0.16, 0.30, 7, 0.05),
    "consulting": (0.24, 0.05, 10, 0.08),
    "farming": (0.05, 0.35, 5, 0.30),
    "health": (0.10, 0.03, 2, 0.03),
    "landscaping": (0.08, 0.65, 6, 0.15),
    "restaurant": (0.11, 0.12, 7, 0.10),
    "retail": (0.15, 0.25, 11, 0.20),
    "tax practice": (0.04, 0.45, 3, 0.25),
    "transport": (0.07, 0.08, 9, 0.04),
}
# For each tax purpose: its weight among accounts, its usual monthly amount, how far it follows the business's
# activity, its noise, the chance that a month has a payment, and the chance that it is billed by quarter or year.
_PURPOSES = {
    "advertising": (7, 250, 0.8, 0.70, 0.65, 0.05),
    "bank fees": (6, 40, 0.4, 0.35, 0.95, 0.00),
    "contract labour": (6, 1800, 1.2, 0.60, 0.70, 0.00),
    "cost of goods": (9, 4000, 1.1, 0.35, 0.95, 0.00),
    "insurance": (7, 350, 0.0, 0.05, 0.97, 0.45),
    "interest": (3, 150, 0.0, 0.10, 0.97, 0.10),
    "legal and professional": (6, 400, 0.2, 0.80, 0.40, 0.20),
    "meals": (6, 120, 0.6, 0.60, 0.80, 0.00),
    "office": (10, 150, 0.5, 0.70, 0.85, 0.05),
    "rent": (5, 1500, 0.0, 0.01, 0.99, 0.05),
    "repairs": (6, 300, 0.6, 1.00, 0.40, 0.00),
    "taxes and licences": (6, 500, 0.5, 0.30, 0.85, 0.60),
    "travel": (5, 450, 0.7, 0.90, 0.40, 0.00),
    "utilities": (8, 220, 0.2, 0.18, 0.96, 0.10),
    "vehicles": (6, 350, 0.8, 0.45, 0.90, 0.00),
    "wages": (6, 6000, 0.7, 0.12, 0.99, 0.00),
}
_SERIES_PER_BUSINESS = 222_989 / 18_568
_BATCH = 16_384


@dataclass(frozen=True)
class _Businesses:
    """`activity` `[business, time]` is the log of how busy each is, and `start` its first month."""

    kind: np.ndarray
    size: np.ndarray
    start: np.ndarray
    activity: np.ndarray


def simulate_businesses(
    n_businesses: int = 18_568, seed: int = 0, *, min_months: int = 24, max_months: int = 120
) -> pd.DataFrame:
    """A long table of `business`, `kind`, `purpose`, `account`, `subaccount`, `ds` and `y`, up to December 2024.

    Read it with `structure="purpose/account/subaccount"` and `per="business"`; `kind` describes the business. As in a
    ledger, a month without a payment has no row, and a refund is negative. Accounts open late, close, jump in level and
    have one-off spikes.

    Args:
        n_businesses: The number of hierarchies, each of about twelve bottom series.
        seed: Seeds every random choice.
        min_months: The shortest history.
        max_months: The longest.
    """
    for name, value in (("n_businesses", n_businesses), ("min_months", min_months), ("max_months", max_months)):
        check_count(name, value, 1)
    if min_months > max_months:
        raise HtsdlError(f"min_months is {min_months}, above max_months of {max_months}. Swap them.")
    rng = np.random.default_rng(seed)
    businesses = _businesses(rng, n_businesses, min_months, max_months)
    owner, purpose, account, subaccount = _accounts(rng, n_businesses)
    is_main = np.diff(owner, prepend=-1) > 0
    series, month, amount = [], [], []
    for first in range(0, len(owner), _BATCH):
        batch = slice(first, first + _BATCH)
        amounts = _amounts(rng, businesses, owner[batch], purpose[batch], is_main[batch])
        row, column = np.nonzero(amounts)
        series.append((row + first).astype(np.int32))
        month.append(column.astype(np.int16))
        amount.append(amounts[row, column])
    rows = np.concatenate(series)

    def labels(codes: np.ndarray, names: list[str]) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, names)[rows]

    digits = len(str(n_businesses))
    columns = {
        PER: labels(owner, [f"b{k + 1:0{digits}}" for k in range(n_businesses)]),
        "kind": labels(businesses.kind[owner], list(_KINDS)),
        "purpose": labels(purpose, list(_PURPOSES)),
        "account": labels(account, [f"account {k + 1:02}" for k in range(account.max() + 1)]),
        "subaccount": labels(subaccount, [f"sub {k + 1:02}" for k in range(subaccount.max() + 1)]),
        "ds": pd.date_range(end="2024-12-01", periods=max_months, freq="MS").to_numpy()[np.concatenate(month)],
        "y": np.concatenate(amount),
    }
    return pd.DataFrame(columns, copy=False)


def _businesses(rng: np.random.Generator, count: int, min_months: int, length: int) -> _Businesses:
    share, depth, peak, second = np.array(list(_KINDS.values())).T
    kind = rng.choice(len(share), count, p=share)
    time = np.arange(length) - length
    angle = 2 * np.pi / 12 * (time + 1 - (peak[kind] + rng.normal(0, 0.7, count))[:, None])
    season = depth[kind, None] * np.cos(angle) + second[kind, None] * np.cos(2 * angle)
    season = season * rng.gamma(3, 1 / 3, (count, 1)) + rng.normal(0, 0.04, (count, 12))[:, time % 12]
    # Growth drifts, so that a past trend is only a fair guide to the next year.
    growth = rng.normal(0.003, 0.005, (count, 1)) + rng.normal(0, 0.0006, (count, length)).cumsum(1)
    level = (growth + rng.normal(0, 0.025, (count, length))).cumsum(1)
    economy = rng.normal(0, 0.012, (len(share), length)).cumsum(1)[kind] + rng.normal(0, 0.006, length).cumsum()
    activity = season + level - level[:, -1:] + economy + rng.normal(0, 0.10, (count, length))
    start = length - rng.integers(min_months, length + 1, count)
    return _Businesses(kind, rng.normal(0, 0.9, count), start, activity)


def _accounts(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each bottom series' business, purpose, account within the purpose, and sub-account within the account."""
    sizes = 2 + rng.multinomial(round(count * (_SERIES_PER_BUSINESS - 2)), rng.dirichlet(np.full(count, 2.5)))
    owner = np.repeat(np.arange(count), sizes)
    weights = np.array([each[0] for each in _PURPOSES.values()])
    # Each business has a taste of its own for some purposes.
    taste = (weights * rng.gamma(0.8, 1, (count, len(weights)))).cumsum(1)
    purpose = (rng.random((len(owner), 1)) * taste[owner, -1:] > taste[owner]).sum(1)
    purpose = purpose[np.lexsort((purpose, owner))]
    new_purpose = np.diff(owner * len(weights) + purpose, prepend=-1) > 0
    uses_subaccounts = rng.random(count) < 0.4
    new_account = new_purpose | ~uses_subaccounts[owner] | (rng.random(len(owner)) < 0.3)
    position, accounts = np.arange(len(owner)), np.cumsum(new_account)
    account = accounts - np.maximum.accumulate(accounts * new_purpose)
    return owner, purpose, account, position - np.maximum.accumulate(position * new_account)


def _amounts(
    rng: np.random.Generator, businesses: _Businesses, owner: np.ndarray, purpose: np.ndarray, is_main: np.ndarray
) -> np.ndarray:
    """`[series, time]`, zero without a payment. A business's main account is paid in its first and last month."""
    count, length = shape = len(owner), businesses.activity.shape[1]
    _, usual, follows, noise, regular, billed = np.array(list(_PURPOSES.values()))[purpose].T[..., None]
    time, born = np.arange(length), businesses.start[owner, None]

    def each(draw: str, *arguments: object) -> np.ndarray:
        return np.asarray(getattr(rng, draw)(*arguments, size=(count, 1)))

    shifts = (rng.random(shape) < 1 / 70) * rng.normal(0, 0.4, shape)
    raises = (time % 12 == each("integers", 12)) * each("gamma", 2, 0.015)
    own = (shifts + raises + 0.08 * noise * rng.normal(size=shape)).cumsum(1)
    spread = noise * each("gamma", 6, 1 / 6)
    logs = np.log(usual) + businesses.size[owner, None] + each("normal", 0, 0.8) + own - own[:, -1:]
    logs += follows * each("gamma", 4, 1 / 4) * businesses.activity[owner] + spread * rng.normal(size=shape)
    amounts = np.exp(logs - spread**2 / 2)
    amounts *= 1 + (rng.random(shape) < 0.012) * rng.exponential(3, shape)
    amounts *= np.where(rng.random(shape) < 0.003, -0.3, 1)

    period = np.where(each("random") < billed, np.where(each("random") < 0.6, 3, 12), 1)
    due = time % period == each("integers", 12) % period
    chance = np.where(period > 1, 0.97, each("beta", 5 * regular, 5 * (1 - regular)))
    paid = due & (rng.random(shape) < chance)
    opens = born + (each("random") < 0.25) * (each("random") * (length - born)).astype(int)
    closes = np.where(each("random") < 0.12, opens + 1 + (each("random") * (length - opens)).astype(int), length)
    opens[is_main], closes[is_main] = born[is_main], length
    paid = (paid & (time >= opens) & (time < closes)) | (is_main[:, None] & ((time == born) | (time == length - 1)))
    paid |= (time == opens) & ~paid.any(1, keepdims=True)
    amounts = np.copysign(np.maximum(np.round(np.abs(amounts) * period, 2), 0.01), amounts)
    # A bill that is paid late lands in the next month, beside that month's own.
    late = paid & (rng.random(shape) < 0.015) & (time > born) & (time < length - 1)
    return np.asarray(np.round(amounts * (paid & ~late) + np.roll(amounts * late, 1, axis=1), 2))

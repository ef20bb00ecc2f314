"""What kind of driver a covariate is: a flag, a price, any other number, or text."""

from __future__ import annotations

import re
import unicodedata
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from torch import Tensor

KINDS = ("flag", "price", "number", "text")
RULES = ("size", "mean", "sum", "max", "min")

_PRICE = re.compile(
    r"price|preis|precio|prezz[oi]|prijs|fiyat|harga|цена|价格|單價|单价|価格|単価|가격|"
    r"\b(prix|precos?|\w*pris|cena|ceny|hinta|pret|tariff?|fare|msrp|rrp|pvp|uvp)\b"
)
_NOT_A_PRICE = re.compile(
    r"discount|rabat|descuento|desconto|sconto|remise|korting|markdown|reduc|redukt|nachlass|change|anderung|cambio|"
    r"varia[ctz]|diff|delta|flag|скидк|折扣|割引|\b(off|cut|drop|gap|chg|log|ln|is|has|z)\b|^log"
)
_BLANK = re.compile(r"(?i)|none|null|nan|n/?a|[-–—]+")


def kind_of(values: Tensor | np.ndarray) -> str:
    """`flag` for zeros and ones, or for shares that are mostly zero, and else `number`. NaN is ignored."""
    cells = values if isinstance(values, np.ndarray) else values.numpy(force=True)
    if (cells < 0).any() or (cells > 1).any():
        return "number"
    zeros, ones, known = (np.count_nonzero(each) for each in (cells == 0, cells == 1, cells == cells))
    return "flag" if known and (zeros + ones == known or 2 * zeros > known) else "number"


def names_a_price(name: str) -> bool:
    """Whether a column's name says that it is a price, and not a discount or a change of one."""
    letters = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).casefold()
    plain = unicodedata.normalize("NFC", "".join(each for each in letters if not unicodedata.combining(each)))
    words = re.sub(r"[\W\d_]+", " ", plain)
    return bool(_PRICE.search(words)) and not _NOT_A_PRICE.search(words)


def is_blank(label: str) -> bool:
    """Whether a text is one of the ways to write that nothing happens."""
    return bool(_BLANK.fullmatch(label))

"""One date as it is written, split into its parts."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date, timedelta

# English, German, French, Spanish, Italian, Portuguese and Dutch, without accents.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:size]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in range(3, len(name) + 1)
    if name[:size] != "jui"
}
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?,? ?")
_CLOCK = re.compile(
    r"(?:t|,? )(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([-+])(\d\d)(?::?(\d\d))?)?$"
)
_MONTHS_IN = {"q": 3, "h": 6, "m": 1}
_PERIOD = tuple(
    re.compile(pattern)
    for pattern in (
        r"(?P<year>\d{4}|\d\d(?=\D*q))[-/ ._]?(?P<kind>q|h|m|w)(?:tr|k|eek|uarter)? ?"
        r"(?P<number>\d\d?)(?:-?(?P<day>[1-7]))?",
        r"(?:c|k)?(?P<kind>q|h|w)(?:tr|k|eek|uarter)? ?(?P<number>\d\d?)[-/ ._',]+(?P<year>\d{4}|\d\d)(?P<day>)",
        r"(?P<number>[1-4])(?P<kind>q)[-/ ]?(?P<year>\d{4}|\d\d)(?P<day>)",
    )
)


@dataclass
class Written:
    """One value, split up. `parts` is year, month and day, unless their order is `open`."""

    parts: tuple[int, int, int]
    unit: str | None = None
    open: bool = False
    short_year: bool = False
    clock: timedelta = timedelta()
    offset: timedelta | None = None


def split_date(text: str) -> Written | None:
    """None unless the text is spelled as a date."""
    if len(text) > 64 or not re.search(r"\d\d", text):
        return None
    if not text.isascii():
        text = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
        text = re.sub("[‐-―−]", "-", text)
    text = _WEEKDAY.sub("", " ".join(text.lower().split())).strip()
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)t(\d\d)(\d\d)(\d\d)", r"\1-\2-\3t\4:\5:\6", text)
    text = re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", text)  # pandas writes a week as its first and last day
    clock = _CLOCK.search(text)
    written = _split_day(text[: clock.start()] if clock else text)
    if written is None or clock is None:
        return written
    hour, minute, second = (int(part or 0) for part in clock.group(1, 2, 3))
    if (
        hour > (12 if clock[5] else 24)
        or minute > 59
        or second > 59
        or int(clock[8] or 0) > 14
        or int(clock[9] or 0) > 59
    ):
        return None
    hour = hour % 12 + 12 * (clock[5] == "p") if clock[5] else hour
    written.clock = timedelta(hours=hour, minutes=minute, seconds=second + float(f"0.{clock[4] or 0}"))
    if clock[6] or clock[7]:
        written.offset = timedelta(hours=int(clock[8] or 0), minutes=int(clock[9] or 0)) * (
            -1 if clock[7] == "-" else 1
        )
    return written


def _split_day(text: str) -> Written | None:
    if period := next(filter(None, (pattern.fullmatch(text) for pattern in _PERIOD)), None):
        return _from_period(period["year"], period["kind"], int(period["number"]), period["day"])
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b|[年月日]", " ", text)
    if not re.fullmatch(r"[a-z0-9][a-z0-9 ,./'_-]*", text):
        return None
    words, numbers = re.findall("[a-z]+", text), re.findall("[0-9]+", text)
    sizes, parts = [len(number) for number in numbers], [int(number) for number in numbers]
    if not numbers or not set(sizes) <= {1, 2, 4} or sizes.count(4) > 1:
        return None
    if words:
        if len(words) > 1 or words[0] not in _MONTHS or len(parts) > 2:
            return None
        year = sizes.index(4) if 4 in sizes else len(parts) - 1
        day, unit = (parts[1 - year], None) if len(parts) == 2 else (1, "MS")
        return (
            Written((parts[year], _MONTHS[words[0]], day), unit, short_year=4 not in sizes) if sizes[year] > 1 else None
        )
    if len(parts) == 2 and 4 in sizes and not re.search("[.,]", text):
        return Written((parts[sizes.index(4)], parts[1 - sizes.index(4)], 1), "MS")
    if len(parts) == 2 and sizes == [2, 4] and "." in text:
        return Written((parts[1], parts[0], 1), "MS")
    if len(parts) != 3 or sizes[1] == 4 or "," in text or (4 not in sizes and sizes[2] == 1):
        return None
    return Written((parts[0], parts[1], parts[2]), open=sizes[0] != 4, short_year=4 not in sizes)


def _from_period(year: str, kind: str, number: int, weekday: str | None) -> Written | None:
    if kind == "w":
        try:
            day = date.fromisocalendar(int(year) + 2000 * (len(year) == 2), number, int(weekday or 1))
        except ValueError:
            return None
        return Written((day.year, day.month, day.day), None if weekday else "W-MON")
    months = _MONTHS_IN[kind]
    if weekday or not 1 <= number <= 12 // months:
        return None
    unit = {"q": "QS", "h": "6MS", "m": "MS"}[kind]
    return Written((int(year), (number - 1) * months + 1, 1), unit, short_year=len(year) == 2)

"""What reading has checked, to a `Panel`. This is where torch is first needed."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from htsdl.data.calendar import Calendar
from htsdl.data.drivers.covariate import Covariate
from htsdl.data.drivers.holidays import Holidays
from htsdl.data.drivers.placing import Placed
from htsdl.data.layout.ahead import Roster
from htsdl.data.limits import Limits
from htsdl.data.notes import quote
from htsdl.data.panel import Panel
from htsdl.data.parsing.keys import show_keys
from htsdl.data.parsing.table import fold
from htsdl.errors import HtsdlError
from htsdl.hierarchy.formula import Structure
from htsdl.hierarchy.hierarchy import Hierarchy


def assemble(
    roster: Roster,
    structure: Structure,
    per: str | None,
    calendar: Calendar,
    bottom: np.ndarray,
    start: np.ndarray,
    placed: Mapping[str, Placed],
    holidays: str | None,
    **fields: Any,
) -> Panel:
    """`fields` are the panel's other ones."""
    hierarchy, length = Hierarchy.from_keys(roster.keys, structure, per), bottom.shape[1]
    Limits.of(fields["limits"]).check_run(hierarchy.n_nodes, length)
    return Panel(
        hierarchy,
        calendar,
        torch.from_numpy(bottom),
        torch.from_numpy(start),
        covariates={
            name: Covariate(torch.from_numpy(values).expand(len(bottom), -1), rule, kind, labels)
            for name, (values, rule, kind, labels) in placed.items()
        },
        metadata=None if roster.described.columns.empty else roster.described,
        holidays=None if holidays is None else _holidays(holidays, roster, calendar, length),
        planned=None if roster.planned is None else torch.from_numpy(roster.planned),
        stopped=None if roster.stopped is None else torch.from_numpy(roster.stopped),
        **fields,
    )


def _holidays(given: str, roster: Roster, calendar: Calendar, length: int) -> Holidays:
    columns = dict(roster.described.items()) | dict(roster.keys.items())
    alike = (column for name, column in columns.items() if fold(name) == fold(given) and not given.isupper())
    if (column := columns.get(given, next(alike, None))) is None:
        return Holidays.of([given], np.zeros(len(roster.keys), dtype=np.int64), calendar, length, "in data.holidays")
    if column.hasnans:
        raise HtsdlError(
            f"Column {quote(given)}, which data.holidays names, is empty for "
            f"{show_keys(roster.keys, int(column.isna().argmax()))}. Give each series a code such as DE or DE-BY."
        )
    return Holidays.of(list(column.array.categories), column.array.codes, calendar, length, f"in column {quote(given)}")

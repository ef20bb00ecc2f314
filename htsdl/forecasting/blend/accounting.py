"""The account of a forecast, read off the very factors that made it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from htsdl.forecasting.account import Account, Events, Response
from htsdl.forecasting.blend.effects.protocol import HOLIDAYS, SEASON, Cause, Effect
from htsdl.forecasting.blend.events.closures import ANY
from htsdl.forecasting.blend.history import History
from htsdl.forecasting.blend.restating.ordinary import Restated


def account(
    history: History, restated: Restated, effects: Sequence[Effect], level: Tensor, season: Tensor, first: int
) -> Account:
    """From the bottom series' `level` and `season` `[bottom, step]`. The history began at the panel's column `first`.

    Factors multiply, so each part is what its factor adds to those before it: the season, the holidays, and then the
    covariates in their order.
    """
    causes = restated.causes | {Cause(SEASON): season * restated.causes.get(Cause(SEASON), 1.0)}
    for closure in reversed([each for each in restated.closures if each.cause.covariate]):
        # What shuts a series takes the whole of it.
        shut = closure.dates[:, history.length :]
        causes = {key: each.masked_fill(shut, float(key != closure.cause)) for key, each in causes.items()}
    level = level.nan_to_num(0.0)
    parts: dict[bool, dict[str, Tensor]] = {False: {}, True: {}}
    for cause in (Cause(SEASON), Cause(HOLIDAYS), *(Cause(name, covariate=True) for name in history.covariates)):
        after = level * causes.get(cause, 1.0)
        parts[cause.covariate][cause.name], level = (after - level).detach(), after
    responses = [response for effect in effects for response in effect.responses(history, restated.fitted)]
    events = tuple(replace(each, column=each.column + first) for each in restated.events if len(each.series))
    return Account(restated.size, parts[False], parts[True], tuple(_with_closures(responses, restated)), events)


def _with_closures(responses: list[Response], restated: Restated) -> Iterator[Response]:
    """A flag's value, a text or a holiday that shuts a series is an uplift of -1, in place of any other."""
    found = {(each.driver, each.value): each for each in responses}
    for closure in restated.closures:
        if closure.cause == Cause(SEASON):
            continue
        for k in np.flatnonzero(closure.kinds.any(0)):
            shut = torch.from_numpy(closure.kinds[:, k]).to(restated.size.device)
            driver, value = closure.cause.name, closure.names[k]
            if driver == HOLIDAYS and value == ANY:
                found |= {key: _shut(each, shut) for key, each in found.items() if key[0] == HOLIDAYS}
                continue
            if (driver, None) in found:
                other = found[driver, None]
                found[driver, None] = replace(other, effect=other.effect.masked_fill(shut, torch.nan))
            key = (driver, None if (driver, None) in found and value == "1" else value)
            unknown = Response(*key, "uplift", torch.full_like(restated.size, torch.nan))
            found[key] = _shut(found.get(key, unknown), shut)
    return (each for each in found.values() if each.effect.isfinite().any())


def _shut(response: Response, series: Tensor) -> Response:
    return replace(response, effect=response.effect.masked_fill(series, -1.0))


def describe_unseen(events: Events, history: History) -> str:
    covariate = history.covariates[str(events.driver)]
    series = f"{len(events.series):,} series"
    if covariate.kind == "text":
        names = ", ".join(repr(covariate.labels[int(code)]) for code in np.unique(events.size)[:3])
        return (
            f"The covariate {events.driver!r} takes a value that the fit never saw ({names}) for {series}. "
            "Such dates are forecast as ordinary ones."
        )
    return (
        f"The covariate {events.driver!r} is {events.size[0]:g} ahead, far from all that the fit saw, for {series}. "
        "Its effect there is unknown, and is held near what was seen."
    )

"""The numbers that format 1 left to the code, for the stages that now hold them. Defaults may change; these may not."""

import math
from typing import Any

from htsdl.saving.codec import Encoder


def _settings(key: str, **fields: Any) -> dict[str, Any]:
    encode = Encoder()
    return {"kind": "object", "class": key, "fields": {name: encode(value) for name, value in fields.items()}}


_CLUSTERER = {"clipping_": _settings("clipping", tail=10, reach=1.5)}
_CORRELATED = {"least_correlated_": 8}

IMPLIED: dict[str, dict[str, Any]] = {
    "pipeline": {
        "validation_": _settings("format1_validation", count=12, horizons=4, least=24, stride=None),
        "intervals_": _settings("format1_intervals"),
    },
    **dict.fromkeys(("levelwise", "multilevel", "two_level", "concat", "differentiable"), _CLUSTERER),
    "dtcr": _CLUSTERER | {"dilation_": 4},
    "ets": {
        "grid_": _settings(
            "ets_grid",
            alphas=(0.03, 0.1, 0.25, 0.5, 0.75, 0.98),
            damped=((0.05, 0.98), (0.2, 0.85)),
            undamped=((0.01, 1), (0.1, 1)),
            gammas=(0.05, 0.15, 0.4),
            least_cycles=1.5,
            warm_up_cycles=4,
        ),
        "window_": _settings(
            "window",
            least=120,
            horizons=40,
            seasons=20,
            most=2000,
            cycles=8,
            longest_cycle=400,
            most_for_cycles=2700,
            least_cycles=0,
        ),
        "averaging_": _settings("averaging", sharpness=30.0, memory=8.0, indifferent=4.0),
        "deviation_": _settings("recent_errors", memory=3.0, least_horizon=8, least_errors=3, guess=0.5),
    },
    "dlm": {"deviations_": _settings("dlm_deviations", usual=(-1.0, -4.0, -4.5, -4.0, -2.5, -0.5, 0.0), bound=9.0)},
    "log_scale": {"bounds_": _settings("log_bounds", zero_share=0.1, most_variance=4.0, headroom=3.0, least_past=30)},
    "window_layout": {
        "least_launch": 1.0,
        "young_share": 1.0,
        "month_days": False,
        "least_peak": 4.0,
        "inputs": _settings(
            "network_inputs",
            limit=12.0,
            recent_share=0.75,
            young_spread=0.2,
            count_spread=0.1,
            profile_decay=0.85,
            profile_cover=0.75,
            profile_prior=0.5,
            harmonics=3,
            recent_lags=7,
            seasonal_lags=4,
        ),
        "outputs": _settings(
            "network_outputs", least_scale=0.02, zero_share=0.05, count_floor=0.25, residuals=96, past_paths=4
        ),
    },
    **dict.fromkeys(("mint_sample", "mint_shrink", "mint_block"), _CORRELATED),
    "mint_robust": _CORRELATED | {"least_intensity_": 0.5, "plausible_deviations_": 4.0},
    "sparse_fused": {
        **_CORRELATED,
        "search_": _settings(
            "penalty_search",
            lassos=(math.inf, 4.0, 1.0, 0.25, 0.06, 0.0),
            fusions=(2.0, 0.3, 0.05, 0.0),
            folds=3,
            least_residuals=3,
        ),
    },
    "span_models": {
        "cycles": _settings("past_cycles", most=56, fewest=12, values=2**24, least_errors=6, calibration=24, folds=3)
    },
}
"""Encoded values, by class and field."""

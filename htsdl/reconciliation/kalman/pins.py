"""Judgmental forecasts: moving a coherent forecast so that chosen nodes take chosen values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from htsdl.errors import HtsdlError
from htsdl.hierarchy.hierarchy import Hierarchy
from htsdl.reconciliation.kalman.held import floor_holding, implied, without_room
from htsdl.reconciliation.kalman.reconciler import BOTTOM_UP, TOP_DOWN, Kalman, constraints_of
from htsdl.reconciliation.kalman.system import Constraints, KalmanSystem


@dataclass(frozen=True)
class Pins:
    """`node` takes `value` at `step`, give or take `deviation`, which is zero for a firm pin. All are `[pin]`.

    `dates` `[step]` name the steps in messages.
    """

    node: np.ndarray
    step: np.ndarray
    value: np.ndarray
    deviation: np.ndarray
    dates: Sequence[str]

    def where(self, kept: np.ndarray) -> "Pins":
        return Pins(self.node[kept], self.step[kept], self.value[kept], self.deviation[kept], self.dates)

    def describe(self, hierarchy: Hierarchy, pins: np.ndarray) -> str:
        named = ", ".join(f"{hierarchy.ids[self.node[k]]} = {self.value[k]:.12g}" for k in pins[:12])
        return f"{named}{f' and {len(pins) - 12} more' if len(pins) > 12 else ''} on {self.dates[self.step[pins[0]]]}"


class Scenario:
    """The Kalman correction of the coherent forecast `mean` `[node, step]` by `pins`, under the node types of `rule`.

    A pin at a node's present value moves nothing. `uncertainty` `[pin]` is the forecast's deviation there: a pin
    that is as uncertain moves the node half way. With `floor`, bottom series stay at zero or above, except those under
    a firm pin that is itself negative.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        mean: Tensor,
        covariance: Tensor,
        pins: Pins,
        uncertainty: np.ndarray,
        rule: Kalman,
        floor: bool,
    ) -> None:
        self.hierarchy, self._firm = hierarchy, pins.where(pins.deviation == 0)
        types = rule.node_types(hierarchy, mean.shape[1])
        types[pins.node, pins.step] = np.where(
            types[pins.node, pins.step] == TOP_DOWN, BOTTOM_UP, types[pins.node, pins.step]
        )
        if (count := np.bincount(hierarchy.owner[pins.node]).max()) > rule.limit:
            raise HtsdlError(
                f"{count:,} overrides in one hierarchy are more than the limit of {rule.limit:,}. To replace that many "
                "forecasts, give them to `htsdl reconcile` as base forecasts."
            )
        needed = ~_repeated(hierarchy, pins)
        self.pins, uncertainty = pins.where(needed), uncertainty[needed]
        node, step, noise = self.pins.node, self.pins.step, self.pins.deviation**2
        firm = np.zeros_like(types, dtype=bool)
        firm[self._firm.node, self._firm.step] = True
        standing = constraints_of(hierarchy, types, firm)
        if (soft := (noise > 0) & (uncertainty > 0)).any():
            # The filter's variances are too small, so a pin's must shrink alike if the two are to be weighed fairly.
            plain = KalmanSystem(hierarchy, covariance, standing, rule.smooth, rule.limit)
            noise[soft] *= np.maximum(
                plain.own_variance(node[soft], step[soft]).cpu().numpy() / uncertainty[soft] ** 2, 1e-6
            )
        added = Constraints(node, step, np.zeros(len(node), dtype=bool), noise)
        joined = Constraints(*(np.concatenate(pair) for pair in zip(vars(standing).values(), vars(added).values())))
        self.system = KalmanSystem(hierarchy, covariance, joined, rule.smooth, rule.limit)

        negative = self._firm.where(self._firm.value < 0)
        under = hierarchy.summing_matrix[negative.node].T @ np.eye(mean.shape[1])[negative.step]
        self._unbounded = torch.from_numpy((under != 0) | (not floor)).to(mean.device)
        self._is_pin = np.arange(len(joined.node)) >= len(standing.node)
        self._held = ~joined.own & (joined.noise == 0)
        self.mean = self._settle(mean)

    def sample(self, paths: Tensor, seed: int) -> Tensor:
        """Correct coherent `paths` `[sample, node, step]`, each toward its own draw of the uncertain pins."""
        noise = np.random.default_rng(seed).standard_normal((len(paths), len(self.pins.node))) * self.pins.deviation
        values = paths.new_tensor(self.pins.value + noise)
        size = max(1, 2**21 // paths[0].numel())
        for part, drawn in zip(paths.split(size), values.split(size)):
            part.copy_(self._correct(part, drawn)[0])
        return paths

    def _settle(self, mean: Tensor) -> Tensor:
        values = mean.new_tensor(self.pins.value)
        moved, unmet = self._correct(mean, values)
        if unmet:
            firm = self._firm.where(self._firm.step == unmet[0])
            unbounded = self._unbounded[:, unmet[0]].cpu().numpy()
            clash = without_room(self.hierarchy.summing_matrix[firm.node], firm.value, unbounded)
            raise HtsdlError(
                f"The overrides {firm.describe(self.hierarchy, clash)} contradict each other: they leave a series "
                "below zero, and none has ever been. Change one, or give it a standard deviation."
            )
        return moved

    def _correct(self, paths: Tensor, values: Tensor) -> tuple[Tensor, list[int]]:
        hierarchy, system = self.hierarchy, self.system
        bottom = paths[..., hierarchy.n_upper :, :]
        present = system.at_constraints(hierarchy.aggregate(bottom))
        targets = torch.cat([present[..., : int((~self._is_pin).sum())], values], -1)
        bottom = bottom + system.respond(targets - present)
        floored, unmet = self._floored(bottom, targets, self._held)
        if crowded := unmet:
            # Pins come before top-down nodes.
            only = self._held & self._is_pin & np.isin(system.constraints.step, crowded)
            alone, unmet = self._floored(bottom, targets, only)
            floored[..., crowded] = alone[..., crowded]
        moved = hierarchy.aggregate(floored)
        # The sums differ from the pins by rounding alone.
        met = self._firm.where(~np.isin(self._firm.step, unmet))
        moved[..., met.node, met.step] = moved.new_tensor(met.value)
        return moved, unmet

    def _floored(self, bottom: Tensor, targets: Tensor, held: np.ndarray) -> tuple[Tensor, list[int]]:
        constraints, variance = self.system.constraints, self.system.variance[self.hierarchy.n_upper :]
        cells = constraints.node[held], constraints.step[held]
        return floor_holding(self.hierarchy, bottom, variance, cells, targets[..., held], self._unbounded)


def _repeated(hierarchy: Hierarchy, pins: Pins) -> np.ndarray:
    """`[pin]`: the firm pins that follow from others. One that disagrees with them is an error."""
    repeated = np.zeros(len(pins.node), dtype=bool)
    for step in np.unique(pins.step):
        firm = np.flatnonzero((pins.step == step) & (pins.deviation == 0))
        # The finest come first, so that a total is checked against its parts.
        firm = firm[np.argsort(-pins.node[firm], kind="stable")]
        for position, sources, coefficients in implied(hierarchy, pins.node[firm]):
            pin, terms = firm[position], coefficients * pins.value[firm[sources]]
            if abs(terms.sum() - pins.value[pin]) > 1e-10 * np.abs(terms).sum():
                raise HtsdlError(
                    f"The overrides {pins.describe(hierarchy, np.array([pin, *firm[sources][::-1]]))} contradict each "
                    f"other: the rest make {hierarchy.ids[pins.node[pin]]} {terms.sum():.12g}. Drop or change one, or "
                    "give it a standard deviation."
                )
            repeated[pin] = True
    return repeated

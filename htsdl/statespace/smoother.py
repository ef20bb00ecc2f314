"""The exact diffuse state smoother (Durbin and Koopman, Time Series Analysis by State Space Methods, 5.3 and 6.4)."""

from typing import NamedTuple

import torch
from torch import Tensor

from htsdl.statespace.filter import kalman_filter, outer
from htsdl.statespace.system import StateSpace, at


class Smoothed(NamedTuple):
    """Given all observations: `mean` `[series, time, state]` and `covariance` `[series, time, state, state]`."""

    mean: Tensor
    covariance: Tensor


def kalman_smoother(model: StateSpace, values: Tensor) -> Smoothed:
    """Smooth `values` `[series, time, observed]`, in which NaN is missing.

    The backward sums r and N are expanded in powers of 1/kappa, as r0 + r1/kappa and N0 + N1/kappa + N2/kappa^2.

    Args:
        model: A batch of models.
        values: The observations, NaN where missing. One observed series needs no last axis.
    """
    run = kalman_filter(model, values)
    last = run.innovations.state
    r0 = r1 = torch.zeros_like(last.mean)[..., None]
    n0 = n1 = n2 = torch.zeros_like(last.covariance)
    eye = torch.eye(model.n_states).to(r0)
    means, covariances = [], []
    for time in reversed(range(len(run.predicted))):
        transition = at(model.transition, time)
        r0, r1 = transition.mT @ r0, transition.mT @ r1
        n0, n1, n2 = (transition.mT @ n @ transition for n in (n0, n1, n2))
        for i, step in reversed(list(enumerate(run.corrections[time]))):
            z = at(model.design, time)[:, i]
            w0, w1, f = (each[:, None, None] for each in (step.weight, step.diffuse_weight, step.variance))
            l0 = eye - outer(step.gain, z)
            l1 = -w1 * outer(step.covariance - step.gain * step.variance[:, None], z)
            score, information = (z * step.error[:, None])[..., None], outer(z, z)
            r0, r1 = w0 * score + l0.mT @ r0, w1 * score + l0.mT @ r1 + l1.mT @ r0
            cross0, cross1 = l1.mT @ n0 @ l0, l1.mT @ n1 @ l0
            n2 = -f * w1**2 * information + l0.mT @ n2 @ l0 + cross1 + cross1.mT + l1.mT @ n0 @ l1
            n1 = w1 * information + l0.mT @ n1 @ l0 + cross0 + cross0.mT
            n0 = w0 * information + l0.mT @ n0 @ l0
        state = run.predicted[time]
        p, q = state.covariance, state.diffuse
        means.append(state.mean + (p @ r0 + q @ r1)[..., 0])
        cross = q @ n1 @ p
        covariances.append(p - p @ n0 @ p - cross - cross.mT - q @ n2 @ q)
    return Smoothed(torch.stack(means[::-1], 1), torch.stack(covariances[::-1], 1))

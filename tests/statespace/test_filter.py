from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from htsdl.errors import HtsdlError
from htsdl.statespace.filter import kalman_filter
from htsdl.statespace.inference import forecast, innovations, log_likelihood, restart
from htsdl.statespace.smoother import kalman_smoother
from htsdl.statespace.system import State, StateSpace, at


def close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(np.asarray(ours), theirs, rtol=tolerance, atol=tolerance)


def random_case(seed, count=1, length=25, states=4, observed=1, diffuse=2, varying=()):
    generator = torch.Generator().manual_seed(seed)

    def draw(name, *shape):
        return torch.randn(count, length if name in varying else 1, *shape, generator=generator, dtype=torch.float64)

    root, first = draw("disturbance", states, states), draw("", states, states)[:, 0]
    known = torch.arange(states) >= diffuse
    first = first * known[:, None]
    model = StateSpace(
        transition=0.9 * torch.linalg.qr(draw("transition", states, states)).Q,
        disturbance=root @ root.mT / states + 0.1 * torch.eye(states),
        drift=draw("drift", states),
        design=draw("design", observed, states),
        noise=0.1 + draw("noise", observed).square(),
        offset=draw("offset", observed),
        start=State.of(draw("", states)[:, 0] * known, first @ first.mT, ~known),
    )
    values = 3 * torch.randn(count, length, observed, generator=generator, dtype=torch.float64)
    values[torch.rand(values.shape, generator=generator) < 0.25] = torch.nan
    return model, values


def oracle(model, values, noise=None):
    states, diffuse = model.n_states, int(model.start.unknown)
    peer = KalmanSmoother(model.n_observed, states, states, tolerance=0)
    peer.bind(values[0].numpy().copy())
    matrices = {
        "transition": model.transition,
        "state_cov": model.disturbance,
        "state_intercept": model.drift,
        "design": model.design,
        "obs_cov": torch.diag_embed(model.noise) if noise is None else noise[:, None],
        "obs_intercept": model.offset,
    }
    for name, matrix in matrices.items():
        peer[name] = matrix[0].movedim(0, -1).numpy().copy()
    peer["selection"] = np.eye(states)
    start = Initialization(states)
    if diffuse:
        start.set((0, diffuse), "diffuse")
    if diffuse < states:
        mean, covariance = model.start.mean[0, diffuse:], model.start.covariance[0, diffuse:, diffuse:]
        start.set((diffuse, states), "known", constant=mean.numpy(), stationary_cov=covariance.numpy())
    peer.initialize(start)
    return peer.smooth()


EVERYTHING = ("transition", "disturbance", "drift", "design", "noise", "offset")


@pytest.mark.parametrize("varying", [(), ("design", "noise", "offset"), EVERYTHING])
@pytest.mark.parametrize(("observed", "diffuse"), [(1, 0), (1, 2), (1, 4), (3, 2), (3, 4)])
def test_likelihood_and_states_match_statsmodels(observed, diffuse, varying):
    model, values = random_case(1, observed=observed, diffuse=diffuse, varying=varying)
    values[:, 0] = torch.nan
    peer, run, smoothed = oracle(model, values), kalman_filter(model, values), kalman_smoother(model, values)
    close(run.innovations.log_likelihood(), peer.llf_obs.sum())
    close(log_likelihood(model, values), peer.llf_obs.sum())
    close(run.mean[0].T, peer.filtered_state)
    close(run.covariance[0].movedim(0, -1), peer.filtered_state_cov)
    # With a transition that varies, statsmodels' smoother departs from least squares while states are diffuse.
    after = peer.nobs_diffuse if varying == EVERYTHING else 0
    close(smoothed.mean[0, after:].T, peer.smoothed_state[:, after:])
    close(smoothed.covariance[0, peer.nobs_diffuse :].movedim(0, -1), peer.smoothed_state_cov[..., peer.nobs_diffuse :])
    mean, covariance = least_squares(model, values)
    close(smoothed.mean[0], mean)
    # The covariances of the diffuse phase divide by the square of F_inf, which a random design can leave tiny.
    close(smoothed.covariance[0] / covariance.abs().max(), covariance / covariance.abs().max(), 1e-6)


def least_squares(model, values):
    """All states at once, from the joint precision matrix, with no prior on the diffuse ones."""
    length, size, known = values.shape[1], model.n_states, int(model.start.unknown)
    pick = torch.eye(length * size, dtype=torch.float64).unflatten(0, (length, size))
    terms = [(pick[0, known:], model.start.mean[0, known:], model.start.covariance[0, known:, known:])]
    for time in range(length):
        transition, disturbance, drift, design, noise, offset = (at(getattr(model, n), time)[0] for n in EVERYTHING)
        seen = values[0, time].isfinite()
        terms.append((design[seen] @ pick[time], (values[0, time] - offset)[seen], noise[seen].diag()))
        if time + 1 < length:
            terms.append((pick[time + 1] - transition @ pick[time], drift, disturbance))
    covariance = sum(rows.T @ spread.inverse() @ rows for rows, _, spread in terms).inverse()
    mean = covariance @ sum(rows.T @ spread.inverse() @ target for rows, target, spread in terms)
    return mean.view(length, size), covariance.view(length, size, length, size).diagonal(dim1=0, dim2=2).movedim(2, 0)


@pytest.mark.parametrize("observed", [1, 2])
def test_forecasts_match_statsmodels_and_their_covariance_predicts_a_revision(observed):
    model, values = random_case(2, observed=observed, varying=("design", "noise", "offset"))
    values[:, 20:] = torch.nan
    peer, ours = oracle(model, values), forecast(model, values[:, :20], 5)
    close(ours.mean[0], peer.forecasts[:, 20:])
    close(ours.covariance[0].diagonal(dim1=1, dim2=3), peer.forecasts_error_cov[..., 20:])
    values[0, 21, 0] = ours.mean[0, 0, 1] + 1
    revision = oracle(model, values).forecasts[:, 22:] - peer.forecasts[:, 22:]
    close(ours.covariance[0, :, 2:, 0, 1] / ours.covariance[0, 0, 1, 0, 1], revision)


def test_correlated_noise_matches_statsmodels():
    model, values = random_case(3, observed=2, diffuse=0)
    noise = torch.tensor([[[2.0, 0.9], [0.9, 1.0]]], dtype=torch.float64)
    ours = replace(model, noise=0 * model.noise).with_correlated_noise(noise)
    close(log_likelihood(ours, values), oracle(model, values, noise).llf_obs.sum())


@pytest.mark.parametrize("units", [1e-6, 1.0, 1e7])
def test_a_redundant_noise_free_observation_changes_nothing(units):
    model, values = random_case(4, observed=2)
    start = replace(model.start, mean=model.start.mean * units, covariance=model.start.covariance * units**2)
    model = StateSpace.of(model.transition, model.disturbance * units**2, model.design, start)
    values = values * units
    repeated = StateSpace.of(
        model.transition, model.disturbance, torch.cat([model.design, model.design.sum(2, keepdim=True)], 2), start
    )
    more = torch.cat([values, values.sum(2, keepdim=True)], 2)
    close(log_likelihood(repeated, more), log_likelihood(model, values))
    smoothed = kalman_smoother(repeated, more).mean
    close(smoothed / units, kalman_smoother(model, values).mean / units)
    seen = more.isfinite()
    close((smoothed @ repeated.design[0, 0].T)[seen] / units, more[seen] / units)


@given(
    seed=st.integers(0, 999),
    count=st.sampled_from([1, 3, 11]),
    states=st.integers(1, 4),
    diffuse=st.integers(0, 3),
    length=st.sampled_from([1, 3, 12]),
    varying=st.sampled_from([(), ("design", "noise", "offset")]),
    shared=st.booleans(),
)
def test_the_kernel_and_its_adjoint_equal_the_plain_filter(seed, count, states, diffuse, length, varying, shared):
    model, values = random_case(seed, count, length, states, 1, diffuse, varying)
    if shared:
        model = replace(model, transition=model.transition[:1].triu(), design=model.design[:1], noise=model.noise[:1])
    leaves = [getattr(model, name) for name in EVERYTHING] + [model.start.mean, model.start.covariance, values]
    for leaf in leaves:
        leaf.requires_grad_()
    results = []
    for run in (innovations(model, values), kalman_filter(model, values).innovations):
        last = run.state.mean.sin().sum() + run.state.covariance[:, 0].atan().sum()
        total = run.log_likelihood().sum() + last
        results.append([total.detach(), *torch.autograd.grad(total, leaves)])
    for ours, plain in zip(*results):
        close(ours / (1 + plain.abs().max()), plain / (1 + plain.abs().max()), 1e-6)


def test_gradients_match_finite_differences():
    model, values = random_case(5, count=2, length=8, states=2, diffuse=1)

    def both(transition, noise):
        changed = replace(model, transition=transition, noise=noise)
        return log_likelihood(changed, values), kalman_smoother(changed, values).mean[:, 0]

    assert torch.autograd.gradcheck(
        both, (model.transition.requires_grad_(), model.noise.requires_grad_()), fast_mode=True
    )


def test_restarting_changes_nothing():
    model, values = random_case(6, count=3, varying=("design",))
    run, states = restart(model, values, (1, 10))
    close(run.log_likelihood(), log_likelihood(model, values))
    close(states[1].mean, kalman_filter(model, values).predicted[10].mean)


def test_wrong_shapes_are_named():
    model, values = random_case(7, count=2, varying=("design",))
    with pytest.raises(HtsdlError, match="transition has the shape"):
        replace(model, transition=model.transition[:, 0])
    with pytest.raises(HtsdlError, match="for 2 series, but the values hold 4"):
        log_likelihood(model, values.repeat(2, 1, 1))
    with pytest.raises(HtsdlError, match="design covers 25 times, but 27"):
        forecast(model, values, 2)
    with pytest.raises(HtsdlError, match="infinity"):
        log_likelihood(model, values / 0)

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.signal import lfilter
from statsmodels.tsa.exponential_smoothing.ets import ETSModel

from htsdl.forecasting.per_series.arima import ArimaModel
from htsdl.forecasting.per_series.parallel import Task
from htsdl.statespace.arima import arima, identified, stationary, vector_autoregression
from htsdl.statespace.arima_search import search_arima
from htsdl.statespace.estimation import maximise_likelihood
from htsdl.statespace.ets import ets
from htsdl.statespace.inference import forecast, innovations, log_likelihood
from htsdl.statespace.smoother import kalman_smoother
from htsdl.statespace.structural import harmonics, structural

pytestmark = pytest.mark.filterwarnings("ignore")


def tensor(*values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def close(ours, theirs, tolerance=1e-8):
    np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def series(length=60, gaps=True):
    random = np.random.default_rng(0)
    values = random.standard_normal(length).cumsum() + 3 * np.sin(np.arange(length)) + 10
    if gaps:
        values[[0, 3, 20, 21, 22, -1]] = np.nan
    return values


def check(model, values, peer, **future):
    predicted, theirs = forecast(model, tensor(values), 6), peer.get_forecast(6, **future)
    close(log_likelihood(model, tensor(values)), peer.llf_obs.sum())
    close(predicted.mean[0].T.squeeze(), theirs.predicted_mean)
    close(predicted.covariance[0].diagonal(dim1=1, dim2=3).movedim(2, 0).squeeze(), theirs.var_pred_mean)


@pytest.mark.parametrize(("d", "seasonal_d"), [(0, 0), (1, 0), (2, 0), (1, 1)])
def test_seasonal_arima_matches_statsmodels(d, seasonal_d):
    values = series()
    peer = sm.tsa.SARIMAX(
        values, order=(2, d, 1), seasonal_order=(1, seasonal_d, 1, 4), use_exact_diffuse=True, tolerance=0
    )
    model = arima(
        tensor([0.5, -0.2]), tensor([0.3]), tensor(1.7), differences=d, seasonal_differences=seasonal_d, period=4,
        seasonal_ar=tensor([0.4]), seasonal_ma=tensor([-0.6]),
    )  # fmt: skip
    check(model, values, peer.filter([0.5, -0.2, 0.3, 0.4, -0.6, 1.7], cov_type="none"))


@pytest.mark.parametrize(
    "found",
    [
        ArimaModel(ar=(0.6,), mean=9.0),
        ArimaModel(ma=(0.3,), differences=1, drift=0.2, variance=2.0),
        ArimaModel(ar=(0.4,), seasonal_ma=(-0.5,), seasonal_differences=1, season=4, drift=0.1),
    ],
)
def test_an_identified_arima_forecasts_alike_in_state_space_form(found):
    values = series()[1:]
    theirs, ours = (
        found.run(Task(values, 0, "", found.season, 6, (), None)),
        forecast(identified(found), tensor(values), 6),
    )
    close(ours.mean[0, 0], theirs.mean, 1e-6)
    close(ours.covariance[0, 0, :, 0].diagonal().sqrt(), theirs.deviation, 1e-6)


def test_a_structural_model_matches_statsmodels():
    values, drivers = series(), np.random.default_rng(1).standard_normal((66, 2))
    peer = sm.tsa.UnobservedComponents(
        values, "lltrend", freq_seasonal=[{"period": 6.3, "harmonics": 2}], exog=drivers[:60], mle_regression=False,
        use_exact_diffuse=True, tolerance=0,
    ).smooth([0.5, 0.8, 0.01, 0.05], cov_type="none")  # fmt: skip
    model = structural(*tensor([0.5], [0.8], [0.01], [0.05]), frequencies=harmonics(6.3, 2), covariates=tensor(drivers))
    check(model, values, peer, exog=drivers[60:])
    close(kalman_smoother(model, tensor(values)).mean[0].T, peer.smoothed_state)


def test_a_vector_autoregression_matches_statsmodels():
    values = np.stack([series(), series()[::-1]], 1)
    coefficients, root = tensor([[0.5, 0.1], [-0.2, 0.3]], [[0.1, 0.0], [0.2, -0.1]]), tensor([1.2, 0], [0.4, 0.9])
    parameters = [1.0, 2.0, *coefficients.transpose(0, 1).flatten().tolist(), 1.2, 0.4, 0.9]
    peer = sm.tsa.VARMAX(values, order=(2, 0), tolerance=0).filter(parameters, cov_type="none")
    check(vector_autoregression(coefficients[None], (root @ root.T)[None], tensor([1.0, 2.0])), values, peer)
    walk = vector_autoregression(torch.eye(2).double()[None, None], (root @ root.T)[None])
    close(forecast(walk, tensor(values[:10]), 2).mean[0, :, 1], values[9])


def test_exponential_smoothing_matches_statsmodels():
    values, seasons = series(gaps=False), [1.0, -2.0, 0.5, 0.5]
    peer = ETSModel(
        values, trend="add", damped_trend=True, seasonal="add", seasonal_periods=4, initialization_method="known",
        initial_level=10, initial_trend=0.1, initial_seasonal=seasons,
    ).smooth([0.5, 0.1, 0.2, 0.9])  # fmt: skip
    options = {"damping": 0.9, "period": 4}
    model = ets(tensor(peer.mse), *tensor([0.5], [0.1], [0.2]), initial=tensor([10, 0.1, *seasons]), **options)
    close(innovations(model, tensor(values)).error[0, :, 0], peer.resid)
    close(log_likelihood(model, tensor(values)), peer.llf)
    close(forecast(model, tensor(values), 6).mean[0, 0], peer.forecast(6))

    # From a diffuse start, it forecasts as if from the initial states that least squares would choose.
    starts = torch.cat([torch.zeros(1, 6), torch.eye(6)]).double()
    errors = innovations(
        ets(*tensor([1], [0.5], [0.1], [0.2]), initial=starts, **options), tensor(*[values] * 7)
    ).error[..., 0]
    best = np.linalg.lstsq((errors[0] - errors[1:]).T, errors[0], rcond=1e-10)[0]
    known, diffuse = (ets(*tensor([1], [0.5], [0.1], [0.2]), initial=each, **options) for each in (tensor(best), None))
    close(forecast(diffuse, tensor(values), 6).mean, forecast(known, tensor(values), 6).mean)


def test_maximum_likelihood_reaches_statsmodels_optimum_for_each_series():
    shocks = np.random.default_rng(2).standard_normal((3, 150))
    values = np.stack([lfilter([1, 0.4], [1, -phi], each).cumsum() for phi, each in zip((0.7, -0.7, 0.2), shocks)])
    values[:, 40:44] = np.nan

    def build(free, rows):
        return arima(stationary(free[:, :1]), -stationary(free[:, 1:]), tensor(1.0), differences=1)

    with torch.no_grad():
        fit = maximise_likelihood(build, torch.zeros(3, 2).double(), tensor(*values), concentrated=True)
    assert fit.converged.all()
    for row, each in enumerate(values):
        peer = sm.tsa.SARIMAX(each, order=(1, 1, 1), use_exact_diffuse=True).fit(disp=False, cov_type="none")
        close(fit.log_likelihood[row], peer.llf_obs.sum(), 1e-6)
        close(stationary(fit.parameters[:, :1])[row], peer.params[0], 5e-3)


def test_the_search_recovers_planted_dynamics():
    shocks = 50 * np.random.default_rng(3).standard_normal((2, 600))
    values = tensor(lfilter([1], [1, -0.7], shocks[0]).cumsum(), (20 + lfilter([1, -0.6], [1], shocks[1])).cumsum())
    predicted = forecast(search_arima(values, 1, 1), values, 30)
    covariance = predicted.covariance[:, 0, :, 0]
    close(covariance[:, 0, 1] / covariance[:, 0, 0], [1.7, 0.4], 0.06)
    close(covariance[:, 0, 0].sqrt() / 50, [1, 1], 0.05)
    close(predicted.mean[1, 0].diff()[-1] / 20, 1, 0.1)

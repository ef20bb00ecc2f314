import pytest
import torch

from htsdl.errors import HtsdlError
from htsdl.softdtw.functional import soft_dtw, soft_dtw_divergence
from htsdl.softdtw.loss import SoftDTWLoss


def test_options_reach_the_functions():
    x, y = torch.randn(3, 9), torch.randn(3, 7)
    divergences = soft_dtw_divergence(x, y, 0.3, band=2, y_lengths=[7, 3, 5])
    assert SoftDTWLoss(0.3, band=2)(x, y, y_lengths=[7, 3, 5]) == divergences.mean()
    assert SoftDTWLoss(0.3, band=2, reduction="sum")(x, y, y_lengths=[7, 3, 5]) == divergences.sum()
    assert torch.equal(SoftDTWLoss(divergence=False, reduction="none")(x, y), soft_dtw(x, y))


def test_descent_reaches_the_target():
    target, prediction = torch.linspace(0, 6, 20).sin()[None], torch.zeros(1, 20, requires_grad=True)
    loss = SoftDTWLoss()
    before = loss(prediction, target).item()
    for _ in range(100):
        prediction.data -= 0.2 * torch.autograd.grad(loss(prediction, target), prediction)[0]
    assert loss(prediction, target) < 1e-3 * before


@pytest.mark.parametrize("options", [{"gamma": 0}, {"band": -1}, {"reduction": "max"}])
def test_bad_options_fail_at_once(options):
    with pytest.raises(HtsdlError, match=next(iter(options))):
        SoftDTWLoss(**options)

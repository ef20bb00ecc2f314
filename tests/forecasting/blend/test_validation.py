import numpy as np
import pytest
import torch

import htsdl
from htsdl.runtime.threads import limited_threads


@pytest.mark.parametrize("freq", ["D", "MS"])
@pytest.mark.parametrize("position", [0, 5])
def test_values_after_an_origin_leave_its_validation_forecast_unchanged(make_shop, freq, position):
    shop = make_shop(freq, count=45)
    promo = shop.rng.random(shop.truth.shape) < 0.1
    shop.truth *= 1 + promo
    sales = shop.sales(0.2)
    before = shop.fit(sales, "DE", promo=promo).predict()
    origin = before.base.past.origins[position]
    sales[:, origin:] *= shop.rng.choice([0, 1, 5], sales[:, origin:].shape)
    after = shop.fit(sales, "DE", promo=promo).predict().base.past
    assert any(before.clustering) and after.origins == before.base.past.origins
    for name in ("mean", "deviation"):
        old, new = getattr(before.base.past, name), getattr(after, name)
        torch.testing.assert_close(new[: position + 1], old[: position + 1], rtol=1e-9, atol=0)
        assert not torch.allclose(new[position + 1], old[position + 1])


def test_the_first_validation_forecast_is_what_a_fit_on_that_day_would_give(make_shop):
    panel = make_shop("MS").panel()
    options = {"clusterer": "none", "forecaster": {"name": "blend", "pooled": True}}
    past = htsdl.Pipeline(12, **options).fit(panel).predict().base.past
    then = htsdl.Pipeline(12, **options).fit(panel.until(past.origins[0])).predict().base
    np.testing.assert_allclose(past.mean[0], then.mean, rtol=1e-6)


def test_fits_side_by_side_give_what_they_give_in_turn(make_shop):
    shop, found = make_shop("MS"), []
    panel = shop.panel(promo=shop.rng.random(shop.truth.shape) < 0.1)
    for threads in (1, 2):
        with limited_threads(threads):
            found.append(htsdl.Pipeline(12).fit(panel).predict().quantiles([0.1, 0.9]))
            assert torch.get_num_threads() == threads
    torch.testing.assert_close(*found)

import numpy as np
import pytest
import torch

from htsdl.softdtw.kernels import reference


def paths(i, j):
    if i == j == 0:
        yield [(0, 0)]
    elif i >= 0 and j >= 0:
        for before in ((i - 1, j), (i, j - 1), (i - 1, j - 1)):
            yield from ([*path, (i, j)] for path in paths(*before))


@pytest.mark.parametrize("band", [None, 0, 1])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (1, 4), (4, 4), (5, 3), (3, 5)])
def test_equals_the_sum_over_every_path(n, m, band):
    points = torch.randn(n + m, 2, dtype=torch.float64, requires_grad=True)
    cost = (points[:n, None] - points[None, n:]).square().sum(-1)
    allowed = [
        path
        for path in paths(n - 1, m - 1)
        if band is None or all(-band - max(n - m, 0) <= j - i <= band + max(m - n, 0) for i, j in path)
    ]
    expected = -0.7 * torch.stack([-cost[tuple(zip(*path))].sum() / 0.7 for path in allowed]).logsumexp(0)
    values, slopes = reference.sweep(points.detach(), np.array([[0, n, n, m]]), 0.7, band, True)
    torch.testing.assert_close(values[0], expected)
    torch.testing.assert_close(slopes[0], torch.autograd.grad(expected, points)[0])

import pytest
import scipy.sparse as sp
import torch

from htsdl.hierarchy.sparse import SparseMap

MATRIX = sp.random(5, 4, density=0.5, random_state=0)


@pytest.mark.parametrize("shape", [(4, 3), (2, 6, 4, 3), (4, 0)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_matches_the_dense_product(shape, dtype):
    values = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(SparseMap(MATRIX)(values), torch.tensor(MATRIX.toarray(), dtype=dtype) @ values)


def test_gradients_match_finite_differences():
    values = torch.randn(2, 4, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0), requires_grad=True)
    assert torch.autograd.gradcheck(SparseMap(MATRIX), values)
    assert torch.autograd.gradgradcheck(SparseMap(MATRIX), values)

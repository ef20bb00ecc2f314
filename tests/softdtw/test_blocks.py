import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from htsdl.softdtw.blocks import Block, pairwise_blocks
from htsdl.softdtw.functional import pairwise_divergence

sizes = st.tuples(st.integers(1, 4), st.integers(1, 9), st.integers(1, 3), st.integers(1, 9))


@settings(max_examples=20, deadline=None)
@given(st.lists(sizes, min_size=1, max_size=3), st.sampled_from([None, 1]))
def test_blocks_have_the_values_and_gradients_of_one_call_each(shapes, band):
    generator = torch.Generator().manual_seed(0)

    def series(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)

    blocks = [
        Block(series(n, time), torch.randint(1, time + 1, (n,), generator=generator), series(k, width))
        for n, time, k, width in shapes
    ]
    apart = [pairwise_divergence(x, y, 0.5, x_lengths=lengths, band=band) for x, lengths, y in blocks]
    together, weights = pairwise_blocks(blocks, 0.5, band), [series(*each.shape).relu() for each in apart]
    torch.testing.assert_close(together, apart)
    leaves = [each for block in blocks for each in (block.x, block.y)]
    torch.testing.assert_close(*(torch.autograd.grad(values, leaves, weights) for values in (together, apart)))

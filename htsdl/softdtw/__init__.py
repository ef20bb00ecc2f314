"""Soft-DTW: value, gradient and barycenter, with reference, CPU and CUDA back ends behind the same functions.

Results are float64 if either input is, and otherwise float32, for half-precision inputs too. The three terms of a
divergence are combined in float64. A pair whose value exceeds about `6e6 * gamma` is computed again in float64, so a
small `gamma` or values in the millions cost time rather than accuracy. On a CPU, results are the same to the last
bit on any number of threads and whichever pairs share a batch.

No cost matrix is stored. A value needs memory linear in length. A gradient recomputes the sweep strip by strip from
checkpoints, and pairs are taken in chunks, so scratch memory stays at a few hundred megabytes.

The tensors' device chooses the back end.

- CPU: A Numba kernel with 16 pairs to a vector (8 in float64), on `torch.get_num_threads()` threads. It is safe in
    forked workers. The first call in each precision compiles for about ten seconds; the result is cached on disk.
- CUDA: Triton kernels over tiles of the cost matrix, for many short pairs or a few long ones. First use on a device
    runs a small check against the plain PyTorch reference; if that fails, htsdl warns and uses the reference.

The operations are registered with `torch.library`, so `torch.compile(fullgraph=True)` takes them whole. They read
lengths and checks back to the host, so they cannot be captured in a CUDA graph.

Only first derivatives by `backward` or `torch.autograd.grad` are offered; second derivatives, forward mode and
`torch.func.grad` raise an error. So do NaN or an infinity inside a series, a zero length, and mismatched channels or
devices.
"""

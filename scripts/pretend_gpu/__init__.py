"""A pretend CUDA device, for a machine without one.

    PYTHONPATH=scripts python -m pretend_gpu forecast trainer=gpu    # the htsdl command line, on pretend GPUs

    with pretend_cuda() as log:    # strict=True raises at the first fault
        ...
    log.report()

Tensors stay on the CPU. A tag on each storage says which pretend device holds it, and `.device`, `.is_cuda` and `.to`
answer by the tag.

Faults are operations that mix devices (by PyTorch's rules, which allow CPU scalars, CPU indices and `copy_`),
`.numpy()` or a CPU generator on the device, operations without a CUDA kernel, a recurrent layer's backward pass in
evaluation mode, and collectives on the CPU or on another rank's device.

A launch is counted for each ATen operation that is no view, and for each Triton launch that the soft-DTW back end
plans. That is a floor, since sorts, factorisations and recurrent layers launch several. A sync is a read by the host,
or a shape that depends on the data.

Not modelled: time, memory limits, the order of atomics and cuDNN. Numba's kernel stands in for Triton's arithmetic, the
CPU's autocast lists for CUDA's, and Gloo for NCCL. Pickling drops the tags.
"""

from pretend_gpu.machine import pretend_cuda

__all__ = ["pretend_cuda"]

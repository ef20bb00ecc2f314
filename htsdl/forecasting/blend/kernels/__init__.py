"""The combiner's loops in Numba. Each gives what the PyTorch code of the same name does, to rounding.

No series' arithmetic depends on its neighbours or on the number of threads.
"""

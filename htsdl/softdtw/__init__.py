"""Soft-DTW: value, gradient and barycenter, with reference, CPU and CUDA back ends behind the same functions."""

"""The Kalman filter, and models in state-space form.

The filter is batched and differentiable, with an exact diffuse start. NaN is a missing value. Any matrix may vary
with time, noise may be zero, and an observation that repeats earlier ones is passed over.
"""

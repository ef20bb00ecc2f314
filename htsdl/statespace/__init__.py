"""The Kalman filter, and models in state-space form."""

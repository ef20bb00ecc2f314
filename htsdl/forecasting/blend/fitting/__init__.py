"""Fitting the effects' coefficients, on the CPU and without gradients."""

"""Hydra configs, shipped as the package ."""

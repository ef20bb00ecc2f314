"""Hydra configs, shipped as the package `htsdl.conf`."""

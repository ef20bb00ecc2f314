"""Devices, ranks, threads, disks and compiled kernels: what every stage runs on."""

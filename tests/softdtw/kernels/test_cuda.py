"""Triton chooses between its interpreter and its compiler when it is imported, so each gets a process of its own."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

pytestmark = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs triton")

WITH_GPUS = {**os.environ, "CUDA_VISIBLE_DEVICES": os.environ["HTSDL_TEST_GPUS"]}


def run(name, interpret, environment=os.environ):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", str(Path(__file__).with_name(name))]
    environment = {**environment, "TRITON_INTERPRET": str(int(interpret)), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_kernels_under_the_interpreter():
    run("triton_runs.py", interpret=True)


def test_kernels_on_the_device():
    probe = [sys.executable, "-c", "import torch; assert torch.cuda.is_available()"]
    if not torch.version.cuda or subprocess.run(probe, env=WITH_GPUS, capture_output=True).returncode:
        pytest.skip("needs a CUDA device")
    run("triton_runs.py", interpret=False, environment=WITH_GPUS)


def test_kernels_compile_for_sm_86_without_spills():
    run("triton_builds.py", interpret=False)

"""Compiles every kernel for the RTX 3090, which needs no GPU. Run by test_cuda.py."""

import re
import subprocess

import pytest
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from htsdl.softdtw.kernels import cuda, cuda_kernels


@pytest.mark.parametrize(("dtype", "one_channel"), [("fp32", True), ("fp64", False)])
@pytest.mark.parametrize("launch", [cuda.SMALL_TILES, cuda.LARGE_TILES])
@pytest.mark.parametrize(
    ("name", "record"),
    [("advance_wave", False), ("advance_wave", True), ("retreat_wave", None), ("add_tile_slopes", None)],
)
def test_no_register_spills(tmp_path, name, record, launch, dtype, one_channel):
    kernel = getattr(cuda_kernels, name)
    items = launch.slope_items if name == "add_tile_slopes" else launch.items
    # As at a launch: an integer equal to one becomes a constant, and torch's buffers are known to be aligned.
    known = {"RECORD": record, "ITEMS": items, "TILE": launch.tile} | ({"channels": 1} if one_channel else {})
    constants = {key: value for key, value in known.items() if key in kernel.arg_names}
    kinds = dict.fromkeys([*cuda_kernels._VARYING, "channels"], "i32") | {"table": "*i64", "totals": "*fp64"}
    signature = {key: "constexpr" if key in constants else kinds.get(key, f"*{dtype}") for key in kernel.arg_names}
    aligned = {(at,): [["tt.divisibility", 16]] for at, kind in enumerate(signature.values()) if kind[0] == "*"}
    source = ASTSource(kernel, signature, constants, aligned)
    compiled = triton.compile(source, target=GPUTarget("cuda", 86, 32), options={"num_warps": launch.warps})
    assert compiled.asm["cubin"]

    (tmp_path / "kernel.ptx").write_text(compiled.asm["ptx"])
    command = [triton.knobs.nvidia.ptxas.path, "-v", "--gpu-name=sm_86", "kernel.ptx", "-o", "kernel.cubin"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert set(re.findall(r"(\d+) bytes (?:spill|stack)", report)) == {"0"}, report

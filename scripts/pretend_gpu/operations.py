"""ATen's operations: where each would run, whether CUDA would refuse it, and what it would cost."""

import functools
import re
from importlib import resources
from typing import NamedTuple

import torch
import yaml
from torch.utils._python_dispatch import TorchDispatchMode

from htsdl.softdtw import terms
from pretend_gpu.functions import Functions
from pretend_gpu.log import ANY, HOST, LOG, site
from pretend_gpu.places import device_of, tag, tensors, where

_FREE = re.compile(
    r"(new_)?empty.*|detach|alias|lift_fresh|_unsafe_view|set_|resize_|.*squeeze_|t_|transpose_|as_strided_|sym_.*"
    r"|is_.*_size|unsafe_split.*"
)
_SYNC = re.compile(
    r"_local_scalar_dense|nonzero|masked_select|_?unique.*|bincount|equal|_linalg_check_errors"
    r"|_?linalg_(eigh|svd|eig|lstsq)|allclose"
)
_NO_HOST_SCALARS = re.compile(r"cat|stack|mm|bmm|addmm|mv|dot|gather|scatter.*|index_add_?|index_select|index_copy_?")
_PRODUCTS = {"mm", "bmm", "addmm", "mv", "dot", "baddbmm", "addmv"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class _Facts(NamedTuple):
    name: str
    composite: bool
    free: bool
    sync: bool
    cpu_only: bool


@functools.cache
def cpu_only():
    """The operations that PyTorch declares with a CPU kernel and none for CUDA."""
    text = (resources.files("torchgen") / "packaged/ATen/native/native_functions.yaml").read_text("utf-8")
    found = set()
    for entry in yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader)):
        keys = {key.strip() for keys in entry.get("dispatch", {}) for key in keys.split(",")}
        if "CPU" in keys and "CUDA" not in keys and not any("Composite" in key for key in keys):
            found.add(entry["func"].split("(")[0])
    return found


@functools.cache
def _facts(func):
    name, overload = func._schema.name.split("::")[1], func._schema.overload_name
    full = f"{name}.{overload}" if overload else name
    return _Facts(
        name,
        torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), "CompositeImplicitAutograd"),
        func.is_view or bool(_FREE.fullmatch(name)),
        bool(_SYNC.fullmatch(name)) or full == "repeat_interleave.Tensor",
        full in cpu_only() and not name.startswith(("mkldnn", "_slow_conv", "_thnn")),
    )


class Operations(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.namespace == "htsdl":
            with torch._C._EnableTorchFunction(), Functions(), self:
                return getattr(terms, func._opname)(*args, **kwargs)
        with torch._C.DisableTorchFunction():
            return self._aten(func, args, kwargs) if func.namespace == "aten" else func(*args, **kwargs)

    def _aten(self, func, args, kwargs):
        facts = _facts(func)
        if facts.composite:
            with self:
                return func.decompose(*args, **kwargs)
        if facts.name == "lift_fresh":
            return func(*args)
        given = tensors(args, kwargs)
        place = _place(func, facts.name, args, given)
        if place >= 0:
            _check_kernel(facts, kwargs, given)
        result = func(*args, **kwargs)
        made = tensors(result)
        for each in made:
            if func.is_view:
                if given and given[0].layout != torch.strided:
                    tag(each, place)
            elif not func._schema.is_mutable or where(each) == ANY:
                tag(each, place)
        if place != HOST and not facts.free and not LOG.quiet:
            _count(facts, args, given + made)
        return result


def _place(func, name, args, given):
    """Where the operation runs. Tensors on several devices are a fault, except where PyTorch allows them."""
    places = [where(each) for each in given]
    if not given:
        return LOG.ambient
    if name == "copy_":
        if ANY not in places:
            LOG.transfer(places[1], places[0])
        return places[0]
    cards, hosts = {each for each in places if each >= 0}, [t for t, p in zip(given, places) if p == HOST]
    if not cards:
        return HOST if ANY not in places or any(each.dim() for each in hosts) else ANY
    if name in _INDEXING:
        if places[0] == HOST:
            LOG.fault(f"{name}: a CPU tensor with cuda indices or values")
        LOG.uploads[site()] += sum(where(each) == HOST for each in tensors(args[1]))
        hosts = [each for each in tensors(args[2:]) if where(each) == HOST]
    written = func._schema.is_mutable and places[0] == HOST and name.endswith("_")
    if len(cards) > 1 or written or any(each.dim() or _NO_HOST_SCALARS.fullmatch(name) for each in hosts):
        LOG.fault(f"{name}: expected all tensors on the same device, found {[str(device_of(p)) for p in places][:6]}")
    return min(cards)


def _check_kernel(facts, kwargs, given):
    if kwargs.get("generator") is not None:
        LOG.fault(f"{facts.name}: expected a 'cuda' generator but found 'cpu'")
    if facts.cpu_only or (facts.name in _PRODUCTS and not given[-1].is_floating_point() and not given[-1].is_complex()):
        LOG.fault(f"{facts.name}: no CUDA kernel for {given[-1].dtype if given else ''}")


def _count(facts, args, operands):
    here = site()
    if facts.sync or (facts.name in _INDEXING and _by_mask(facts.name, args)):
        LOG.syncs[here] += 1
    if facts.name not in ("_local_scalar_dense", "_linalg_check_errors"):
        LOG.launches[here] += 1
        LOG.operations[facts.name] += 1
        LOG.float64 = max([LOG.float64, *(each.numel() for each in operands if each.dtype == torch.float64)])


def _by_mask(name, args):
    """Whether the host must count a mask's entries first. Filling with one value needs no count."""
    indices = tensors(args[1])
    filled = name != "index" and args[2].numel() == 1 and len(indices) == 1 and not (args[3:] and args[3])
    return not filled and any(each.dtype == torch.bool and where(each) >= 0 for each in indices)

"""Keeps a layer's sizes and layout out of compiled graphs, so that blocks of one shape share their compiled code.

Packed layers of one shape differ in their length, and a graph would hold that. So it gets a *handle* instead: a tensor
of one byte, whose address names the function that the operators here call when they run.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_functions: dict[int, weakref.WeakMethod[Callable[..., Tensor]]] = {}


def handle_of(method: Callable[..., Tensor], device: torch.device) -> Tensor:
    """It is no parameter and no buffer, so nothing offloads or reloads it, and its value is never read."""
    handle = torch.zeros(1, dtype=torch.uint8, device=device)
    _functions[handle.data_ptr()] = weakref.WeakMethod(method)
    weakref.finalize(handle, _functions.pop, handle.data_ptr(), None)
    return handle


def _call(handle: Tensor, *arguments: object) -> Tensor:
    function = _functions[handle.data_ptr()]() if handle.data_ptr() in _functions else None
    if function is None:
        raise RuntimeError("a compiled graph has outlived its watersic layer, or has copied the layer's handle")
    return function(*arguments)


def _fake_linear(handle: Tensor, x: Tensor, bias: Tensor | None, out_features: int) -> Tensor:
    return x.new_empty((*x.shape[:-1], out_features))


def _fake_embedding(handle: Tensor, ids: Tensor, features: int, dtype: torch.dtype) -> Tensor:
    return ids.new_empty((*ids.shape, features), dtype=dtype)


def _fake_experts(handle: Tensor, x: Tensor, ids: Tensor, shares: Tensor) -> Tensor:
    return x.new_empty(x.shape)


_LIBRARY = torch.library.Library("watersic_vllm", "DEF")


def _define(name: str, arguments: str, fake: object) -> Any:
    _LIBRARY.define(f"{name}(Tensor handle, Tensor x, {arguments}) -> Tensor")
    _LIBRARY.impl(name, _call, "CompositeExplicitAutograd")
    torch.library.register_fake(f"watersic_vllm::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.watersic_vllm, name).default


linear = _define("linear", "Tensor? bias, SymInt out_features", _fake_linear)
embedding = _define("embedding", "SymInt features, ScalarType dtype", _fake_embedding)
experts = _define("experts", "Tensor ids, Tensor shares", _fake_experts)

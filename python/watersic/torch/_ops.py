"""The operators `torch.ops.watersic.*`.

Each takes an image as `weight`, of any dtype, and its layout. They keep no state, so to a compiled or exported graph
the image is an input like any other weight.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from . import _kernels
from ._kernels import Image


def _refuse_tangents() -> None:
    """torch would take the derivative of an operator that has no formula to be zero."""
    if forward_ad._current_level >= 0:
        raise NotImplementedError("watersic's operators have no forward-mode derivative: make the module dense first")


def _linear(x: Tensor, weight: Tensor, bias: Tensor | None, out_features: int, layout: Sequence[int] = ()) -> Tensor:
    _refuse_tangents()
    return _kernels.multiply(x, weight, bias, out_features, layout)


def _linear_backward(gradient: Tensor, weight: Tensor, in_features: int, layout: Sequence[int] = ()) -> Tensor:
    _refuse_tangents()
    return _kernels.multiply_transposed(gradient, Image(weight, layout), in_features)


def _embedding(ids: Tensor, weight: Tensor, n: int, k: int, dtype: torch.dtype, layout: Sequence[int] = ()) -> Tensor:
    return _kernels.look_up(ids, Image(weight, layout), (n, k), dtype)


def _dequantize(weight: Tensor, n: int, k: int, dtype: torch.dtype, layout: Sequence[int] = ()) -> Tensor:
    return _kernels.expand(Image(weight, layout), (n, k), dtype)


def _experts(x: Tensor, ids: Tensor, shares: Tensor, weight: Tensor, layout: Sequence[int] = ()) -> Tensor:
    _refuse_tangents()
    return _kernels.mix(x, ids, shares, Image(weight, layout))


def _fake_experts(x: Tensor, ids: Tensor, shares: Tensor, weight: Tensor, layout: object = ()) -> Tensor:
    _ensure_data(x, ids, shares, weight)
    return x.new_empty(x.shape)


def _fake_linear(x: Tensor, weight: Tensor, bias: Tensor | None, out_features: int, layout: object = ()) -> Tensor:
    _ensure_data(x, weight, bias)
    return x.new_empty((*x.shape[:-1], out_features))


def _fake_linear_backward(gradient: Tensor, weight: Tensor, in_features: int, layout: object = ()) -> Tensor:
    return _fake_linear(gradient, weight, None, in_features)


def _fake_embedding(ids: Tensor, weight: Tensor, n: int, k: int, dtype: torch.dtype, layout: object = ()) -> Tensor:
    _ensure_data(ids, weight)
    return ids.new_empty((*ids.shape, k), dtype=dtype)


def _fake_dequantize(weight: Tensor, n: int, k: int, dtype: torch.dtype, layout: object = ()) -> Tensor:
    return weight.new_empty((n, k), dtype=dtype)


def _ensure_data(x: Tensor, *operands: Tensor | None) -> None:
    """One operand on the meta device sends a call here, and a real input would get an uninitialised result."""
    if not x.is_meta and any(operand is not None and operand.is_meta for operand in operands):
        raise RuntimeError(f"the layer or its bias is on the meta device, but its input is on {x.device}")


def _keep_for_backward(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    x, weight, _, _, layout = inputs
    ctx.in_features, ctx.layout = x.shape[-1], layout
    ctx.save_for_backward(weight)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    wants_x, _, wants_bias, *others = ctx.needs_input_grad
    of_x = linear_backward(gradient, *ctx.saved_tensors, ctx.in_features, ctx.layout) if wants_x else None
    of_bias = gradient.reshape(-1, gradient.shape[-1]).sum(0) if wants_bias else None
    return of_x, None, of_bias, *(None for _ in others)


def _keep_for_second_backward(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    gradient, weight, _, ctx.layout = inputs
    ctx.out_features = gradient.shape[-1]
    ctx.save_for_backward(weight)


def _second_backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    of_gradient = linear(gradient, *ctx.saved_tensors, None, ctx.out_features, ctx.layout)
    return of_gradient, *(None for _ in ctx.needs_input_grad[1:])


def _no_backward(ctx: Any, gradient: Tensor) -> None:
    raise NotImplementedError("this operator has no backward pass: use the module `watersic.torch.Experts`")


# `torch.library.custom_op` would add more to each call than a small layer takes.
_LIBRARY = torch.library.Library("watersic", "DEF")


def _define(name: str, arguments: str, function: object, fake: object) -> Any:
    _LIBRARY.define(f"{name}({arguments}, int[] layout=[]) -> Tensor")
    _LIBRARY.impl(name, function, "CompositeExplicitAutograd")
    torch.library.register_fake(f"watersic::{name}", fake, lib=_LIBRARY)
    return getattr(torch.ops.watersic, name).default


_MATRIX = "Tensor weight, SymInt n, SymInt k, ScalarType dtype"
linear = _define("linear", "Tensor x, Tensor weight, Tensor? bias, SymInt out_features", _linear, _fake_linear)
linear_backward = _define(
    "linear_backward", "Tensor gradient, Tensor weight, SymInt in_features", _linear_backward, _fake_linear_backward
)
embedding = _define("embedding", f"Tensor ids, {_MATRIX}", _embedding, _fake_embedding)
dequantize = _define("dequantize", _MATRIX, _dequantize, _fake_dequantize)
experts = _define("experts", "Tensor x, Tensor ids, Tensor shares, Tensor weight", _experts, _fake_experts)
torch.library.register_autograd("watersic::linear", _backward, setup_context=_keep_for_backward, lib=_LIBRARY)
torch.library.register_autograd(
    "watersic::linear_backward", _second_backward, setup_context=_keep_for_second_backward, lib=_LIBRARY
)
torch.library.register_autograd("watersic::experts", _no_backward, lib=_LIBRARY)

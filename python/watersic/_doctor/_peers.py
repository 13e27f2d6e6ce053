"""Times what a user would otherwise call, as the crate times its own kernels: a graph over enough copies of the
weights to overflow L2. All are in bfloat16, and the quantized ones have 4 bits in groups of 128."""

import importlib.util
import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import torch

from ..torch import Linear
from ._checks import layer
from ._protocol import SLOW, Check, Skipped, announce, send

# Tensors to be copied, and the product of an input with one copy of them.
Weights: TypeAlias = tuple[list[torch.Tensor], Callable[..., object]]

_BLOCK, _EXPERTS = "Llama-3-8B block", "Qwen3-30B-A3B experts"
_GROUP, _TYPE = 128, torch.bfloat16


def checks(device: torch.device, scale: dict[str, Any]) -> list[Check]:
    shapes = [(sum(outputs), k) for outputs, k in scale["block"]]
    columns: list[tuple[str, str, Callable[..., Weights], Any]] = [
        (_BLOCK, "torch dense", _dense, shapes),
        (_BLOCK, "torch int4", _torch_int4, shapes),
        (_BLOCK, "vLLM Marlin", _marlin, shapes),
        (_BLOCK, "vLLM Machete", _machete, shapes),
        (_EXPERTS, "vLLM Marlin", partial(_marlin_experts, *scale["experts"][0]), [scale["experts"][1]]),
    ]
    timings: list[Check] = [(f"{one[0]}, {one[1]}", partial(_column, device, scale, *one)) for one in columns]
    return [("the host's time for an eager call", partial(_host_time, device)), *timings]


def _column(
    device: torch.device, scale: dict[str, Any], table: str, column: str, make: Callable[..., Weights], shapes: Any
) -> str:
    announce("making the weights", SLOW)
    if "vLLM" in column and importlib.util.find_spec("vllm") is None:
        raise Skipped("vLLM is not installed")
    totals = dict.fromkeys(scale["tokens"], 0.0)
    for n, k in shapes:
        try:
            tensors, multiply = make(n, k, device)
            multiply(torch.randn(1, k, dtype=_TYPE, device=device), *tensors)
        except Exception as error:
            raise Skipped(f"it does not run here: {type(error).__name__}: {str(error)[:200]}") from None
        count = scale["working_set"] // sum(tensor.nbytes for tensor in tensors) + 1
        copies = [[tensor.clone() for tensor in tensors] for _ in range(count)]
        for tokens in totals:
            announce(f"{n} x {k}, {tokens} tokens", SLOW)
            x = torch.randn(tokens, k, dtype=_TYPE, device=device)
            calls = [partial(multiply, x, *copy) for copy in copies]
            totals[tokens] += _seconds(calls, device, scale["samples"]) / count
    for tokens, seconds in totals.items():
        send({"timing": {"table": table, "column": column, "tokens": tokens, "seconds": seconds}})
    return "µs by tokens, " + ", ".join(f"{tokens}: {1e6 * seconds:.1f}" for tokens, seconds in totals.items())


def _seconds(calls: list[Any], device: torch.device, samples: int) -> float:
    def enqueue() -> None:
        for call in calls:
            call()

    enqueue()
    if device.type == "cpu":
        return _on_the_host(enqueue, 1, device)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        enqueue()

    def sample() -> float:
        start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        graph.replay()
        start.record()
        graph.replay()
        end.record()
        end.synchronize()
        return float(start.elapsed_time(end)) / 1e3

    return statistics.median(sample() for _ in range(samples))


def _on_the_host(call: Callable[[], object], count: int, device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    started = time.perf_counter()
    for _ in range(count):
        call()
    return (time.perf_counter() - started) / count


def _host_time(device: torch.device) -> str:
    """Few enough calls at a time that the driver's queue never fills."""
    announce("256 x 256, one token", SLOW)
    x, packed = torch.randn(1, 256, dtype=_TYPE, device=device), Linear(layer(256, 256), device=device)
    dense = torch.nn.Linear(256, 256, bias=False, dtype=_TYPE, device=device)
    calls = (partial(module.__call__, x) for module in (packed, dense))
    ours, theirs = (min(_on_the_host(call, 100, device) for _ in range(20)) for call in calls)
    return f"{1e6 * ours:.1f} µs with its launch, and {1e6 * theirs:.1f} for torch.nn.Linear"


def _dense(n: int, k: int, device: torch.device) -> Weights:
    return [torch.randn(n, k, dtype=_TYPE, device=device)], torch.nn.functional.linear


def _torch_int4(n: int, k: int, device: torch.device) -> Weights:
    codes = torch.randint(256, (n, k // 2), dtype=torch.uint8, device=device)
    scales = torch.rand(k // _GROUP, n, 2, dtype=_TYPE, device=device)
    product = torch.ops.aten._weight_int4pack_mm
    return [torch.ops.aten._convert_weight_to_int4pack(codes, 8), scales], lambda x, w, s: product(x, w, _GROUP, s)


def _random_codes(shape: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Any bits are valid codes in any layout, and take the same time."""
    return torch.randint(-(2**31), 2**31, shape, dtype=torch.int32, device=device)


def _marlin_weights(n: int, k: int, device: torch.device, *leading: int) -> list[torch.Tensor]:
    scales = torch.rand(*leading, k // _GROUP, n, dtype=_TYPE, device=device) / k
    return [_random_codes((*leading, k // 16, 2 * n), device), scales]


def _marlin(n: int, k: int, device: torch.device) -> Weights:
    from vllm.model_executor.layers.quantization.utils import marlin_utils as marlin
    from vllm.scalar_type import scalar_types

    rest = marlin.marlin_make_empty(device), marlin.marlin_make_workspace_new(device), scalar_types.uint4b8, n, k
    return _marlin_weights(n, k, device), lambda x, w, s: marlin.apply_gptq_marlin_linear(x, w, s, *rest)


def _machete(n: int, k: int, device: torch.device) -> Weights:
    from vllm import _custom_ops as ops
    from vllm.scalar_type import scalar_types

    kind = scalar_types.uint4b8
    codes = ops.machete_prepack_B(_random_codes((n, k // 8), device).t(), _TYPE, kind, _TYPE)
    scales = torch.rand(k // _GROUP, n, dtype=_TYPE, device=device)
    return [codes, scales], lambda x, w, s: ops.machete_mm(x, w, kind, b_group_scales=s, b_group_size=_GROUP)


def _marlin_experts(chosen: int, count: int, n: int, k: int, device: torch.device) -> Weights:
    from vllm.model_executor.layers.fused_moe.experts.marlin_moe import fused_marlin_moe
    from vllm.scalar_type import scalar_types

    routes: dict[int, tuple[torch.Tensor, torch.Tensor]] = {}

    def multiply(x: torch.Tensor, *weights: torch.Tensor) -> object:
        # The first call on a copy is outside the graph, and draws its routes.
        key = hash((len(x), weights[0].data_ptr()))
        if key not in routes:
            shares, ids = torch.rand(len(x), count, device=device).topk(chosen)
            routes[key] = shares, ids.int()
        inner, inner_scales, down, down_scales = weights
        return fused_marlin_moe(
            x, inner, down, None, None, inner_scales, down_scales, *routes[key], scalar_types.uint4b8.id
        )

    return _marlin_weights(2 * n, k, device, count) + _marlin_weights(k, n, device, count), multiply

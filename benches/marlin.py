"""Times vLLM's Marlin kernel for `benches/gpu.rs`, by the same method: a graph over enough copies to overflow L2.

The argument is JSON with `shapes`, `tokens` and `working_set`. The last line printed maps each type to the seconds
that all the shapes take together, for each number of tokens.
"""

import json
import sys
from collections.abc import Callable

import torch
from vllm.model_executor.layers.quantization.utils import marlin_utils, marlin_utils_test
from vllm.scalar_type import scalar_types

GROUP = 128
SAMPLES = 10
TYPES = {"f16": torch.float16, "bf16": torch.bfloat16}


def seconds(enqueue: Callable[[], None]) -> float:
    enqueue()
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

    return sorted(sample() for _ in range(SAMPLES))[SAMPLES // 2]


def time_layer(n: int, k: int, dtype: torch.dtype, token_counts: list[int], working_set: int) -> list[float]:
    device = torch.device("cuda")
    dense = torch.randn(k, n, dtype=dtype, device=device)
    _, weight, scales = marlin_utils_test.marlin_quantize(dense, scalar_types.uint4b8, GROUP)
    copies = [(weight.clone(), scales.clone()) for _ in range(working_set // weight.nbytes + 1)]
    workspace, no_zeros = marlin_utils.marlin_make_workspace_new(device), marlin_utils.marlin_make_empty(device)

    def call_time(tokens: int) -> float:
        x = torch.randn(tokens, k, dtype=dtype, device=device)

        def enqueue() -> None:
            for codes, steps in copies:
                marlin_utils.apply_gptq_marlin_linear(x, codes, steps, no_zeros, workspace, scalar_types.uint4b8, n, k)

        return seconds(enqueue) / len(copies)

    return [call_time(tokens) for tokens in token_counts]


def main() -> None:
    job = json.loads(sys.argv[1])
    totals = {}
    for name, dtype in TYPES.items():
        layers = [time_layer(n, k, dtype, job["tokens"], job["working_set"]) for n, k in job["shapes"]]
        totals[name] = [sum(times) for times in zip(*layers, strict=True)]
    print(json.dumps(totals))


if __name__ == "__main__":
    main()

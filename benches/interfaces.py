"""Times each feature through each interface on a CPU, beside what a user would otherwise call.

    make bench-interfaces [SECTIONS="torch numpy"] [THREADS=2]

The two sides take turns, and a ratio is the median of the rounds' ratios of our time to theirs. Unless a row says
otherwise, theirs is dense float32.
"""

import argparse
import ctypes
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn import functional

import watersic
import watersic.torch

ROOT = Path(__file__).parents[1]
SHAPES = [(576, 576), (4096, 4096)]
TOKENS = [1, 16, 256]
# Granite 3.1 1B's: all, those chosen, the features and the intermediate size.
EXPERTS, CHOSEN, FEATURES, INTERMEDIATE = 32, 8, 1024, 512
# `WATERSIC_F32`.
F32 = 1
PROMPT = "Write a long story about a lighthouse."

# It gives its own time in seconds, if the time of the whole call is not the one that counts.
Side = Callable[[], Any]


class Case(NamedTuple):
    name: str
    ours: Side
    theirs: Side
    target: float | None = None


class Seconds(float):
    pass


def race(case: Case) -> tuple[float, float]:
    """Our seconds, and the ratio."""

    def timed(side: Side, calls: int) -> float:
        started = time.perf_counter()
        for _ in range(calls):
            if isinstance(result := side(), Seconds):
                return result
        return (time.perf_counter() - started) / calls

    first = time.perf_counter()
    longest = max(min(timed(side, 1), timed(side, 1)) for side in case[1:3])
    calls, count = max(1, int(0.02 / longest)), 3 if time.perf_counter() - first > 8 else 9
    rounds = [(timed(case.ours, calls), timed(case.theirs, calls)) for _ in range(count)]
    return statistics.median(ours for ours, _ in rounds), statistics.median(ours / theirs for ours, theirs in rounds)


@cache
def encoded(n: int, k: int) -> Any:
    """A layer at 4 bits, whose channels are spread as those of real layers are."""
    rng = np.random.default_rng(n + k)
    covariance = watersic.Covariance.from_matrix(np.diag(np.exp(1.5 * rng.standard_normal(k))))
    return watersic.quantize(rng.standard_normal((n, k), np.float32) * k**-0.5, covariance, bits=4)


def dense(layer: Any) -> torch.Tensor:
    return torch.from_numpy(layer.dequantize()).clone()


def text_ids(options: argparse.Namespace, count: int) -> torch.Tensor:
    from transformers import AutoTokenizer

    text = "\n".join(path.read_text() for path in sorted(ROOT.glob("docs/*.md")))
    return torch.tensor(AutoTokenizer.from_pretrained(options.model)(text, verbose=False).input_ids[:count])


def embedding_of(options: argparse.Namespace) -> Any:
    return watersic.load(options.model)["model.embed_tokens"]


def expert_layers() -> list[watersic.Expert]:
    inner = encoded(INTERMEDIATE, FEATURES)
    return [watersic.Expert(inner, inner, encoded(FEATURES, INTERMEDIATE))] * EXPERTS


def dense_experts() -> Callable[[torch.Tensor, torch.Tensor, torch.Tensor], torch.Tensor]:
    """The loop of transformers' own experts."""
    weights = [(torch.cat([dense(gate), dense(up)]), dense(down)) for gate, up, down, *_ in expert_layers()]

    def forward(x: torch.Tensor, ids: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        y = torch.zeros_like(x)
        for number in ids.unique().tolist():
            tokens, choices = (ids == number).nonzero(as_tuple=True)
            gate, up = functional.linear(x[tokens], weights[number][0]).chunk(2, -1)
            output = functional.linear(functional.silu(gate) * up, weights[number][1])
            y.index_add_(0, tokens, output * shares[tokens, choices, None])
        return y

    return forward


def routed(tokens: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    shares, ids = torch.rand(tokens, EXPERTS).topk(CHOSEN)
    return torch.randn(tokens, FEATURES), ids, shares


def with_backward(function: Callable[..., torch.Tensor], *inputs: torch.Tensor) -> None:
    leaves = [one.detach().requires_grad_(one.is_floating_point()) for one in inputs]
    with torch.enable_grad():
        y = function(*leaves)
        y.backward(y.detach())


def command(options: argparse.Namespace, *words: object) -> Any:
    line = [options.command, *map(str, words), "--json", "--threads", str(options.threads)]
    return json.loads(subprocess.run(line, check=True, capture_output=True).stdout)


def rust_cases(options: argparse.Namespace) -> Iterator[Case]:
    """`watersic bench` times the crate's calls. Here it keeps to one copy of the weights, as the other side does."""

    def bench(*words: object) -> Seconds:
        return Seconds(command(options, "bench", "--working-set", 1, *words)["seconds"])

    for (n, k), tokens in zip(SHAPES, (1, 256), strict=True):
        theirs = partial(functional.linear, torch.randn(tokens, k), dense(encoded(n, k)))
        yield Case(
            f"`matmul`, {n} x {k}, M = {tokens}", partial(bench, "--shape", f"{n}x{k}", "--tokens", tokens), theirs
        )
    sizes = "--experts", f"{CHOSEN}/{EXPERTS}", "--shape", f"{INTERMEDIATE}x{FEATURES}"
    for tokens in (1, 512):
        yield Case(
            f"experts, M = {tokens}",
            partial(bench, *sizes, "--tokens", tokens),
            partial(dense_experts(), *routed(tokens)),
        )


def c_cases(options: argparse.Namespace) -> Iterator[Case]:
    library, size = ctypes.CDLL(options.library), ctypes.c_size_t
    library.watersic_cpu_set_threads(size(options.threads))

    def call(name: str, *arguments: object) -> None:
        if status := getattr(library, name)(*arguments):
            raise RuntimeError(f"{name} gave status {status}")

    for n, k in SHAPES:
        record, layer, repacked = encoded(n, k).to_bytes(), ctypes.c_void_p(), ctypes.c_void_p()
        call("watersic_layer_from_bytes", record, size(len(record)), ctypes.byref(layer))
        call("watersic_cpu_layer_new", layer, ctypes.byref(repacked))
        weights = dense(encoded(n, k))
        for tokens in TOKENS[::2]:
            x, y = torch.randn(tokens, k), torch.empty(tokens, n)
            # A `WatersicCall`, whose last word is the two types.
            fields = (size * 8)(8 * ctypes.sizeof(size), tokens, x.data_ptr(), y.data_ptr(), 0, 0, 0, F32 << 32 | F32)
            ours = partial(call, "watersic_cpu_matmul", repacked, fields)
            yield Case(f"`matmul`, {n} x {k}, M = {tokens}", ours, partial(torch.mm, x, weights.T, out=y))
        ours = partial(call, "watersic_layer_dequantize", layer, ctypes.c_void_p(weights.data_ptr()), size(n * k))
        yield Case(
            f"`dequantize`, {n} x {k}, against widening bf16 in place", ours, partial(weights.copy_, weights.bfloat16())
        )


def numpy_cases(options: argparse.Namespace) -> Iterator[Case]:
    def widen(halves: Any) -> Any:
        return (halves.astype(np.uint32) << 16).view(np.float32)

    for n, k in SHAPES:
        layer, weights = encoded(n, k), encoded(n, k).dequantize()
        for tokens in TOKENS[::2]:
            x = torch.randn(tokens, k).numpy()
            ours = partial(watersic.CpuLayer(layer).matmul, x)
            yield Case(f"`matmul`, {n} x {k}, M = {tokens}", ours, partial(np.matmul, x, weights.T))
        theirs = partial(widen, (weights.view(np.uint32) >> 16).astype(np.uint16))
        yield Case(
            f"`dequantize`, {n} x {k}, against widening bf16", layer.dequantize, theirs, 1 if n == 4096 else None
        )
    table, ids = embedding_of(options), text_ids(options, 4096).numpy()
    ours, theirs = partial(watersic.CpuLayer(table).lookup, ids), partial(table.dequantize().take, ids, 0)
    yield Case("`lookup`, 4,096 tokens of text", ours, theirs, 8)
    for tokens in (1, 512):
        inputs = routed(tokens)
        ours = partial(watersic.CpuExperts(expert_layers()).forward, *(one.numpy() for one in inputs))
        yield Case(f"experts, M = {tokens}", ours, partial(dense_experts(), *inputs))


def torch_cases(options: argparse.Namespace) -> Iterator[Case]:
    for n, k in SHAPES:
        packed = watersic.torch.Linear(encoded(n, k))
        twin = packed.dequantize().requires_grad_(False)
        for tokens in TOKENS:
            x, target = torch.randn(tokens, k), 1.1 if (n, tokens) == (576, 1) else None
            yield Case(f"`Linear`, {n} x {k}, M = {tokens}", partial(packed, x), partial(twin, x), target)
            yield Case("The same and backward", partial(with_backward, packed, x), partial(with_backward, twin, x))
        name = f"`dequantize`, {n} x {k}, against widening bf16"
        yield Case(name, packed.dequantize, twin.weight.bfloat16().float, 1 if n == 4096 else None)
    table = watersic.torch.Embedding(embedding_of(options))
    for tokens, target in ((1, None), (4096, 8)):
        ids = text_ids(options, tokens)
        yield Case(f"`Embedding`, M = {tokens}", partial(table, ids), partial(table.dequantize(), ids), target)
    sides = watersic.torch.Experts(expert_layers()), dense_experts()
    for tokens, target in ((1, 1.0), (32, None), (512, 1.2)):
        inputs = routed(tokens)
        yield Case(f"`Experts`, M = {tokens}", partial(sides[0], *inputs), partial(sides[1], *inputs))
        ours, theirs = (partial(with_backward, side, *inputs) for side in sides)
        yield Case("The same and backward", ours, theirs, target)


def transformers_cases(options: argparse.Namespace) -> Iterator[Case]:
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    def step(model: Any, optimizer: torch.optim.Optimizer, ids: torch.Tensor) -> None:
        with torch.enable_grad():
            model(ids, labels=ids).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    loaders = [
        partial(AutoModelForCausalLM.from_pretrained, one, dtype=torch.float32)
        for one in (options.model, options.source)
    ]
    yield Case("Loading", loaders[0], loaders[1])
    models, ids = [load() for load in loaders], text_ids(options, 256)[None]
    yield Case("A prompt of 256 tokens", partial(models[0], ids), partial(models[1], ids))
    ours, theirs = (partial(model.generate, ids[:, :16], min_new_tokens=32, max_new_tokens=32) for model in models)
    yield Case("Generating 32 tokens", ours, theirs)
    tuned = [get_peft_model(model, LoraConfig(target_modules="all-linear")).train() for model in models]
    optimizers = [torch.optim.AdamW([one for one in model.parameters() if one.requires_grad]) for model in tuned]
    for tokens, target in ((16, 1.0), (256, 1.1)):
        ours, theirs = (partial(step, *side, ids[:, :tokens]) for side in zip(tuned, optimizers, strict=True))
        yield Case(f"A LoRA step on {tokens} tokens", ours, theirs, target)


def vllm_cases(options: argparse.Namespace) -> Iterator[Case]:
    os.environ.update(VLLM_ENABLE_V1_MULTIPROCESSING="0", VLLM_CPU_OMP_THREADS_BIND="nobind", VLLM_NO_USAGE_STATS="1")
    os.environ.update(VLLM_LOGGING_LEVEL="ERROR", VLLM_HOST_IP="127.0.0.1", GLOO_SOCKET_IFNAME="lo")
    from vllm import LLM, SamplingParams

    settings = {"enforce_eager": True, "max_model_len": 512, "enable_prefix_caching": False}
    settings |= {"kv_cache_memory_bytes": 1 << 28, "gpu_memory_utilization": 0.1, "distributed_executor_backend": "uni"}
    engines = [LLM(folder, dtype="float32", **settings) for folder in (options.model, options.source)]
    torch.set_num_threads(options.threads)
    ids = text_ids(options, 256).tolist()
    for requests, length, count in ((1, 256, 1), (1, 16, 32), (16, 16, 32)):
        prompts = [{"prompt_token_ids": ids[start : start + length]} for start in range(requests)]
        sampling = SamplingParams(temperature=0, max_tokens=count, ignore_eos=True)
        ours, theirs = (partial(engine.generate, prompts, sampling, use_tqdm=False) for engine in engines)
        yield Case(f"{requests} x {count} tokens, after {length}", ours, theirs)


def command_cases(options: argparse.Namespace) -> Iterator[Case]:
    """Whole runs, with their loading, against transformers with the dense model."""
    from transformers import AutoModelForCausalLM

    def load() -> Any:
        return AutoModelForCausalLM.from_pretrained(options.source, dtype=torch.float32)

    def in_scratch(work: Callable[[Path], object]) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            work(Path(scratch, "out"))

    ids = text_ids(options, 512).view(2, -1)
    words = "generate", options.model, "--raw", "--prompt", PROMPT, "--max-tokens", 32, "--ignore-eos"
    yield Case(
        "`generate`, 32 tokens",
        partial(command, options, *words),
        lambda: load().generate(ids[:1, :8], min_new_tokens=32, max_new_tokens=32),
    )
    words_of_eval = "eval", options.model, "--text", ROOT / "docs/encoder.md", "--samples", 2, "--context", 256
    yield Case("`eval`, 512 tokens", partial(command, options, *words_of_eval), lambda: load()(ids, labels=ids))
    ours = partial(in_scratch, lambda out: command(options, "dequantize", options.model, "--dtype", "f32", "-o", out))
    yield Case(
        "`dequantize`, against loading and saving", ours, partial(in_scratch, lambda out: load().save_pretrained(out))
    )


SECTIONS = {
    "Rust": rust_cases,
    "C": c_cases,
    "numpy": numpy_cases,
    "torch": torch_cases,
    "transformers": transformers_cases,
    "command": command_cases,
    "vLLM": vllm_cases,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--model", required=True, help="a quantized folder with a packed embedding")
    parser.add_argument("--source", required=True, help="the model that it was made from")
    parser.add_argument("--command", required=True, help="the `watersic` binary")
    parser.add_argument("--library", required=True, help="libwatersic.so")
    parser.add_argument("--threads", type=int, default=1, help="give numpy's BLAS as many, with OMP_NUM_THREADS")
    options, misses = parser.parse_args(), 0
    torch.manual_seed(0)
    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    watersic.set_threads(options.threads)
    print("| Interface | Call | Time, ms | Ratio | Target |\n|---|---|---|---|---|")
    for section in options.sections or SECTIONS:
        for case in SECTIONS[section](options):
            seconds, ratio = race(case)
            misses += (is_missed := case.target is not None and ratio > case.target)
            target = "" if case.target is None else f"{case.target:g}{', missed' if is_missed else ''}"
            print(
                f"| {section} | {case.name} | {float(format(1e3 * seconds, '.3g')):g} | {ratio:.2f} | {target} |",
                flush=True,
            )
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())

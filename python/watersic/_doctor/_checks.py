"""watersic through torch and transformers, on one device."""

import importlib.util
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch

from .. import Covariance, Expert, PackedLayer, quantize, quantize_model
from ..torch import Embedding, Experts, Linear
from ._protocol import SLOW, Check, Skipped, announce

_TOLERANCES = {torch.float16: 3e-3, torch.bfloat16: 1.5e-2, torch.float32: 2e-3}
_N, _K = 200, 192


def checks(device: torch.device, is_quick: bool) -> list[Check]:
    torch.manual_seed(0)
    functions: dict[str, Callable[[torch.device], str]] = {"operators": _operators, "gradients": _gradients}
    if device.type == "cuda":
        functions["CUDA graphs"] = _graphs
    functions["torch.compile"] = partial(_compiled, backend="aot_eager" if is_quick else "inductor")
    functions["quantizing and generating"] = _tiny_model
    return [(f"{name} on {device}", partial(function, device)) for name, function in functions.items()]


def layer(n: int = _N, k: int = _K) -> PackedLayer:
    return quantize(torch.randn(n, k) / k**0.5, Covariance.from_matrix(np.diag(np.geomspace(1, 100, k))), bits=4.0)


def _dense(packed: PackedLayer) -> torch.Tensor:
    return torch.from_numpy(packed.dequantize())


def _compare(found: torch.Tensor, expected: torch.Tensor, tolerance: float | None = None) -> float:
    error = float((found.detach().cpu().float() - expected).norm() / expected.norm())
    if not error <= (most := tolerance or _TOLERANCES[found.dtype]):
        raise ValueError(f"wrong result: a relative error of {error:.1e}, above {most:.1e}")
    return error


def _summary(errors: list[float]) -> str:
    return f"{len(errors)} cases, relative error up to {max(errors):.1e}"


def _operators(device: torch.device) -> str:
    q, k, gate, up, down, bias = layer(), layer(40), layer(), layer(), layer(_K, _N), torch.randn(_N + 40)
    errors = []
    for dtype in _TOLERANCES:
        linear, weights = Linear([q, k], bias).to(device, dtype), torch.vstack([_dense(q), _dense(k)])
        # The last is a prompt that is long enough for torch's own product.
        for tokens in (1, 16, 70, 2100):
            announce(f"Linear, {_N + 40} x {_K}, {tokens} tokens of {dtype}")
            x = torch.randn(tokens, _K).to(dtype)
            errors.append(_compare(linear(x.to(device)), x.float() @ weights.T + bias.to(dtype)))

        announce(f"Embedding and dequantize, {_N} x {_K}, {dtype}")
        embedding, ids = Embedding(q, device=device, dtype=dtype), torch.tensor([[0, _N - 1], [64, 64]])
        errors += [_compare(embedding(ids.to(device)), _dense(q)[ids]), _compare(embedding.weight + 0, _dense(q))]

        announce(f"Experts, {_N} x {_K}, {dtype}")
        x, shares, ids = torch.randn(5, _K).to(dtype), torch.rand(5, 2), torch.tensor([[1, -1]] * 5)
        experts = Experts([Expert(up, gate, down), Expert(gate, up, down)], device=device)
        hidden = torch.nn.functional.silu(x.float() @ _dense(gate).T) * (x.float() @ _dense(up).T)
        found = experts(x.to(device), ids.to(device), shares.to(device))
        errors.append(_compare(found, hidden @ _dense(down).T * shares[:, :1]))
    return _summary(errors)


def _gradients(device: torch.device) -> str:
    packed, gradient, x = layer(), torch.randn(3, _N), torch.randn(3, _K, device=device, requires_grad=True)
    announce(f"the backward pass of {_N} x {_K}")
    with torch.enable_grad():
        Linear(packed, device=device)(x).backward(gradient.to(device))
    return _summary([_compare(x.grad, gradient @ _dense(packed))])


def _graphs(device: torch.device) -> str:
    """With no warm-up, and then with new weights under the graph."""
    packed, errors = layer(_N, 2048), []
    linear = Linear(packed, device=device)
    for tokens in (1, 40):
        announce(f"{_N} x 2048, {tokens} tokens")
        x, graph = torch.empty(tokens, 2048, device=device), torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            y = linear(x)
        for _ in range(2):
            x.normal_()
            graph.replay()
            errors.append(_compare(y, x.cpu() @ _dense(packed).T))
            linear.load_state_dict(linear.state_dict())
    return _summary(errors)


def _compiled(device: torch.device, backend: str) -> str:
    first, second = layer(), layer(_K, _N)
    model = torch.nn.Sequential(Linear(first), torch.nn.GELU(), Linear(second)).to(device)
    compiled, errors = torch.compile(model, backend=backend, fullgraph=True, dynamic=True), []
    for tokens in (3, 40):
        announce(f"{_N} x {_K}, {tokens} tokens", SLOW)
        x = torch.randn(tokens, _K)
        try:
            found = compiled(x.to(device))
        except Exception:
            _ensure_compiler_works(device, backend)
            raise
        errors.append(_compare(found, torch.nn.functional.gelu(x @ _dense(first).T) @ _dense(second).T))
    return _summary(errors)


def _ensure_compiler_works(device: torch.device, backend: str) -> None:
    try:
        torch.compile(lambda x: x.sin() + 1, backend=backend)(torch.ones(2, device=device))
    except Exception as error:
        raise Skipped(f"it fails here without watersic too: {str(error).splitlines()[0]}") from None


def _tiny_model(device: torch.device) -> str:
    if importlib.util.find_spec("transformers") is None:
        raise Skipped("transformers is not installed")
    announce("quantizing a Llama of two blocks", SLOW)
    from transformers import AutoModelForCausalLM, LlamaConfig

    sizes = {"hidden_size": 128, "intermediate_size": 256, "num_hidden_layers": 2, "num_attention_heads": 4}
    config = LlamaConfig(vocab_size=300, initializer_range=0.08, eos_token_id=None, **sizes)
    source, batches = AutoModelForCausalLM.from_config(config).eval(), list(torch.randint(300, (4, 4, 64)))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "packed")
        quantize_model(source, output, bits=7, head_bits=8, calibration=batches, device=device, progress=False)

        announce("generating from it", SLOW)
        model = AutoModelForCausalLM.from_pretrained(output, dtype=torch.float32).to(device)
        options = {"max_new_tokens": 8, "do_sample": False, "return_dict_in_generate": True, "output_logits": True}
        answer = model.generate(batches[0][:1, :8].to(device), **options)
        error = _compare(torch.cat(answer.logits), source(answer.sequences.cpu()).logits[0, 7:-1], tolerance=0.1)
    return f"8 tokens at 7 bits, whose logits are within {error:.1e} of the source's"

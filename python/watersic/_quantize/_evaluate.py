"""Perplexity, and how far one model's predictions are from another's."""

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import torch

from .._encode import QuantizationWarning
from . import _text
from ._files import Files, locate
from ._job import usable_device
from ._model import Model, entry_of, is_causal, load_config, model_class
from ._progress import Progress


def evaluate(
    model: str, reference: str | None, text: str, extent: tuple[int, int], device: str, *, trust_remote_code: bool
) -> dict[str, Any]:
    """The keys are those of `watersic eval --json`. Only a model that predicts its text has a perplexity."""
    place, folder = usable_device(device), locate(model)
    module = _load(folder, place, trust_remote_code)
    other_folder = None if reference is None else locate(reference)
    other = None if other_folder is None else _load(other_folder, place, trust_remote_code)
    if module.main_input_name != "input_ids":
        raise ValueError(f"{type(module).__name__} takes `{module.main_input_name}`, so text cannot evaluate it")
    has_targets = is_causal(module) or (module.can_generate() and module.config.is_encoder_decoder)
    if other is None and not has_targets:
        raise ValueError(f"{type(module).__name__} does not predict text, and has no perplexity: give --reference")

    tokenizer = _text.load_tokenizer(folder, trust_remote_code=trust_remote_code)
    windows = _text.windows([Path(text)], tokenizer, module.config, extent, _warn, is_spread=False)
    if other_folder is not None:
        _ensure_same_tokens(tokenizer, _text.load_tokenizer(other_folder, trust_remote_code=trust_remote_code), windows)
    sums: Counter[str] = Counter()
    progress = Progress(is_shown=True)
    for number, window in enumerate(windows, 1):
        batch = {key: value.to(place) for key, value in _text.batch_of(window, module.config).items()}
        targets = batch.get("decoder_input_ids", batch["input_ids"])[0, 1:] if has_targets else None
        expected = None if other is None else _log_probabilities(other, batch, targets)
        sums.update(_scores(_log_probabilities(module, batch, targets), expected, targets))
        progress.step(f"window {number} of {len(windows)}")
    progress.clear()

    means = {key: total / sums["tokens"] for key, total in sums.items() if key != "tokens"}
    if not all(map(math.isfinite, means.values())):
        raise ValueError("the logits are not finite")
    figures = {key: math.exp(mean) if key.endswith("perplexity") else max(mean, 0.0) for key, mean in means.items()}
    return {"tokens": sums["tokens"], **figures}


def _ensure_same_tokens(own: Any, other: Any, windows: list[list[int]]) -> None:
    for token in sorted({token for window in windows for token in window}) if other is not None else ():
        if own.convert_ids_to_tokens(token) != other.convert_ids_to_tokens(token):
            raise ValueError(f"the model and the reference have different vocabularies, as at token {token}")


def _load(folder: Path, device: torch.device, trust_remote_code: bool) -> Any:
    """A packed model is loaded whole, and runs on the packed kernels. A dense one is read a block at a time."""
    config = load_config(folder, trust_remote_code)
    if (getattr(config, "quantization_config", None) or {}).get("quant_method") != "watersic":
        return Model(Files(folder), device, trust_remote_code=trust_remote_code).entry
    dtype = (
        torch.float32 if device.type == "cpu" else torch.float16 if config.dtype == torch.float16 else torch.bfloat16
    )
    model = model_class(config).from_pretrained(folder, dtype=dtype, trust_remote_code=trust_remote_code)
    return entry_of(model).to(device)


def _log_probabilities(module: Any, batch: dict[str, Any], targets: torch.Tensor | None) -> torch.Tensor:
    with torch.no_grad():
        logits = getattr(module(**batch), "logits", None)
    if logits is None:
        raise ValueError(f"{type(module).__name__} has no logits to compare")
    rows = logits.reshape(-1, logits.shape[-1]).float()
    return (rows if targets is None else rows[:-1]).log_softmax(-1)


def _scores(found: torch.Tensor, expected: torch.Tensor | None, targets: torch.Tensor | None) -> dict[str, Any]:
    """Sums over one window."""
    scores: dict[str, Any] = {"tokens": len(found)}
    if expected is not None and expected.shape != found.shape:
        raise ValueError(f"the model has {found.shape[-1]} logits, and the reference {expected.shape[-1]}")
    for key, values in (("perplexity", found), ("reference_perplexity", expected)):
        if values is not None and targets is not None:
            scores[key] = -float(values.gather(1, targets[:, None]).double().sum())
    if expected is not None:
        terms = torch.where(expected.isneginf(), 0, expected.exp() * (expected - found))
        scores["kl_divergence"] = float(terms.sum(-1).double().sum())
        scores["top1_agreement"] = int((found.argmax(-1) == expected.argmax(-1)).sum())
    return scores


def _warn(message: str) -> None:
    warnings.warn(message, QuantizationWarning, stacklevel=2)

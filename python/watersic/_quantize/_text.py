"""Text as windows of tokens. The crate reads it, so that both commands take the same files."""

import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import transformers

from .. import _native

_MOST_TOKENS = 1 << 24
_TOKENIZER_FILES = ("tokenizer.json", "tokenizer_config.json", "vocab.json", "vocab.txt", "*.model")


def load_tokenizer(folder: Path, *, trust_remote_code: bool) -> Any:
    """None if the folder has none. transformers would make up an empty one."""
    if not any(any(folder.glob(pattern)) for pattern in _TOKENIZER_FILES):
        return None
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=trust_remote_code)
    return tokenizer if len(tokenizer) > len(tokenizer.all_special_ids) else None


def as_paths(given: list[Any]) -> list[Path] | None:
    """The files that a list names. None if it holds texts or batches."""

    def is_path(one: object) -> bool:
        return isinstance(one, os.PathLike) or (isinstance(one, str) and os.path.isfile(one))

    named = [one for one in given if is_path(one)]
    if named and (other := next((one for one in given if not is_path(one)), None)) is not None:
        raise ValueError(f"the calibration names the file {named[0]}, but {other!r:.60} is none: give files or texts")
    return [Path(one) for one in named] or None


def fitted(samples: int, context: int, config: Any, warn: Callable[[str], None]) -> int:
    """Checks the sizes, and shortens the context to what the model was trained on."""
    if samples < 1 or context < 2 or samples * context > _MOST_TOKENS:
        raise ValueError(
            f"{samples} samples of {context} tokens are outside the limits: at least 1 of 2, and at most "
            f"{_MOST_TOKENS} tokens in all"
        )
    most = getattr(config.get_text_config(), "max_position_embeddings", None)
    if not isinstance(most, int) or not 2 <= most < context:
        return context
    warn(f"the context is cut from {context} to the model's {most} positions")
    return most


def vocabulary_size(config: Any) -> int:
    return int(config.get_text_config().vocab_size)


def windows(
    text: list[Path] | list[str],
    tokenizer: Any,
    config: Any,
    extent: tuple[int, int],
    warn: Callable[[str], None],
    *,
    is_spread: bool,
) -> list[list[int]]:
    """Windows of files, or of texts: spread over them, or one after another from their start."""
    if isinstance(text[0], str):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "calibration.jsonl")
            path.write_text("".join(json.dumps({"text": one}) + "\n" for one in text), encoding="utf-8")
            return windows([path], tokenizer, config, extent, warn, is_spread=is_spread)

    if not hasattr(tokenizer, "backend_tokenizer"):
        raise ValueError("the model has no tokenizer that the `tokenizers` library can run, so it cannot read text")
    samples, context = extent
    context = min(fitted(samples, context, config, warn), _encoder_limit(tokenizer, config))
    found, warnings = _native.text_windows(text, _vocabulary(tokenizer, config), samples, context, is_spread)
    for warning in warnings:
        warn(warning)
    return found


def chat_script(tokenizer: Any, config: Any, context: int) -> dict[str, Any] | None:
    """The crate's `Script`: the tokens that the chat template puts around turns."""
    if not hasattr(tokenizer, "backend_tokenizer") or not tokenizer.chat_template:
        return None
    script: dict[str, Any] | None = json.loads(_native.chat_script(_vocabulary(tokenizer, config), context))
    return script


def _vocabulary(tokenizer: Any, config: Any) -> str:
    template = tokenizer.chat_template
    vocabulary = {
        "definition": tokenizer.backend_tokenizer.to_str(),
        "special_tokens": tokenizer.special_tokens_map,
        "template": template.get("default") if isinstance(template, dict) else template,
        "size": vocabulary_size(config),
    }
    return json.dumps(vocabulary)


def _encoder_limit(tokenizer: Any, config: Any) -> int:
    """RoBERTa and its like count two positions that no token can take, and only the tokenizer says so."""
    most = getattr(config, "max_position_embeddings", None)
    return int(tokenizer.model_max_length) if most == tokenizer.model_max_length + 2 else _MOST_TOKENS


def batch_of(window: list[int], config: Any) -> dict[str, torch.Tensor]:
    """An encoder reads the first half of the window, and its decoder the second."""
    if not config.is_encoder_decoder:
        return {"input_ids": torch.tensor([window], device="cpu")}
    middle, start = len(window) // 2, getattr(config, "decoder_start_token_id", None) or 0
    halves = {"input_ids": window[:middle], "decoder_input_ids": [start, *window[middle:-1]]}
    return {key: torch.tensor([tokens], device="cpu") for key, tokens in halves.items()}

"""What a model is calibrated on. Every rank has all of it, and runs its share."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ._model import Model
from ._passes import Pass


class Batches:
    def __init__(self, model: Model, batches: list[Any], seed: int) -> None:
        if not batches:
            raise ValueError("the calibration has no batches")
        self._model, self.seed = model, seed
        self._batches = [self._keywords(batch) for batch in batches]

    def _keywords(self, batch: Any) -> dict[str, Any]:
        if torch.is_tensor(batch) or isinstance(batch, np.ndarray):
            batch = {self._model.module.main_input_name: batch}
        if not isinstance(batch, Mapping):
            raise TypeError(f"a batch is a dict of the model's arguments or a tensor, not {type(batch).__name__}")
        found = {key: torch.from_numpy(one) if isinstance(one, np.ndarray) else one for key, one in batch.items()}
        if not any(torch.is_tensor(value) for value in found.values()):
            raise TypeError('a batch holds no tensor: call the tokenizer with `return_tensors="pt"`')
        # The sensitivities need no labels. A decoder does, to make its input.
        if not self._model.config.is_encoder_decoder:
            found.pop("labels", None)
        return found

    def __len__(self) -> int:
        return len(self._batches)

    def __getitem__(self, number: int) -> dict[str, Any]:
        return self._batches[number]

    def new_pass(self, number: int) -> Pass:
        mask, device = self._mask(self[number]), self._model.device
        return Pass(number, None if mask is None else mask.flatten().to(device), device)

    def _mask(self, batch: dict[str, Any]) -> torch.Tensor | None:
        """Which tokens are not padding. None where it could be taken for that of a decoder's tokens."""
        mask, decoded = batch.get("attention_mask"), batch.get("decoder_input_ids", batch.get("labels"))
        if mask is None or mask.dim() != 2 or mask.all() or (decoded is not None and decoded.shape == mask.shape):
            return None
        return mask.bool()

    def tokens(self) -> int:
        """An input that is not text, such as an image, counts as one."""
        count = 0
        for batch in self._batches:
            texts = [batch[key] for key in ("input_ids", "decoder_input_ids") if batch.get(key) is not None]
            mask, first = self._mask(batch), next(value for value in batch.values() if torch.is_tensor(value))
            padding = int((~mask).sum()) if mask is not None and "input_ids" in batch else 0
            count += sum(text.numel() for text in texts) - padding if texts else len(first)
        return count

    def fingerprint(self) -> str:
        digest = hashlib.sha256()
        for batch in self._batches:
            for key, value in sorted(batch.items()):
                if torch.is_tensor(value):
                    digest.update(value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy())
                digest.update(repr((key, (value.shape, value.dtype) if torch.is_tensor(value) else value)).encode())
        return digest.hexdigest()


def key_of(*parts: object) -> int:
    """A 63-bit hash that is the same in every process."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:8]) >> 1


def generator(seed: int, purpose: str, number: int) -> torch.Generator:
    """Each sequence has its own, on the host, so that no draw depends on the ranks or the device."""
    return torch.Generator("cpu").manual_seed(key_of(seed, purpose, number))


def draw(probabilities: torch.Tensor, uniform: torch.Tensor) -> torch.Tensor:
    """One choice for each row, given a number from 0 to 1 for each."""
    sums = probabilities.cumsum(-1)
    targets = uniform.to(sums.device)[:, None] * sums[:, -1:]
    return torch.searchsorted(sums, targets, right=True)[:, 0].clamp(max=sums.shape[-1] - 1)

"""What a model is calibrated on. Every rank has all of it, and runs its share."""

import hashlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ._model import Model
from ._passes import Pass

# The method compares one half of the batches with the other, and traces a quarter.
_LEAST_BATCHES = 16
# The arguments that are known to have a row for each sequence.
_BY_SEQUENCE = {
    *("input_ids", "attention_mask", "token_type_ids", "position_ids", "labels"),
    *("decoder_input_ids", "decoder_attention_mask", "pixel_values", "input_features", "input_values"),
}


class Batches:
    def __init__(self, model: Model, batches: list[Any], seed: int) -> None:
        if not batches:
            raise ValueError("the calibration has no batches")
        self._model, self.seed = model, seed
        whole = [self._with_known_tokens(self._keywords(batch), number) for number, batch in enumerate(batches, 1)]
        self._batches = [part for batch in whole for part in _parts(batch, -(-_LEAST_BATCHES // len(whole)))]

    def _keywords(self, batch: Any) -> dict[str, Any]:
        if torch.is_tensor(batch) or isinstance(batch, np.ndarray):
            batch = {self._model.entry.main_input_name: batch}
        if not isinstance(batch, Mapping):
            raise TypeError(f"a batch is a dict of the model's arguments or a tensor, not {type(batch).__name__}")
        found = {key: torch.from_numpy(one) if isinstance(one, np.ndarray) else one for key, one in batch.items()}
        if not any(torch.is_tensor(value) for value in found.values()):
            raise TypeError('a batch holds no tensor: call the tokenizer with `return_tensors="pt"`')
        # The sensitivities need no labels. A decoder does, to make its input.
        if not self._model.config.is_encoder_decoder:
            found.pop("labels", None)
        return found

    def _with_known_tokens(self, batch: dict[str, Any], number: int) -> dict[str, Any]:
        """Refuses a token that the embedding lacks. Padding that is masked may be any."""
        size = self._token_count()
        # The model replaces these by a picture or a sound.
        settings = vars(self._model.config).items()
        marks = [one for key, one in settings if "_token_" in key and key.startswith(("image", "video", "audio"))]
        for key, mask_key in (("input_ids", "attention_mask"), ("decoder_input_ids", "decoder_attention_mask")):
            ids: Any = batch.get(key)
            mask: Any = batch.get(mask_key)
            if size is None or not torch.is_tensor(ids):
                continue
            is_unknown = (ids < 0) | (ids >= size)
            if torch.is_tensor(mask) and mask.shape == ids.shape:
                batch = batch | {key: ids.masked_fill(is_unknown & (mask == 0), 0)}
                is_unknown &= mask != 0
            for token in ids[is_unknown].unique().tolist():
                if token not in marks:
                    raise ValueError(f"calibration batch {number} has token {token}, but the model has {size} tokens")
        return batch

    def _token_count(self) -> int | None:
        try:
            return getattr(self._model.entry.get_input_embeddings(), "num_embeddings", None)
        except NotImplementedError:
            return None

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


def _parts(batch: dict[str, Any], most: int) -> list[dict[str, Any]]:
    """Cuts a batch between its sequences, where it is known how."""
    tensors = {key: value for key, value in batch.items() if torch.is_tensor(value)}
    sizes = {value.shape[:1] if value.dim() > 1 else None for value in tensors.values()}
    if (
        len(sizes) > 1
        or None in sizes
        or not tensors.keys() <= _BY_SEQUENCE
        or {"input_ids", "pixel_values"} <= tensors.keys()
    ):
        return [batch]
    pieces = (value.tensor_split(max(1, min(most, len(value)))) for value in tensors.values())
    return [batch | dict(zip(tensors, part, strict=True)) for part in zip(*pieces, strict=True)]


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

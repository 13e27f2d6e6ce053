"""Calibration text that a causal model writes itself. Each sequence starts from a random token, and is unfiltered.

With a chat template, half are conversations instead.
"""

import inspect
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from ._batches import draw, generator
from ._model import Model
from ._ranks import Ranks
from ._text import chat_script, vocabulary_size

# The key-value cache of the sequences that are written together stays near this.
_CACHE_BYTES = 2 << 30
# The names under which models take their cache, and return it.
_CACHES = ("past_key_values", "cache_params", "state")


class _Sequence:
    """Its tokens may be ahead of the model, with some that are not the model's to choose."""

    def __init__(self, tokens: list[int], script: dict[str, Any] | None) -> None:
        self.tokens, self._script = tokens, script
        self._is_assistants, self._turn_tokens = False, 0

    def write(self, token: int) -> None:
        script = self._script
        is_cut = script is not None and not self._is_assistants and self._turn_tokens == script["most_user_tokens"]
        if script is not None and (is_cut or token in script["ends"]):
            self.tokens += script["transitions"][self._is_assistants]
            self._is_assistants, self._turn_tokens = not self._is_assistants, 0
        else:
            self.tokens.append(token)
            self._turn_tokens += 1


class Sampling:
    def __init__(self, model: Model, tokenizer: Any, extent: tuple[int, int], seed: int) -> None:
        self._model, self._seed = model, seed
        self.samples, self.context = extent
        self.opening = _opening(tokenizer)[: self.context - 1]
        self.script = chat_script(tokenizer, model.config, self.context)
        self.windows: list[list[int]] = []

    def trial_window(self) -> list[int]:
        """Stands in for the text until there is some."""
        random, size = generator(self._seed, "trial", 0), vocabulary_size(self._model.config)
        return list(torch.randint(size, (min(self.context, 64),), generator=random, device="cpu").tolist())

    def write(self, ranks: Ranks, path: Path) -> Iterator[tuple[float, str]]:
        """Fills `windows`, going on from those that are saved at `path`."""
        self.windows = ranks.gather(json.loads(path.read_text()) if path.exists() else [])[0]
        if self.windows:
            yield len(self.windows) / self.samples, "reading the sampled text"
        while (done := len(self.windows)) < self.samples:
            numbers = range(done, min(self.samples, done + self._batch_size() * ranks.size))
            own = {number: self._start(number) for number in ranks.share(numbers)}
            for _ in self._extend(own):
                yield len(numbers) / self.samples / self.context, "sampling calibration text"

            finished = {number: sequence.tokens[: self.context] for number, sequence in own.items()}
            written = {number: window for part in ranks.gather(finished) for number, window in part.items()}
            self.windows += [written[number] for number in numbers]
            if ranks.rank == 0:
                path.parent.mkdir(parents=True, exist_ok=True)
                path.with_suffix(".new").write_text(json.dumps(self.windows))
                path.with_suffix(".new").replace(path)

    def _batch_size(self) -> int:
        config = self._model.config.get_text_config()
        # Where they differ from layer to layer, reading them as attributes is an error.
        heads, keys = (config.to_dict().get(key) for key in ("num_attention_heads", "num_key_value_heads"))
        share = keys / heads if isinstance(keys, int) and isinstance(heads, int) else 1
        token_bytes = 8 * share * getattr(config, "hidden_size", 4096) * len(self._model.blocks)
        return max(1, int(_CACHE_BYTES / (token_bytes * self.context + 4 * config.vocab_size)))

    def _start(self, number: int) -> _Sequence:
        if self.script is not None and number.bit_count() % 2:
            return _Sequence(list(self.script["opening"]), self.script)
        random, size = generator(self._seed, "start", number), vocabulary_size(self._model.config)
        return _Sequence([*self.opening, int(torch.randint(size, (), generator=random, device="cpu"))], None)

    def _extend(self, sequences: dict[int, _Sequence]) -> Iterator[None]:
        """Goes on by a token at every step, until the sequences are full."""
        if not sequences:
            return
        model = self._model.entry
        cache: dict[str, Any] = {}
        accepted = inspect.signature(model.forward).parameters
        options = {key: value for key, value in (("use_cache", True), ("logits_to_keep", 1)) if key in accepted}
        randoms = [generator(self._seed, "text", number) for number in sequences]
        for end in range(1, self.context):
            # A model that returns no cache reads all of its text again.
            unread = [one.tokens[end - 1 if cache else 0 : end] for one in sequences.values()]
            output = model(input_ids=torch.tensor(unread, device=self._model.device), **options, **cache)
            cache = {key: output[key] for key in _CACHES if output.get(key) is not None}

            uniform = torch.stack([torch.rand((), generator=random, device="cpu") for random in randoms])
            tokens = draw(output.logits[:, -1].softmax(-1), uniform).tolist()
            for sequence, token in zip(sequences.values(), tokens, strict=True):
                if len(sequence.tokens) == end:
                    sequence.write(token)
            yield


def _opening(tokenizer: Any) -> list[int]:
    """The special tokens that the tokenizer puts before a text."""
    found = tokenizer("a", return_special_tokens_mask=True)
    marks = [*found["special_tokens_mask"], 0]
    return list(found["input_ids"][: marks.index(0)])

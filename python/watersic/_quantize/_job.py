"""Sets a job up, and answers the calls of the crate's recipe."""

import contextlib
import json
import math
import os
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .. import _native
from .._arrays import contiguous
from .._encode import QuantizationWarning
from . import _object, _text
from ._batches import Batches, key_of
from ._experts import ExpertLayer
from ._files import Files, locate
from ._gradients import Gradients
from ._model import Model, Stage, is_causal
from ._progress import Progress
from ._ranks import Ranks
from ._sampling import Sampling
from ._streams import Streams
from ._structure import Structure

# Writing a token costs about this many times as much as reading one.
_SAMPLING_COST = 3.0
# The same trouble tends to strike every block. The report has all warnings.
_MOST_WARNINGS = 10
_LONGEST_FILE_NAME = 255
# More of the blocks' weights than this do not stay dense unannounced.
_MOST_DENSE_SHARE = 0.1


@dataclass(frozen=True)
class Options:
    """The arguments of `quantize_model` that the recipe does not see."""

    calibration: Any
    samples: int
    context: int
    seed: int
    towers: bool
    device: Any
    tokenizer: Any
    trust_remote_code: bool
    progress: bool


def run(model: Any, adapter: Any, output: str, settings: dict[str, Any], options: Options) -> dict[str, Any]:
    rates = [settings[key] for key in ("bits", "head_bits", "embedding_bits") if settings[key] is not None]
    for rate in rates + [rate for _, rate in settings["bits_for"]]:
        if not 1 <= rate <= 8:
            raise ValueError(f"{rate} bits per weight is outside the limits of 1 to 8")
    is_object = not isinstance(model, str | os.PathLike)
    if is_object and adapter is not None:
        raise ValueError("`adapter` is for a folder or a hub id: load it into the model, and it is merged all the same")
    with contextlib.ExitStack() as cleanup, torch.inference_mode(False), torch.no_grad():
        if (device := usable_device(options.device)).type == "cuda":
            # NCCL sends objects through the current GPU.
            cleanup.enter_context(torch.cuda.device(device))
        if is_object:
            has_tokenizer = options.tokenizer is not None
            copy = _object.saved(_object.unwrapped(model), output, Ranks(device), has_tokenizer=has_tokenizer)
            job = Job(Files(cleanup.enter_context(copy)), options, cleanup)
            _object.ensure_same(model, job.model, job.first_batch())
        else:
            job = Job(Files(locate(os.fspath(model)), None if adapter is None else Path(adapter)), options, cleanup)
        return job.run(output, settings, by_content=is_object)


def usable_device(name: Any) -> torch.device:
    device = torch.device(name)
    if device.type != "cuda":
        return device
    if not torch.cuda.is_available():
        raise RuntimeError(f"the device is {device}, but torch finds no GPU")
    return torch.device("cuda", torch.cuda.current_device()) if device.index is None else device


class Job:
    def __init__(self, files: Files, options: Options, cleanup: contextlib.ExitStack) -> None:
        device = usable_device(options.device)
        self._options, self._cleanup, self._ranks = options, cleanup, Ranks(device)
        self._progress = Progress(is_shown=options.progress and self._ranks.rank == 0)
        cleanup.callback(self._progress.clear)
        self._warnings: list[str] = []
        self._steps: Iterator[tuple[float, str]] = iter(())
        self._gradients: Gradients | None = None

        self.model = Model(files, device, trust_remote_code=options.trust_remote_code)
        self._sampling = self._new_sampling() if options.calibration is None else None
        if self._sampling is None:
            self._batches = Batches(self.model, self._given_batches(), options.seed)
        else:
            self._batches = self._batches_of([self._sampling.trial_window()])
        self._structure = Structure(self.model, self._batches[0], towers=options.towers)
        self._layers = {layer.name: layer for layer in self._structure.layers()}
        share, largest = self._structure.unpacked_share()
        if share > _MOST_DENSE_SHARE:
            self._warn(f"{share:.0%} of the blocks' weights will stay dense, such as {largest}")

    def first_batch(self) -> dict[str, Any]:
        return self._batches[0]

    def _tokenizer(self) -> Any:
        if self._options.tokenizer is not None:
            return self._options.tokenizer
        folder = self.model.files.stored.tokenizer_folder()
        if (tokenizer := _text.load_tokenizer(folder, trust_remote_code=self._options.trust_remote_code)) is None:
            raise ValueError("the model has no tokenizer: add its files, or pass `tokenizer=` or batches of tokens")
        return tokenizer

    def _additions(self) -> str:
        """A folder of what the output needs beside the source's own files."""
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()), "additions")
        folder.mkdir()
        if self._options.tokenizer is not None:
            self._options.tokenizer.save_pretrained(folder)
        # Qwen-Omni does not load without this, even if it has no voices, and `save_pretrained` does not write it.
        if hasattr(self.model.module, "speaker_map") and not (self.model.files.folder / "spk_dict.pt").exists():
            torch.save({}, folder / "spk_dict.pt")
        return str(folder)

    def _new_sampling(self) -> Sampling:
        options, module = self._options, self.model.entry
        if not is_causal(module):
            reads_text = module.main_input_name == "input_ids"
            advice = "name a file with --calibration" if reads_text else "pass batches to `watersic.quantize_model`"
            raise ValueError(f"{type(module).__name__} cannot write its own calibration text: {advice}")
        context = _text.fitted(options.samples, options.context, module.config, self._warn)
        return Sampling(self.model, self._tokenizer(), (options.samples, context), options.seed)

    def _given_batches(self) -> list[Any]:
        given, module = self._options.calibration, self.model.entry
        if isinstance(given, str) and ("\n" in given or len(given) > _LONGEST_FILE_NAME) and not os.path.exists(given):
            given = [given]
        if isinstance(given, str | os.PathLike):
            given = [Path(given)]
        else:
            given = [given] if hasattr(given, "keys") or torch.is_tensor(given) else list(given)
            if paths := _text.as_paths(given):
                given = paths
            elif not given or not all(isinstance(text, str) for text in given):
                return given

        if module.main_input_name != "input_ids":
            raise ValueError(
                f"{type(module).__name__} takes `{module.main_input_name}`, not text: pass batches to "
                "`watersic.quantize_model`"
            )
        extent = self._options.samples, self._options.context
        windows = _text.windows(given, self._tokenizer(), module.config, extent, self._warn, is_spread=True)
        return [_text.batch_of(window, module.config) for window in windows]

    def _batches_of(self, windows: list[list[int]]) -> Batches:
        batches = [_text.batch_of(window, self.model.config) for window in windows]
        return Batches(self.model, batches, self._options.seed)

    def run(self, output: str, settings: dict[str, Any], *, by_content: bool) -> dict[str, Any]:
        model, files, outline = self.model, self.model.files, self._structure.outline()
        repeats = {model.weights.stored[name] for name in model.repeats if name in model.weights.stored}
        description = {
            "outline": outline,
            "fingerprint": self._ranks.gather(files.fingerprint(by_content=by_content))[0] + json.dumps(outline),
            "dropped": sorted(repeats if self._structure.is_tied else ()),
            "additions": self._additions(),
        }
        answer = _native.quantize_model(self, files.stored, output, json.dumps([description, settings, self._facts()]))

        report: dict[str, Any] = json.loads(self._ranks.gather(answer)[0])
        packed = {layer["name"] for layer in report["layers"]}
        if report["embedding_bits_per_weight"] is not None and self._structure.embedding is not None:
            packed.add(self._structure.embedding.name)
        report["dense_reasons"] = self._structure.dense_reasons(packed)
        report["warnings"] = list(dict.fromkeys(self._warnings + report["warnings"]))
        return report

    def _facts(self) -> dict[str, Any]:
        sampling, samples, work = self._sampling, len(self._batches), 0.0
        context = -(-self._batches.tokens() // samples)
        if sampling is not None:
            samples, context = sampling.samples, sampling.context
            work = _SAMPLING_COST * samples * context * sum(math.prod(layer.shape) for layer in self._layers.values())
        opening = None if sampling is None else (sampling.opening, sampling.script)
        fingerprint = key_of(self._batches.fingerprint(), samples, context, opening, self._options.seed)
        if len(set(self._ranks.gather(fingerprint))) > 1:
            raise ValueError("the ranks have different calibration data: give all of it to each, and they share it out")
        width = min(layer.shape[1] for layer in self._structure.blocks[0].layers)
        return {
            "rank": self._ranks.rank,
            "ranks": self._ranks.size,
            "blocks": len(self._structure.blocks),
            "samples": samples,
            "context": context,
            "fingerprint": fingerprint,
            "preparation_work": work,
            "stream_bytes": 4 * samples * context * width // self._ranks.size * (self.model.device.type == "cpu"),
        }

    def _warn(self, message: str) -> None:
        self._warnings.append(message)
        if self._ranks.rank == 0 and len(self._warnings) <= _MOST_WARNINGS:
            self._progress.clear()
            warnings.warn(message, QuantizationWarning, stacklevel=2)

    # The recipe calls all that follows.

    def notify(self, text: str, is_progress: bool) -> None:
        if is_progress:
            self._progress.step(text)
        elif text.startswith("warning: "):
            self._warn(text.removeprefix("warning: "))
        else:
            self._progress.line(text)

    def gather(self, own: list[bytes]) -> list[list[bytes]]:
        return self._ranks.gather(own)

    def weights(self, name: str) -> Any:
        layer = self._layers[name]
        if isinstance(layer, ExpertLayer):
            experts, files = layer.experts, self.model.files
            matrix = experts.read(layer.number, layer.kind) if experts.stacks else files.read(f"{name}.weight")
            return contiguous(matrix, np.float32, name)
        is_tied = self._structure.is_tied and layer is self._structure.head
        stored = self._structure.embedding if is_tied else None
        return contiguous(layer.within(self.model.files.read(f"{(stored or layer).name}.weight")), np.float32, name)

    def step(self) -> tuple[float, str] | None:
        return next(self._steps, None)

    def prepare(self, folder: Path) -> None:
        if self._sampling is not None:
            self._steps = self._sampling.write(self._ranks, Path(folder, "text.json"))

    def tokens(self) -> int:
        if self._sampling is not None:
            self._batches = self._batches_of(self._sampling.windows)
        return self._batches.tokens()

    def start_gradients(self, samples: int, folder: Path) -> None:
        scratch = Path(folder, f"inputs-{self._ranks.rank}")
        gradients = self._gradients = Gradients(self.model, self._structure.blocks, self._batches, self._ranks, scratch)
        self._cleanup.callback(gradients.close)
        self._steps = gradients.forward(samples)
        self.back_through, self.norms = gradients.back_through, gradients.norms
        self.half_moments, self.row_weights, self.cost = gradients.half_moments, gradients.row_weights, gradients.cost

    def start_streams(self, with_dense: bool, files: list[Path]) -> None:
        if self._gradients is not None:
            self._gradients.close()
        blocks, head = list(self._structure.blocks), self._structure.head
        if head is not None:
            blocks.append(self.model.intercept(head.name, head.module))
            blocks[-1].stages, blocks[-1].index = [Stage([head])], len(blocks) - 1
        streams = Streams(self.model, blocks, self._batches, self._ranks, files)
        self._cleanup.callback(streams.close)
        streams.start(with_dense=with_dense)
        self.moments, self.advance = streams.moments, streams.pack

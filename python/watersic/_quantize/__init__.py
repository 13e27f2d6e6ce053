"""Quantizes any transformers model. torch supplies the statistics, and the method is the crate's.

Nothing here imports torch until it is called.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, Literal


def quantize_model(
    model: Any,
    output: str | os.PathLike[str],
    *,
    bits: float = 4.0,
    adapter: str | os.PathLike[str] | None = None,
    calibration: str | os.PathLike[str] | Iterable[Any] | None = None,
    samples: int = 64,
    context: int = 512,
    seed: int = 0,
    codebook: Literal["trellis", "int", "window"] = "trellis",
    head_bits: float | None = None,
    embedding_bits: float | None = None,
    bits_for: Mapping[str, float] | None = None,
    keep_dense: str | Iterable[str] = (),
    drift_correction: bool = True,
    towers: bool = False,
    device: Any = "cpu",
    tokenizer: Any = None,
    trust_remote_code: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Quantizes a model into the new or empty folder `output`, and returns the report that `--json` prints.

    The same call after an interruption resumes. If `torch.distributed` is initialized, every rank must make the call,
    with the same arguments. Those that are not described here are the flags of `watersic quantize`.

    Args:
        model: A folder, a hub id, or a transformers model, which is left as it is.
        adapter: The folder of a LoRA adapter, which is merged into the weights of a folder as they are read.
        calibration: Files of text or records, a list of texts, or batches. A batch is a dict of the model's keyword
            arguments, or a tensor for its main input; all batches are used. By default a causal model writes its own.
        towers: Whether to quantize the vision and audio towers of a multimodal model. The batches must run them.
        device: Where torch runs the blocks.
        tokenizer: Takes the place of the model's own, in the output too.
        trust_remote_code: Whether to run the code that comes with the model.
        progress: Whether to show progress and the time left on standard error.
    """
    from ._job import Options, run

    settings = {
        "bits": float(bits),
        "codebook": codebook,
        "head_bits": None if head_bits is None else float(head_bits),
        "embedding_bits": None if embedding_bits is None else float(embedding_bits),
        "bits_for": [(pattern, float(rate)) for pattern, rate in (bits_for or {}).items()],
        "keep_dense": [keep_dense] if isinstance(keep_dense, str) else list(keep_dense),
        "drift_correction": bool(drift_correction),
    }
    options = Options(calibration, samples, context, seed, towers, device, tokenizer, trust_remote_code, progress)
    return run(model, adapter, os.fspath(output), settings, options)

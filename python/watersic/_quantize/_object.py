"""A model that is given as an object. It is saved as a folder, from which its blocks can be read."""

import contextlib
import copy
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
import transformers

from .. import _native
from ._files import download
from ._model import Model, entry_of, own_classes
from ._ranks import Ranks
from ._structure import prediction

# How far the copy's output may be from the object's, which may compute in 16 bits.
_TOLERANCES = {torch.float64: 0.01, torch.float32: 0.01, torch.float16: 0.05}
_ROUGH_TOLERANCE = 0.2
_HIDDEN_LEVELS = ("_orig_mod", "base_layer")


def unwrapped(model: Any) -> Any:
    """The transformers model inside the wrappers of `torch.compile` and PEFT."""
    model = getattr(model, "_orig_mod", model)
    model = model.get_base_model() if hasattr(model, "get_base_model") else model
    if not isinstance(model, transformers.PreTrainedModel):
        raise TypeError(f"the model must be a folder, a hub id or a transformers model, not {type(model).__name__}")
    return model


@contextlib.contextmanager
def saved(model: Any, output: str, ranks: Ranks, *, has_tokenizer: bool) -> Iterator[Path]:
    """A copy beside the output, with the other files of the folder that the model came from."""
    parent = Path(output).absolute().parent
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".watersic-", dir=parent) as own:
        folder, source = Path(own, "model"), _source_of(model)
        folder.mkdir()
        if source is not None:
            _copy_companions(model, source, folder, has_tokenizer)
        # transformers saves only on the first rank.
        _save(model, folder)
        _take_permissions(folder, source)
        yield Path(ranks.gather(folder)[0])


def _source_of(model: Any) -> Path | None:
    name = model.name_or_path
    if not name or Path(name).is_dir():
        return Path(name) if name else None
    try:
        return download(name, getattr(model.config, "_commit_hash", None), with_weights=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"the model came from {name}, where its tokenizer and other files cannot be found: set "
            "`model.name_or_path` to their folder, or to an empty string to do without"
        ) from error


def _copy_companions(model: Any, source: Path, folder: Path, has_tokenizer: bool) -> None:
    names = _native.companion_names(source)
    if not has_tokenizer and "tokenizer_config.json" in names and (source / "config.json").exists():
        config = json.loads((source / "config.json").read_bytes())
        before = (config.get("text_config") or config).get("vocab_size")
        now = getattr(model.config.get_text_config(), "vocab_size", None)
        if before not in (None, now):
            raise ValueError(
                f"the model has {now} tokens, but it had {before} with the tokenizer in {source}: pass `tokenizer=`"
            )
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source / name, folder / name)


def _save(model: Any, folder: Path) -> None:
    # Saving changes the config, and refuses some settings that loading takes.
    twin = copy.copy(model)
    twin.config, twin._hf_peft_config_loaded = copy.deepcopy(model.config), False
    if type(model).__module__.startswith("transformers.") and (unused := own_classes(vars(model.config))):
        twin.config.auto_map = {key: one for key, one in model.config.auto_map.items() if key not in unused}
    settings = getattr(model, "generation_config", None)
    if settings is not None:
        twin.generation_config = transformers.GenerationConfig()

    is_offloaded = any(one.is_meta for one in model.parameters()) and not hasattr(model, "hf_device_map")
    is_wrapped = any(name.endswith(_HIDDEN_LEVELS) for name, _ in model.named_modules())
    if is_offloaded or is_wrapped:
        vars(twin).pop("hf_device_map", None)
    twin.save_pretrained(folder, state_dict=_plain_state(model) if is_offloaded or is_wrapped else None)
    if settings is not None and model.can_generate():
        settings.to_json_file(folder / "generation_config.json")


def _plain_state(model: Any) -> dict[str, torch.Tensor]:
    """The weights as they are without wrappers, with the active adapters merged."""
    if any(parameter.is_meta for parameter in model.parameters()):
        from accelerate.utils.modeling import get_state_dict_offloaded_model

        state = get_state_dict_offloaded_model(model)
    else:
        state = model.state_dict()
    for name, module in model.named_modules():
        if hasattr(module, "original_module") and hasattr(module, "active_adapters"):
            raise ValueError(f"`{name}` is trained by an adapter: call `merge_and_unload` first")
        if not hasattr(module, "base_layer"):
            continue
        key, is_merged = f"{name}.base_layer.weight", module.merged or module.disable_adapters
        for adapter in () if is_merged else set(module.active_adapters) & set(module._all_available_adapter_names()):
            if (
                key not in state
                or not hasattr(module, "get_delta_weight")
                or adapter in getattr(module, "lora_variant", ())
            ):
                raise ValueError(f"the adapter on `{name}` is no plain LoRA: call `merge_and_unload` first")
            state[key] = state[key] + module.get_delta_weight(adapter).to(state[key])
        state = {key: one for key, one in state.items() if not key.startswith(f"{name}.") or ".base_layer." in key}
    return {".".join(part for part in key.split(".") if part not in _HIDDEN_LEVELS): one for key, one in state.items()}


def _take_permissions(folder: Path, source: Path | None) -> None:
    """The output is as private as what it is made from, and safetensors may write files for their owner alone."""
    usual = folder.stat().st_mode & 0o666
    weights = [] if source is None else [source / "config.json", *source.glob("*.safetensors"), *source.glob("*.bin")]
    for path in filter(Path.is_file, folder.rglob("*")):
        originals = weights if source is None or path.suffix == ".safetensors" else [source / path.relative_to(folder)]
        mode = usual
        for original in filter(Path.exists, originals):
            mode &= original.stat().st_mode | 0o600
        path.chmod(mode)
    if source is not None:
        folder.chmod(source.stat().st_mode & 0o777 | 0o700)


def ensure_same(given: Any, copied: Model, batch: Mapping[str, Any]) -> None:
    """Hooks, a subclass or a changed attribute are not saved, and the output would silently be another model."""
    model = unwrapped(given)
    device = torch.device("cpu") if model.device.type == "meta" else model.device

    def place(value: torch.Tensor) -> torch.Tensor:
        return value.to(device, model.dtype if value.is_floating_point() else None)

    inputs = {key: place(value) if torch.is_tensor(value) else value for key, value in batch.items()}
    training = [module for module in given.modules() if module.training]
    given.eval()
    try:
        with torch.compiler.set_stance("force_eager"):
            expected = prediction((given if entry_of(model) is model else entry_of(model))(**inputs)).float().cpu()
    finally:
        for module in training:
            module.training = True

    found = prediction(copied.run(batch, copied.run_block)).cpu()
    errors = (found - expected).norm(dim=-1) / expected.norm(dim=-1) if found.shape == expected.shape else None
    if errors is None or errors.nanmedian() > _TOLERANCES.get(model.dtype, _ROUGH_TOLERANCE):
        raise ValueError(
            f"this {type(given).__name__} computes otherwise than a copy that is saved and loaded again, as it would "
            "with hooks, changed code or an adapter that cannot be merged: quantize a folder that gives its results"
        )

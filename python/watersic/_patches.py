"""The functions of other packages that this one wraps, where they have no public hook. docs/integrations.md lists them.

A wrapper gets the whole call, reads only the arguments that it needs, and passes it on as it is for other models. A
patch that cannot be made costs only its own feature.
"""

import functools
import importlib
import inspect
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


class Patch(NamedTuple):
    # Each is `module:name`. The wrapper's module is within this package.
    target: str
    wrapper: str
    reason: str


_MODEL = "transformers.modeling_utils:PreTrainedModel"
PATCHES = {
    "transformers": [
        Patch(f"{_MODEL}._resize_token_embeddings", "_transformers._wrappers:resize", "resizing a packed embedding"),
        Patch(f"{_MODEL}.device", "_transformers._wrappers:device", "the device of an offloaded model"),
        Patch(f"{_MODEL}.num_parameters", "_transformers._wrappers:count", "counting packed weights"),
        Patch(f"{_MODEL}.save_pretrained", "_transformers._wrappers:save", "saving over a folder of shards"),
    ],
    "peft": [
        Patch("peft.tuners.lora.model:dispatch_default", "_peft:dispatch", "LoRA on packed layers"),
        Patch("peft.tuners.tuners_utils:_maybe_include_all_linear_layers", "_peft:include_layers", "`all-linear`"),
        Patch("peft.tuners.tuners_utils:BaseTuner.inject_adapter", "_peft:inject", "training whole packed modules"),
        Patch(
            "peft.utils.transformers_weight_conversion:_convert_peft_config_moe",
            "_peft:convert_for_experts",
            "LoRA in a mixture of experts",
        ),
        Patch("peft.utils:ModulesToSaveWrapper.__init__", "_peft:wrap_to_save", "`modules_to_save`"),
        Patch("peft:prepare_model_for_kbit_training", "_peft:prepare", "one type and gradient checkpointing"),
        Patch("peft:PeftModel.get_nb_trainable_parameters", "_peft:count", "counting packed weights"),
        Patch("peft:PeftMixedModel.get_nb_trainable_parameters", "_peft:count", "the same for mixed adapters"),
        Patch("peft:PeftModel._setup_prompt_encoder", "_peft:set_up_prompts", "prompt tuning"),
        Patch("peft.peft_model:set_peft_model_state_dict", "_peft:set_state", "adapters that bring dense weights"),
        Patch(f"{_MODEL}._load_pretrained_model", "_peft:load_weights", "the same through `load_adapter`"),
    ],
    "vllm": [
        Patch(
            "vllm.model_executor.model_loader.base_loader:initialize_model",
            "_vllm._model:initialize",
            "modules that vLLM builds past the quantization method",
        ),
    ],
}


@dataclass
class Call:
    """One call of a wrapped function. Calling this runs the original."""

    original: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self) -> Any:
        return self.original(*self.args, **self.kwargs)

    def named(self, name: str) -> Any:
        """The argument of this name, or None if the call or the function has none."""
        names = list(inspect.signature(self.original).parameters)[: len(self.args)]
        return self.args[names.index(name)] if name in names else self.kwargs.get(name)

    def first(self, is_wanted: Callable[[Any], object]) -> Any:
        """The first argument that is wanted, or None."""
        return next(filter(is_wanted, (*self.args, *self.kwargs.values())), None)

    def replacing(self, old: object, new: object) -> "Call":
        args = tuple(new if one is old else one for one in self.args)
        return Call(self.original, args, {key: new if one is old else one for key, one in self.kwargs.items()})


@functools.cache
def apply(package: str) -> None:
    for patch in PATCHES[package]:
        try:
            _apply(patch)
        except Exception as error:
            message = f"watersic cannot wrap {patch.target}, which its models need for {patch.reason}: {error!r}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)


def _find(place: str) -> tuple[Any, str]:
    """What holds `module:name`, and the last part of that name."""
    module, _, path = place.partition(":")
    *owners, name = path.split(".")
    return functools.reduce(getattr, owners, importlib.import_module(module)), name


def _apply(patch: Patch) -> None:
    (owner, name), wrapper = _find(patch.target), getattr(*_find(f"{__package__}.{patch.wrapper}"))
    member = inspect.getattr_static(owner, name)
    original = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
    if original is None:
        raise TypeError(f"`{name}` cannot be read")

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(Call(original, args, kwargs))

    if isinstance(member, property):
        setattr(owner, name, member.getter(wrapped))
    elif inspect.ismodule(owner) and "." not in owner.__name__:
        # A program may have imported a package's public function before it imported this one.
        for module in [one for one in list(sys.modules.values()) if type(one) is type(sys) or one is owner]:
            if module is owner or vars(module).get(name) is member:
                setattr(module, name, wrapped)
    else:
        setattr(owner, name, type(member)(wrapped) if isinstance(member, staticmethod | classmethod) else wrapped)

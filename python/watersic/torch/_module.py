"""What the packed modules share: where their weights are, and how those move, copy and load."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self, TypeAlias

import torch

from .._arrays import shape_of
from .._native import PackedLayer
from . import _cuda, _kernels, _ops
from ._kernels import Image
from ._stored import Stored, from_record, on_disk, to_record
from ._view import DenseView, refuse_change

Device: TypeAlias = torch.device | str | int | None


def _marker(device: Device) -> torch.Tensor:
    """Takes the image's place where there is none, and names the device. A loader moves it like any buffer."""
    return torch.zeros(1, dtype=torch.uint8, device=device)


class PackedModule(torch.nn.Module):
    """Keeps its image in the buffer `packed`.

    That is no parameter, because it cannot be trained and must stay out of a state dict, which has the stored layers.
    """

    packed: torch.Tensor

    def __init__(self, stored: Stored, dtype: torch.dtype | None, device: Device) -> None:
        """A subclass then places its weights."""
        super().__init__()
        self._set_up(stored, dtype or torch.get_default_dtype(), _marker(device))

    def _set_up(self, stored: Stored, dtype: torch.dtype, marker: torch.Tensor) -> None:
        self.register_buffer("packed", marker, persistent=False)
        self._stored, self._dtype = stored, dtype
        # The kind of device that the weights were last placed for, and the image's layout there.
        self._kind: str = "meta"
        self._layout: Sequence[int] = ()
        # Whether another module has the same layers, and puts them in a state dict.
        self._is_tied = False
        self._offloaded_to: Literal["cpu", "disk"] | None = None
        self._host_image: Image | None = None

    @property
    def layers(self) -> tuple[PackedLayer, ...]:
        """The layers in their stored form."""
        return self._stored.layers

    @property
    def resident_bytes(self) -> int:
        """The memory that the weights hold on their device."""
        return int(self.packed.nbytes) if self._has_image() else 0

    def _stored_bytes(self) -> int:
        return sum(layer.nbytes for layer in self.layers)

    def _repack(self, device: torch.device) -> Image:
        """The image for `device`, in the host's memory."""
        raise NotImplementedError

    def _has_image(self) -> bool:
        return self._kind != "meta" and self._offloaded_to is None

    def _image(self) -> Image:
        """The image for one call."""
        # Dynamo fixes the size of whatever it reaches as a buffer, and would then compile each layer anew. It also
        # spares a buffer the copy into a CUDA graph, so a GPU's image stays one.
        data = self.packed if self._layout else self.__dict__["_buffers"]["packed"]
        if data.device.type != self._kind:
            # A loader has moved the buffer alone.
            self._place(data.device)
            data = self.packed
        if self._offloaded_to is None or data.is_meta:
            return Image(data, self._layout)
        image = self._host_image or self._repack(data.device)
        return Image(image.data.to(data.device), image.layout)

    def _place(self, device: torch.device) -> None:
        """Repacks the layers for `device`, unless a tied module has them there."""
        image, host_image = Image(_marker(device), ()), None
        device = image.data.device
        if device.type != "meta" and self._offloaded_to == "cpu":
            host_image = self._repack(device)
        elif device.type != "meta" and self._offloaded_to is None:
            image = self._image_of_a_twin(device) or self._new_image(device)
        self.packed, self._layout = image
        self._kind, self._host_image = device.type, host_image
        self._stored.users.add(self)

    def _image_of_a_twin(self, device: torch.device) -> Image | None:
        for other in self._stored.users:
            if other._has_image() and (other._kind, other.packed.device) == (device.type, device):
                return Image(other.packed, other._layout)
        return None

    def _new_image(self, device: torch.device) -> Image:
        data, layout = self._repack(device)
        with torch.inference_mode(False):
            return Image(data.to(device), layout)

    def _offload(self, place: Literal["cpu", "disk"]) -> None:
        """From now on each call fetches the weights: from the host's memory, or by repacking the stored layers."""
        self._offloaded_to = place
        self._place(self.packed.device)

    def _tie_to(self, source: "PackedModule") -> None:
        self._is_tied = True
        self._share_layers(source)

    def _share_layers(self, source: "PackedModule") -> None:
        self._stored.users.discard(self)
        self._stored, self._kind = source._stored, "meta"
        self._place(self.packed.device)

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> Self:
        # `fn` would leave the image in the wrong device's layout, or empty. So it only shows what it does.
        probe = fn(self.packed.new_empty(0, dtype=self._dtype))
        if probe.device != self.packed.device:
            self._place(probe.device)
        self._dtype = probe.dtype if probe.is_floating_point() else self._dtype
        image = self.packed
        super()._apply(lambda tensor: tensor if tensor is image else fn(tensor), recurse)
        return self

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()
        buffers = self._buffers | {"packed": _marker(self.packed.device)}
        return state | {"_buffers": buffers, "_kind": "meta", "_layout": (), "_host_image": None, "_shortcut": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Release 0.1.0 pickled the layer itself, and had a marker under the name `weight`.
        if "_layer" in state:
            del self._binding
            self._non_persistent_buffers_set.discard("weight")
            dtype = torch.get_default_dtype() if self.bias is None else self.bias.dtype
            self._set_up(Stored([self.__dict__.pop("_layer")]), dtype, self._buffers.pop("weight"))
        self._place(self.packed.device)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        # A module that has not left the meta device has no entry, so that loaders do not try to fill one.
        if self._kind != "meta" and not self._is_tied:
            for key, layer in zip(self._stored.names, self.layers, strict=True):
                destination[prefix + key] = to_record(layer)
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        keys = [prefix + key for key in self._stored.names]
        others = {name: tensor for name, tensor in state_dict.items() if name not in keys}
        super()._load_from_state_dict(others, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs)
        if absent := [key for key in keys if key not in state_dict]:
            missing_keys.extend([] if self._is_tied else absent)
            return

        layers = []
        for key, old in zip(keys, self.layers, strict=True):
            try:
                layers.append(_replacement(old, state_dict[key]))
            except ValueError as error:
                error_msgs.append(f"{key}: {error}")
                return
        is_assigned = self.packed.is_meta and local_metadata.get("assign_to_params_buffers")
        self._replace_layers(layers, state_dict[keys[0]].device if is_assigned else self.packed.device)

    def _can_hold(self, image: Image) -> bool:
        return (image.data.shape, tuple(image.layout)) == (self.packed.shape, tuple(self._layout))

    def _replace_layers(self, layers: Sequence[PackedLayer], device: torch.device) -> None:
        """An image is filled again in place where it can be, so that a captured graph reads the new weights."""
        users, before = list(self._stored.users), self._stored.layers
        self._stored.layers = on_disk(layers)
        try:
            images = {user.packed.device: user for user in users if user._has_image() and not user.packed.is_meta}
            fresh = {place: user._repack(place) for place, user in images.items()}
            fits = {place: user._can_hold(fresh[place]) for place, user in images.items()}
            for place, user in images.items():
                if not fits[place]:
                    _cuda.ensure_not_in_a_graph(user.packed)
        except BaseException:
            self._stored.layers = before
            raise

        for place, (data, layout) in fresh.items():
            with torch.inference_mode(False):
                image = images[place].packed.copy_(data) if fits[place] else data.to(place)
            for user in users:
                if user._has_image() and user.packed.device == place:
                    user.packed, user._layout, user._kind = image, layout, place.type
        for user in users:
            if not user._has_image() or user.packed.is_meta:
                user._place(device if user is self or user.packed.is_meta else user.packed.device)


class PackedMatrix(PackedModule):
    """One layer, or several that share an input."""

    def __init__(self, layers: Sequence[PackedLayer], dtype: torch.dtype | None, device: Device) -> None:
        super().__init__(Stored(layers), dtype, device)
        self._place(self.packed.device)

    def _set_up(self, stored: Stored, dtype: torch.dtype, marker: torch.Tensor) -> None:
        super()._set_up(stored, dtype, marker)
        self._shape = shape_of(stored.layers)

    def _repack(self, device: torch.device) -> Image:
        return _kernels.repack(self.layers, device)

    @property
    def layer(self) -> PackedLayer:
        """The only one of `layers`."""
        if len(self.layers) > 1:
            raise ValueError(f"this module has {len(self.layers)} layers: use `layers`")
        return self.layers[0]

    @property
    def weight(self) -> torch.Tensor:
        """The dense weights, read-only. They are expanded whenever their values are used, which is slow."""
        # A compiler drops the expansion where only its shape, type or device is read.
        if torch.compiler.is_compiling():
            return self._expand()
        return DenseView(self._dense_shape(), self._dtype, self.packed.device, self._expand, self._image)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight":
            self._share_weight(value)
        else:
            super().__setattr__(name, value)

    def _share_weight(self, weight: Any) -> None:
        """Only the whole `weight` of a packed module of this shape can be assigned. The two then share their layers."""
        source = getattr(weight._image, "__self__", None) if isinstance(weight, DenseView) else None
        if not isinstance(source, PackedMatrix) or source._shape != self._shape:
            refuse_change()
        if source._stored is not self._stored:
            self._share_layers(source)

    def extra_repr(self) -> str:
        (n, k), codebooks = self._shape, dict.fromkeys(layer.codebook for layer in self.layers)
        return f"codebook={'+'.join(codebooks)}, bits={8 * self._stored_bytes() / (n * k):.2f}"

    def _dense_shape(self) -> tuple[int, int]:
        return self._shape

    def _expand(self) -> torch.Tensor:
        data, layout = self._image()
        dtype = torch.float32 if self._dtype == torch.float64 else self._dtype
        return _ops.dequantize(data, *self._shape, dtype, layout).to(self._dtype)


def _replacement(old: PackedLayer, record: torch.Tensor) -> PackedLayer:
    layer = from_record(record)
    found, expected = list(shape_of([layer])), list(shape_of([old]))
    if found != expected:
        raise ValueError(f"the packed layer has shape {found}, but the module has {expected}")
    return layer

"""The calibration batches on their way through the packed model, with the dense model alongside."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils._pytree import tree_map_only

from .. import _native
from ._batches import Batches
from ._covariance import CovarianceSum, Moments, TokenWeights, vague_priors, weights_for
from ._model import Block, Model, Stage, holding
from ._passes import Pass, Request, waiting
from ._ranks import Ranks
from ._routed import Routed
from ._tracing import Watch, adds_to_stream, first_input, routed_inputs


class _Seen(BaseException):
    """Ends a run of a block once the stage has been seen."""


class Streams:
    """`blocks` ends with the head, if that can be packed. `files` will hold the packed layers of the others."""

    def __init__(self, model: Model, blocks: list[Block], batches: Batches, ranks: Ranks, files: list[Path]) -> None:
        self._model, self._blocks, self._batches, self._ranks, self._files = model, blocks, batches, ranks, files
        self._packed: list[Pass] = []
        self._dense: list[Pass] = []
        self._has_dense = False
        self._current: Block | None = None
        self._loaded = contextlib.ExitStack()
        # The current block's packed layers so far, expanded.
        self._weights: dict[Any, torch.Tensor] = {}
        # What its modules of experts are given, which the later stages of each share.
        self._routed: dict[Any, Routed] = {}

    def start(self, *, with_dense: bool) -> None:
        self._has_dense = with_dense
        for passes in [self._packed, self._dense] if with_dense else [self._packed]:
            for number in self._ranks.share(range(len(self._batches))):
                passes.append(self._batches.new_pass(number))
                passes[-1].start(self._run)

    def _run(self, own: Pass) -> None:
        def ask(block: Block, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            return own.ask(Request(block, own.visit(block), args, kwargs))

        with torch.no_grad():
            self._model.run(self._batches[own.number], ask)

    def close(self) -> None:
        self._loaded.close()
        for one in self._packed + self._dense:
            one.close()

    def pack(self, index: int, layers: list[tuple[int, _native.PackedLayer]]) -> None:
        block = self._blocks[index]
        if block is self._current:
            all_layers = block.layers
            _expanded(block, {all_layers[number].name: layer for number, layer in layers}, self._weights)

    def _go_to(self, index: int) -> None:
        """Runs all that comes before a block, with the packed layers that have been saved, and loads the block."""
        self._loaded.close()
        self._weights, self._routed = {}, {}

        def is_before(request: Request) -> bool:
            return request.block.index is None or request.block.index < index

        while found := waiting(self._packed + self._dense, is_before):
            block = found[0][1].block
            saved = {} if block.index is None else _native.load(self._files[block.index])
            with self._model.loaded(block):
                weights = _expanded(block, saved, {})
                while found:
                    one, request = found.pop(0)
                    with holding(weights if one in self._packed else {}), _remembering(request, 0):
                        output = block.forward(*request.args, **request.kwargs)
                    one.answer(output)
        self._current = self._blocks[index]
        self._loaded.enter_context(self._model.loaded(self._current))

    def moments(self, index: int, place: int, weights: list[TokenWeights], with_drift: bool) -> Moments:
        block = self._blocks[index]
        if block is not self._current:
            self._go_to(index)
        stage, device = block.stages[place], self._model.device
        outputs, inputs = stage.layers[0].shape
        if stage.experts:
            with holding(self._weights):
                return self._routed_at(block, place).moments(stage.layers, weights[0], range(inputs))
        # The dense model's router may send other tokens to an expert.
        with_drift = with_drift and self._has_dense and not stage.is_in_list

        covariances = [CovarianceSum(inputs, device) for _ in weights]
        width = outputs if stage.writes_residual else inputs
        drifts = torch.zeros(2, width if with_drift else 0, inputs, device=device)
        halves, is_comparable = torch.zeros(2, dtype=torch.float64, device=device), True
        for turn, packed in enumerate(self._packed):
            with holding(self._weights):
                seen = _observe(packed, block, place, settled=place, with_sum=with_drift)
            if not seen:
                continue
            shares = [weights_for(seen[0], own, packed.number) for own in weights]
            for covariance, share in zip(covariances, shares, strict=True):
                covariance.add(seen[0], share)
            if not with_drift:
                continue
            dense = _observe(self._dense[turn], block, place, settled=place + 1, with_sum=True)
            # A router may have sent other tokens this way.
            is_comparable &= len(dense) == 1 + stage.writes_residual and [*map(len, dense)] == [*map(len, seen)]
            if is_comparable:
                share = torch.stack(shares).mean(0)
                drift = (dense[-1] - seen[-1]) * share[:, None]
                # The middle of the text may lie within a batch.
                middle = len(share) * min(max(len(self._batches) - 2 * packed.number, 0), 2) // 2
                for half, rows in enumerate((slice(middle), slice(middle, None))):
                    drifts[half].addmm_(drift[rows].T, seen[0][rows])
                    halves[half] += share[rows].sum()

        means = [covariance.finish(self._ranks) for covariance in covariances]
        if not with_drift or any(self._ranks.counts([not is_comparable])):
            return Moments(means, vague_priors(means[0]) if stage.is_in_list else ())
        return Moments(means, drift=(self._ranks.sum(drifts).cpu().numpy(), self._ranks.sum(halves).tolist()))

    def _routed_at(self, block: Block, place: int) -> Routed:
        experts = block.stages[place].experts
        if experts not in self._routed:
            calls = [(one.number, _observe(one, block, place, settled=place, with_sum=False)) for one in self._packed]
            self._routed[experts] = Routed([call for call in calls if call[1]], self._ranks, self._model.device)
        return self._routed[experts]


def _expanded(
    block: Block, packed: Mapping[str, _native.PackedLayer], values: dict[Any, torch.Tensor]
) -> dict[Any, torch.Tensor]:
    """Writes packed layers into `values`, which are copies of a loaded block's parameters."""
    for layer in block.layers:
        if layer.name in packed:
            if layer.parameter not in values:
                values[layer.parameter] = layer.parameter.detach().clone()
            layer.within(values[layer.parameter]).copy_(torch.from_numpy(packed[layer.name].dequantize()))
    return values


def _observe(one: Pass, block: Block, place: int, *, settled: int, with_sum: bool) -> list[torch.Tensor]:
    """Runs a block as far as a stage. Gives its input, and then the residual stream after it, if it writes that."""
    request, stage = one.request, block.stages[place]
    if request is None or request.block is not block:
        return []
    if stage.layers[0].module is block.module:
        return [one.rows(first_input(request.args, request.kwargs))]

    # A block may change its input in place.
    args = [value.clone() if torch.is_tensor(value) else value for value in request.args[:1]] + list(request.args[1:])
    with contextlib.suppress(_Seen), _remembering(request, settled), _watching(stage, with_sum) as seen:
        block.forward(*args, **request.kwargs)
    return [one.rows(values) for values in seen]


@contextlib.contextmanager
def _watching(stage: Stage, with_sum: bool) -> Iterator[list[torch.Tensor]]:
    seen: list[torch.Tensor] = []
    outputs: list[torch.Tensor] = []
    goes_on, module = with_sum and stage.writes_residual, stage.layers[0].module

    def enter(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if not seen:
            seen.extend(routed_inputs(args, kwargs) if stage.experts else [first_input(args, kwargs)])
        if not goes_on:
            raise _Seen

    def call(name: str, operands: list[torch.Tensor], result: Any) -> None:
        if outputs and adds_to_stream(name, operands, outputs[0]):
            seen.append(result)
            raise _Seen

    with (
        module.register_forward_pre_hook(enter, with_kwargs=True),
        module.register_forward_hook(lambda _module, _args, output: outputs.append(output)),
        Watch(call) if goes_on else contextlib.nullcontext(),
    ):
        yield seen


@contextlib.contextmanager
def _remembering(request: Request, settled: int) -> Iterator[None]:
    """Lets each part of the block give its earlier output, and notes those that lie within the `settled` stages."""
    calls: dict[Any, int] = {}

    def forward(part: Any, original: Any, is_settled: bool, *args: Any, **kwargs: Any) -> Any:
        calls[part] = calls.get(part, 0) + 1
        key = part, calls[part]
        if key in request.memo:
            return tree_map_only(torch.Tensor, torch.clone, request.memo[key])
        output = original(*args, **kwargs)
        if is_settled:
            request.memo[key] = tree_map_only(torch.Tensor, torch.clone, output)
        return output

    places = {layer.module: place for place, stage in enumerate(request.block.stages) for layer in stage.layers}
    parts = {part: [places[one] for one in part.modules() if one in places] for part in _parts(request.block.module)}
    parts = {part: held for part, held in parts.items() if held and part not in places and "forward" not in vars(part)}
    for part, held in parts.items():
        part.forward = functools.partial(forward, part, part.forward, max(held) < settled)
    try:
        yield
    finally:
        for part in parts:
            del part.forward


def _parts(module: Any) -> Iterator[Any]:
    for child in module.children():
        yield from _parts(child) if isinstance(child, nn.ModuleList) else [child]

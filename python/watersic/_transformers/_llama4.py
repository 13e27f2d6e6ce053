"""Llama 4's mixture, which runs every expert on every token, as one that is given routes."""

import torch
from transformers.models.llama4.modeling_llama4 import Llama4TextExperts, Llama4TextMoe


class Experts(Llama4TextExperts):
    has_gate, has_bias, is_transposed, is_concatenated = True, False, True, True

    def _apply_gate(self, both: torch.Tensor) -> torch.Tensor:
        gate, up = both.chunk(2, -1)
        return up * self.act_fn(gate)

    def forward(self, x: torch.Tensor, ids: torch.Tensor, shares: torch.Tensor) -> torch.Tensor:
        y = torch.zeros_like(x)
        for number in ids.unique().tolist():
            tokens, choices = (ids == number).nonzero(as_tuple=True)
            output = self._apply_gate(x[tokens] @ self.gate_up_proj[number]) @ self.down_proj[number]
            y = y.index_add(0, tokens, output * shares[tokens, choices, None])
        return y


class Mixture(Llama4TextMoe):
    def forward(self, hidden_states: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        x = hidden_states.reshape(-1, self.hidden_dim)
        scores, logits = self.router(x)
        ids = logits.topk(self.router.top_k).indices
        # The router weighs the experts' input, so each choice is a row of its own.
        rows = (x[:, None] * scores.gather(1, ids)[..., None]).flatten(0, 1)
        routed = self.experts(rows, ids.reshape(-1, 1), rows.new_ones(len(rows), 1))
        return self.shared_expert(x) + routed.view(*ids.shape, -1).sum(1), logits

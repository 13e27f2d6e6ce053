"""Runs one job on vLLM's offline engine, in a process of its own, and prints its result as JSON.

python engine.py JOB OPTIONS ARGUMENTS
"""

import json
import sys

import torch
from vllm import LLM, SamplingParams
from vllm.lora.request import LoRARequest


def scores(llm, tokens, adapter=None):
    """The log-probability of each token of the prompt after the first."""
    request = LoRARequest("adapter", 1, adapter) if adapter else None
    settings = SamplingParams(max_tokens=1, prompt_logprobs=0, detokenize=False)
    (output,) = llm.generate({"prompt_token_ids": tokens}, settings, lora_request=request, use_tqdm=False)
    return [found[token].logprob for token, found in zip(tokens[1:], output.prompt_logprobs[1:], strict=True)]


def scores_with_and_without(llm, tokens, adapter):
    return [scores(llm, tokens, adapter), scores(llm, tokens)]


def scores_around_a_deep_sleep(llm, tokens):
    """vLLM's CPU build ignores `sleep`. This does what level 2 does: it loses the parameters and keeps their places."""

    def lose_parameters(model):
        for parameter in model.parameters():
            parameter.data.zero_()
        return addresses(model)

    def addresses(model):
        return [parameter.data_ptr() for parameter in model.parameters()]

    before, places = scores(llm, tokens), llm.apply_model(lose_parameters)
    llm.collective_rpc("reload_weights")
    assert llm.apply_model(addresses) == places
    return [before, scores(llm, tokens)]


def scores_and_bytes(llm, tokens):
    (size,) = llm.apply_model(lambda model: sum(parameter.nbytes for parameter in model.parameters()))
    return [scores(llm, tokens), size]


def continuation_and_accepted_drafts(llm, tokens, count):
    settings = SamplingParams(max_tokens=count, temperature=0, ignore_eos=True, detokenize=False)
    (output,) = llm.generate({"prompt_token_ids": tokens}, settings, use_tqdm=False)
    (accepted,) = (one.value for one in llm.get_metrics() if one.name == "vllm:spec_decode_num_accepted_tokens")
    return [list(output.outputs[0].token_ids), accepted]


def classification(llm, tokens):
    (output,) = llm.classify({"prompt_token_ids": tokens}, use_tqdm=False)
    return output.outputs.probs


def embedding(llm, tokens):
    (output,) = llm.embed({"prompt_token_ids": tokens}, use_tqdm=False)
    return output.outputs.embedding


def start(**options):
    usual = {"dtype": "float32", "enforce_eager": True, "max_model_len": 128, "max_num_batched_tokens": 128}
    torch.manual_seed(0)
    return LLM(**usual | {"max_num_seqs": 2, "enable_prefix_caching": False} | options)


if __name__ == "__main__":
    job, options, arguments = sys.argv[1], *map(json.loads, sys.argv[2:])
    print("\nresult:", json.dumps(globals()[job](start(**options), *arguments)), flush=True)

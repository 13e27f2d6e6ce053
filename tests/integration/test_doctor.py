"""`python -m watersic doctor` with torch installed, on the GPU if there is one."""

import json
import subprocess
import sys

import torch


def test_torch_is_named_and_checked():
    command = [sys.executable, "-m", "watersic", "doctor", "--json", "--quick", "--only", "torch"]
    report = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    (found,) = (package for package in report["packages"] if package["name"] == "torch")
    assert torch.__version__.startswith(found["version"])
    passed = {check["name"].split(" on ")[0] for check in report["checks"] if check["status"] == "passed"}
    assert passed >= {"operators", "gradients", "torch.compile", "quantizing and generating"}


def test_the_peers_are_timed_or_skipped_by_name():
    block, experts = [[[64, 64], 128]], [[2, 4], [64, 128]]
    scale = {"tokens": [1, 3], "samples": 1, "block": block, "experts": experts, "working_set": 1}
    job = {"suite": "peers", "gpu": 0 if torch.cuda.is_available() else None, "first": 0, "quick": True, "scale": scale}
    command = [sys.executable, "-m", "watersic._doctor", "--worker", json.dumps(job)]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    *messages, last = (json.loads(line.split(": ", 1)[1]) for line in lines if line.startswith("watersic-doctor"))
    timings = [message["timing"] for message in messages if "timing" in message]
    assert last == "done"
    assert [one["tokens"] for one in timings if one["column"] == "torch dense" and one["seconds"] > 0] == [1, 3]

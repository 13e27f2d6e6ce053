"""What is installed, and what importing it does."""

import ast
import importlib.metadata
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from support import ROOT

import watersic
from watersic import _import_hook, _native

PACKAGE = Path(watersic.__file__).parent


def test_the_version_is_the_crates():
    crate = tomllib.loads((ROOT / "Cargo.toml").read_text())["package"]["version"]
    assert watersic.__version__ == importlib.metadata.version("watersic") == crate


def test_the_stubs_are_shipped_and_match_the_native_module():
    assert (PACKAGE / "py.typed").exists()
    for node in ast.parse((PACKAGE / "_native.pyi").read_text()).body:
        if getattr(node, "name", "").lower().startswith("cuda") and not _native.HAS_CUDA:
            continue
        if isinstance(node, ast.FunctionDef):
            parameters = ", ".join(parameter.arg for parameter in node.args.args)
            assert getattr(_native, node.name).__text_signature__ == f"({parameters})"
        elif isinstance(node, ast.ClassDef):
            declared = {member.name for member in node.body if isinstance(member, ast.FunctionDef)}
            present = set(vars(getattr(_native, node.name)))
            assert {name for name in present if not name.startswith("__")} <= declared <= present


def test_importing_brings_in_no_stack():
    code = "import sys, watersic; print({'peft', 'torch', 'transformers', 'vllm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture
def modules(tmp_path, monkeypatch):
    (tmp_path / "trigger.py").write_text("seen = []")
    (tmp_path / "follower.py").write_text("import trigger; trigger.seen.append(__name__)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    yield
    for name in ["trigger", "follower"]:
        sys.modules.pop(name, None)


@pytest.mark.parametrize("trigger_first", [False, True])
def test_the_hook_fires_once_in_either_order(modules, trigger_first):
    if trigger_first:
        importlib.import_module("trigger")
    _import_hook.after_import("trigger", lambda: importlib.import_module("follower"))
    assert ("follower" in sys.modules) == trigger_first
    trigger = importlib.import_module("trigger")
    assert trigger.seen == ["follower"]
    assert trigger.__loader__.get_source("trigger") == "seen = []"


def test_a_failure_to_register_is_only_a_warning(modules):
    _import_hook.after_import("trigger", lambda: importlib.import_module("absent_follower"))
    with pytest.warns(RuntimeWarning, match="cannot register with this trigger.*absent_follower"):
        assert importlib.import_module("trigger").seen == []

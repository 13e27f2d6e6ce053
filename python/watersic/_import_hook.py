"""Acts as soon as a module has been imported, so that `import watersic` need not import transformers."""

import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


def after_import(trigger: str, follower: Callable[[], object]) -> None:
    if trigger in sys.modules:
        _follow(trigger, follower)
    else:
        sys.meta_path.insert(0, _Finder(trigger, follower))


def _follow(trigger: str, follower: Callable[[], object]) -> None:
    try:
        follower()
    except Exception as error:
        # A version that we do not know must not break the other package for models that are not ours.
        package = trigger.partition(".")[0]
        warnings.warn(f"watersic cannot register with this {package}: {error!r}", RuntimeWarning, stacklevel=2)


class _Finder(MetaPathFinder):
    """Lets the other finders find the trigger, and wraps the loader that they choose."""

    def __init__(self, trigger: str, follower: Callable[[], object]) -> None:
        self.trigger, self.follower = trigger, follower

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != self.trigger:
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec is not None and spec.loader is not None:
                spec.loader = _Loader(spec, spec.loader, self.follower)
                return spec
        return None


class _Loader(Loader):
    def __init__(self, spec: ModuleSpec, inner: Loader, follower: Callable[[], object]) -> None:
        self.spec, self.inner, self.follower = spec, inner, follower

    def create_module(self, spec: ModuleSpec) -> ModuleType | None:
        return self.inner.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        # Tracebacks and `inspect` ask the module's loader for its source.
        module.__loader__ = self.spec.loader = self.inner
        self.inner.exec_module(module)
        _follow(self.spec.name, self.follower)

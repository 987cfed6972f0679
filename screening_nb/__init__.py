"""Select patients who will very likely stay event-free, with a calibrated promise, from censored follow-up"""

from importlib import import_module
from typing import Any

import lazy_loader

# The names in `__init__.pyi` load on first use, so that the command line starts without the scientific stack.
_load, _, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    return import_module("importlib.metadata").version("screening-nb") if name == "__version__" else _load(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

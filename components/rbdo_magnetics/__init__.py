"""Electromagnetic devices as OpenMDAO models."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rbdo_magnetics.loudspeaker.model import Loudspeaker
    from rbdo_magnetics.smes.component import SMES
    from rbdo_magnetics.smes.fem_component import SMESFEM

__all__ = ["SMES", "SMESFEM", "Loudspeaker"]

# Imported on first use: each device brings slow libraries that the others do not need.
_MODULES = {
    "SMES": "rbdo_magnetics.smes.component",
    "SMESFEM": "rbdo_magnetics.smes.fem_component",
    "Loudspeaker": "rbdo_magnetics.loudspeaker.model",
}


def __getattr__(name: str) -> type:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

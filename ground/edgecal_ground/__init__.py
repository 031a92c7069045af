"""The ground segment: transport, training and analyses. Needs the `ground` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgecal_ground._simulate import simulate
    from edgecal_ground._training.pipeline import train

__all__ = ["simulate", "train"]

# Loaded on first use, so that the commands' help works on the onboard install.
_HOMES = {"simulate": "_simulate", "train": "_training.pipeline"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

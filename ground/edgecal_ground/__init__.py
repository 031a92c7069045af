"""The ground segment: transport, training and analyses. Needs the `ground` extra."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from edgecal_ground._analysis.crystals import fit_crystals
    from edgecal_ground._export.exporter import export
    from edgecal_ground._predict.prediction import predict
    from edgecal_ground._reports.fit import write_report
    from edgecal_ground._resolution.measure import measure_resolution
    from edgecal_ground._simulate import simulate
    from edgecal_ground._training.pipeline import train

__all__ = ["export", "fit_crystals", "measure_resolution", "predict", "simulate", "train", "write_report"]

# Loaded on first use, so that the commands' help works on the onboard install.
_HOMES = {
    "export": "_export.exporter",
    "fit_crystals": "_analysis.crystals",
    "measure_resolution": "_resolution.measure",
    "predict": "_predict.prediction",
    "simulate": "_simulate",
    "train": "_training.pipeline",
    "write_report": "_reports.fit",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

"""Recalibrate scintillation gamma spectrometers from their Compton edges."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from edgecal._errors import EdgecalError, InputError

if TYPE_CHECKING:
    from edgecal._bundle import Bundle, load_bundle
    from edgecal._calibration import Calibration
    from edgecal._fit import fit
    from edgecal._formats import read_spectra, read_spectrum, write_spectrum
    from edgecal._spectrum import Spectrum

__all__ = [
    "Bundle",
    "Calibration",
    "EdgecalError",
    "InputError",
    "Spectrum",
    "fit",
    "load_bundle",
    "read_spectra",
    "read_spectrum",
    "write_spectrum",
]

# Loaded on first use: `edgecal status` has no need of onnxruntime, and the command line limits numpy's
# threads before numpy loads.
_HOMES = {
    "Bundle": "_bundle",
    "Calibration": "_calibration",
    "Spectrum": "_spectrum",
    "fit": "_fit",
    "load_bundle": "_bundle",
    "read_spectra": "_formats",
    "read_spectrum": "_formats",
    "write_spectrum": "_formats",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)

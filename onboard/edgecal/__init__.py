"""Recalibrate scintillation gamma spectrometers from their Compton edges."""

from edgecal._errors import EdgecalError, InputError
from edgecal._spectrum import Spectrum

__all__ = ["EdgecalError", "InputError", "Spectrum"]

"""Virtual MCAs. They share no code with the drivers, so that a mistake in one shows against the other."""

from edgecal_hil._devices.amptek import VirtualAmptek
from edgecal_hil._devices.atom import VirtualAtom
from edgecal_hil._devices.base import VirtualMca
from edgecal_hil._devices.kromek import VirtualKromek
from edgecal_hil._devices.medusa import VirtualMedusa

DEVICES: dict[str, type[VirtualMca]] = {
    "amptek-dp5": VirtualAmptek,
    "atom-spectra": VirtualAtom,
    "kromek-d3s": VirtualKromek,
    "medusa": VirtualMedusa,
}

"""A virtual Medusa mDOS in NMEA mode."""

from functools import reduce
from operator import xor

from edgecal_hil._detector import Detector
from edgecal_hil._devices.base import Output, VirtualMca

_BOOT_MS = 30_000


def sentence(*fields: object) -> bytes:
    body = ",".join(map(str, fields)).encode()
    return b"$%s*%02X\r\n" % (body, reduce(xor, body))


class VirtualMedusa(VirtualMca):
    streams = True
    faults = ("reboot", "frozen")  # Its counts are text, and start from zero in every sentence.

    def __init__(self, detector: Detector) -> None:
        super().__init__(detector)
        self.epoch_ms = 1_700_000_000_000

    def _channels_for(self, source_channels: int) -> int:
        return min(source_channels, 2048)

    def reboot(self) -> None:
        super().reboot()
        self.epoch_ms += _BOOT_MS

    def stream(self) -> list[Output]:
        stamp = self.epoch_ms + round(1000 * self.detector.clock_s)
        times = f"{self.real_ms / 1000:.3f}", f"{self.live_ms / 1000:.3f}"
        counts, new = self._read_and_clear()
        spectrum = sentence("MSSPE", stamp, *times, counts.size, *counts.tolist())
        return [Output(spectrum, True, new), Output(sentence("MSACT", stamp, *times, 0.0))]

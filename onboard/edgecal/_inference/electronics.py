"""From light to channels: the MCA's zero, gain and non-linearity."""

import math
from dataclasses import dataclass

import numpy as np

from edgecal._arrays import Floats
from edgecal._inference import terms
from edgecal._inference.peaks import Location
from edgecal._inference.terms import Prior, Values


@dataclass(frozen=True)
class Electronics:
    """The gain is each spectrum's own. Spectra with as many channels share zero and non-linearity.

    Terms are changes from the located peaks, and the curve turns about the highest of them, which keeps
    them from trading against each other in a fit.
    """

    prefix: str
    channels: int
    location: Location

    @property
    def zero_name(self) -> str:
        return f"zero_channel_of_{self.channels}"

    def priors(self, zero: tuple[float, float] | None) -> dict[str, Prior]:
        location = self.location
        start = location.channel(0.0)
        if zero is None:  # A zero that two peaks put far from channel 0 is taken at their word.
            zero = (0.0, max(terms.ZERO_OF_RANGE * self.channels, abs(start)))
        if len(location.lines_kev) == 1:
            start = zero[0]
        alone = len(location.lines_kev) == 1
        return {
            self.zero_name: Prior(*zero, start, alone, 0.05 * location.peak_channels[-1]),
            self.prefix + "zero_drift_kev": Prior(0.0, terms.ZERO_DRIFT_KEV, mimics_shift=True),
            self.prefix + "peak_offset": Prior(0.0, terms.FREE, max_step=0.7),
            "quadratic": Prior(0.0, terms.QUADRATIC_AT_1_MEV, mimics_shift=True),
            "cubic": Prior(0.0, terms.CUBIC_AT_1_MEV, mimics_shift=True),
        }

    def zero_channel(self, values: Values) -> float:
        return (
            values[self.zero_name] + values[self.prefix + "zero_drift_kev"] * self.location.channels_per_kev
        )

    def peak_channel(self, values: Values) -> float:
        return (
            self.location.peak_channels[-1] + values[self.prefix + "peak_offset"] * self.location.sd_channels
        )

    def channels_per_kev(self, values: Values) -> float:
        span = self.peak_channel(values) - self.zero_channel(values)
        return max(span, 0.1 * self.location.peak_channels[-1]) / self.location.lines_kev[-1]

    def to_kev(self, values: Values, channels: Floats) -> Floats:
        """Pulse height, on a scale that puts the highest peak at its energy."""
        return (channels - self.zero_channel(values)) / self.channels_per_kev(values)

    def heights_kev(self, values: Values, light_kev: Floats) -> Floats:
        bends = self._bends(light_kev)
        return light_kev + values["quadratic"] * bends["quadratic"] + values["cubic"] * bends["cubic"]

    def displacements_kev(self, values: Values, light_kev: Floats) -> dict[str, Floats]:
        """How far each term moves a pulse of this light."""
        share = self.heights_kev(values, light_kev) / self.location.lines_kev[-1]
        per_channel = 1 / self.channels_per_kev(values)
        return {
            self.zero_name: (1 - share) * per_channel,
            self.prefix + "zero_drift_kev": (1 - share) * per_channel * self.location.channels_per_kev,
            self.prefix + "peak_offset": share * per_channel * self.location.sd_channels,
            **self._bends(light_kev),
        }

    def _bends(self, light_kev: Floats) -> dict[str, Floats]:
        mev, top = light_kev / 1000, self.location.lines_kev[-1] / 1000
        return {
            "quadratic": light_kev * (mev - top),
            "cubic": light_kev * (np.square(mev) - math.pow(top, 2)),
        }

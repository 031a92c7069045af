"""Positions of further full-energy peaks, as data on the photon response."""

from collections.abc import Mapping

import numpy as np

from edgecal._arrays import Floats
from edgecal._bundle.response import PhotonResponse
from edgecal._inference import terms
from edgecal._inference.electronics import Electronics
from edgecal._inference.terms import Linear, Prior, Values

POSITION_ERROR = 0.004  # Relative: finding the centroid, and gain drift between the measurements.


class ReferencePeaksBlock:
    """A `terms.Block`: peak channels by energy, measured with the same electronics as a spectrum."""

    def __init__(
        self, channels: Mapping[float, float], electronics: Electronics, response: PhotonResponse
    ) -> None:
        self.energies_kev = np.array(list(channels), dtype=np.float64)
        self.observed = np.array(list(channels.values()), dtype=np.float64)
        self.priors: dict[str, Prior] = {}
        self._electronics, self._response = electronics, response

    def _light_kev(self, points: Floats) -> Floats:
        energies = np.append(self.energies_kev, self._electronics.location.lines_kev[-1])
        per_kev = self._response.light_per_kev(points, energies)
        return np.asarray(self.energies_kev * per_kev[:, :-1] / per_kev[:, -1:])

    def linearise(self, parameters: Floats, values: Values) -> Linear:
        electronics, light = self._electronics, self._light_kev(parameters[None])[0]
        gain = electronics.channels_per_kev(values)
        rest = electronics.zero_channel(values) + gain * (electronics.heights_kev(values, light) - light)
        jacobian = {name: gain * kev for name, kev in electronics.displacements_kev(values, light).items()}
        error = terms.RESPONSE_ERROR * gain * (light - self.energies_kev)
        logs = np.log(self.energies_kev)
        covariance = np.outer(error, error) * np.exp(-np.abs(logs[:, None] - logs))
        variance = (POSITION_ERROR * gain * light) ** 2 + 0.1**2
        basis = gain * np.eye(light.size)
        return Linear(rest, self._light_kev, basis, jacobian, variance, covariance, 0 * covariance, 0 * light)

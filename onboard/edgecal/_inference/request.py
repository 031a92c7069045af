"""Check the arguments of `fit`, and pair spectra with their backgrounds and sources."""

import math
import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

from edgecal._bundle import Bundle
from edgecal._errors import InputError
from edgecal._formats import read_spectrum
from edgecal._inference.observation import Measurement
from edgecal._inference.paper import counts_from_rates
from edgecal._spectrum import Spectrum, check_same_channels

SpectrumLike: TypeAlias = Spectrum | str | os.PathLike[str]
_Item = TypeVar("_Item")
MAX_SPECTRA = 12


def one_each(items: Sequence[_Item], count: int, what: str) -> list[_Item]:
    if len(items) not in (1, count):
        raise InputError(f"{what}: {len(items)} given for {count} spectra; give one for all, or one for each")
    return list(items) * (count // len(items))


def measurements(
    spectra: SpectrumLike | Sequence[SpectrumLike],
    backgrounds: SpectrumLike | Sequence[SpectrumLike | None] | None,
    sources: str | Sequence[str],
    distances_cm: float | Sequence[float | None] | None,
    bundle: Bundle,
    crystal: int | None,
    *,
    rates_allowed: bool,
) -> list[Measurement]:
    def read(item: object) -> Spectrum:
        if not isinstance(item, Spectrum | str | os.PathLike):
            raise InputError(f"a spectrum must be a path or an edgecal.Spectrum, not a {type(item).__name__}")
        spectrum = item if isinstance(item, Spectrum) else read_spectrum(item)
        return counts_from_rates(spectrum) if rates_allowed else spectrum

    given = [read(item) for item in (spectra if isinstance(spectra, list | tuple) else [spectra])]
    if not 1 <= len(given) <= MAX_SPECTRA:
        raise InputError(f"{len(given)} spectra: a fit takes 1 to {MAX_SPECTRA}")
    blanks = one_each(
        backgrounds if isinstance(backgrounds, list | tuple) else [backgrounds], len(given), "background"
    )
    names = one_each([sources] if isinstance(sources, str) else sources, len(given), "source")
    places = one_each(
        distances_cm if isinstance(distances_cm, Sequence) else [distances_cm], len(given), "distance"
    )
    result = []
    for spectrum, blank, name, distance_cm in zip(given, blanks, names, places, strict=True):
        background = None if blank is None else read(blank)
        if background is not None:
            _check_pair(spectrum, background)
        models = tuple(dict.fromkeys(bundle._source(part, crystal) for part in name.split("+")))
        check_range("distance_cm", distance_cm, 0, 1e4)
        if distance_cm is not None and models[0].standoff is None:
            raise InputError(
                f"the model {bundle.name} holds for its own source position only; omit the distance"
            )
        result.append(Measurement(spectrum, background, models, distance_cm))
    return result


def _check_pair(spectrum: Spectrum, background: Spectrum) -> None:
    check_same_channels(spectrum, background)
    for each in (spectrum, background):
        if each.live_time_s is None:
            raise InputError(f"{each.name}: live_time_s is not known, and scaling the background needs it")


def check_range(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not (low <= value <= high and math.isfinite(value)):
        rule = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} = {value}: must be {rule}")


def check_peaks(peaks: Mapping[float, float], channels: int) -> None:
    for energy_kev, channel in peaks.items():
        check_range("a reference peak's energy in keV", energy_kev, 10, 3200)
        check_range(f"the channel of the {energy_kev:g} keV peak", channel, 0, channels)

"""The model of one measured spectrum: the emulator, the instrument, and what the description lacks."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgecal._arrays import Floats
from edgecal._broadening import Kernel, normal_cdf
from edgecal._bundle.model import LINE_PARTS, SourceModel
from edgecal._bundle.response import PhotonResponse
from edgecal._inference import terms
from edgecal._inference.electronics import Electronics
from edgecal._inference.observation import Measurement
from edgecal._inference.peaks import Location, rebin
from edgecal._inference.pileup import pile_up_shapes
from edgecal._inference.terms import Linear, Point, Prior, Values
from edgecal._npsm import FWHM_PER_SD

POTASSIUM_KEV = 1460.82
WIDTH_ORDERS = 4  # Terms of the series that trades instrumental for intrinsic width.
DISCREPANCY_LENGTHS = (1.0, 4.0)  # In peak standard deviations.


@dataclass(frozen=True, eq=False)
class _Emitter:
    """A source's emulator, cut to the nodes that can reach the window.

    Attributes:
        mixing: For each area term, the components that it scales.
        moments: Zeroth to second moment of the highest peak, for each row of `basis`.
    """

    model: SourceModel
    light_kev: Floats
    basis: Floats
    coefficients: Callable[[Floats], Floats]
    mixing: dict[str, Floats]
    moments: Floats


class SpectrumBlock:
    """A `terms.Block`. With `proportional` the scintillator has no parameters, and all else is the same."""

    def __init__(
        self, measurement: Measurement, location: Location, edges: Floats, response: PhotonResponse,
        *, prefix: str = "", zero: tuple[float, float] | None = None, proportional: bool = False,
    ) -> None:  # fmt: skip
        self.measurement, self.location, self.edges, self.prefix = measurement, location, edges, prefix
        self.electronics = Electronics(prefix, measurement.spectrum.channels, location)
        self.observed = rebin(measurement.spectrum.counts, edges)
        self.top_kev = location.lines_kev[-1]
        self._response, self._zero, self._proportional = response, zero, proportional
        self._background = measurement.background_counts
        self._pile_up = pile_up_shapes(measurement.spectrum.counts, location.channel(0.0), edges)
        self.priors = self.electronics.priors(zero) | {
            prefix + "log_variance": Prior(0.0, terms.FREE, max_step=0.5),
            prefix + "width_exponent": Prior(*terms.WIDTH_EXPONENT, max_step=0.3),
        }
        self._emitters = [self._emitter(model) for model in measurement.models]
        self._anchor = self._emitters[measurement.models.index(measurement.anchor)]
        self._events = self._first_guess()
        first, last = location.edge_window()
        self._edge_density = max(measurement.edge_counts(location), 1.0) / max(last + 1 - first, 1)

    def sd_kev(self, values: Values) -> float:
        """The highest peak's total standard deviation."""
        return self.location.sd_kev(self.top_kev) * math.exp(values[self.prefix + "log_variance"] / 2)

    def total_sd_kev(self, values: Values, energy_kev: Floats) -> Floats:
        return self.sd_kev(values) * (np.maximum(energy_kev, 1.0) / self.top_kev) ** 0.6

    def fwhm_at_662(self, values: Values) -> float:
        """Relative; scaled from the highest peak by the usual power law."""
        return float(FWHM_PER_SD * self.total_sd_kev(values, np.array(661.657)) / 661.657)

    def peak_channels(self, point: Point, energy_kev: Floats) -> Floats:
        """Where full-energy peaks of these energies fall."""
        light = self._response.light_per_kev(point.parameters, np.append(energy_kev, self.top_kev))
        heights = self.electronics.heights_kev(point.values, energy_kev * light[:-1] / light[-1])
        return self.electronics.zero_channel(point.values) + heights * self.electronics.channels_per_kev(
            point.values
        )

    def calibrated_kev(self, point: Point, channels: Floats) -> Floats:
        """Channels on the scale set by the full-energy peaks."""
        energy_kev = np.linspace(50, 1.5 * self.top_kev, 200)
        return np.asarray(np.interp(channels, self.peak_channels(point, energy_kev), energy_kev))

    def as_proportional(self) -> "SpectrumBlock":
        return SpectrumBlock(
            self.measurement, self.location, self.edges, self._response,
            prefix=self.prefix, zero=self._zero, proportional=True,
        )  # fmt: skip

    def background(self, values: Values, offset_channels: float = 0.0) -> Floats:
        zero = self.electronics.zero_channel(values)
        stretch = 1 + values.get(self.prefix + "background_gain", 0.0)
        return rebin(self._background, zero + (self.edges - zero - offset_channels) / stretch)

    def linearise(self, parameters: Floats, values: Values) -> Linear:
        edges_kev = self.electronics.to_kev(values, self.edges)
        size, point = self.observed.size, parameters[None]
        intrinsic = float(self._peak_variance(self._anchor.coefficients(point))[0])
        jacobian: dict[str, Floats] = {}
        shapes: dict[str, tuple[Floats, float]] = {}
        bases, covariance = [], np.zeros((size, size))
        for emitter, events in zip(self._emitters, self._events, strict=True):
            part = self._emitted(emitter, events, parameters, values, edges_kev, intrinsic)
            bases.append(part.basis)
            covariance += part.covariance
            for name, column in part.jacobian.items():
                jacobian[name] = jacobian.get(name, 0.0) + column
            for name, (column, sd) in part.shapes.items():
                shapes[name] = (shapes.get(name, (0.0,))[0] + column, sd)
        scales = self._light_scales(point)

        def features(points: Floats) -> Floats:
            weights = [emitter.coefficients(points) for emitter in self._emitters]
            excess = intrinsic - self._peak_variance(weights[self._emitters.index(self._anchor)])
            powers = np.vander(excess, WIDTH_ORDERS, increasing=True)[:, :, None]
            moved = self._light_scales(points) / scales - 1
            columns = []
            for index, weight in enumerate(weights):
                columns += [(powers * weight[:, None]).reshape(len(points), -1), moved[:, index, None]]
            return np.concatenate(columns, axis=1)

        basis = np.concatenate(bases)
        emitted = features(point)[0] @ basis
        background = self.background(values)
        shapes |= self._missing_shapes(parameters, values, edges_kev, background)
        rest = background.copy()
        for name, (column, sd) in shapes.items():
            self.priors.setdefault(self.prefix + name, Prior(0.0, sd))
            jacobian[self.prefix + name] = column
            rest += values.get(self.prefix + name, 0.0) * column
        if self.measurement.background is not None:
            self.priors.setdefault(
                self.prefix + "background_gain", Prior(0.0, terms.BACKGROUND_GAIN, max_step=0.01)
            )
            # A wide difference, or the fit would chase the background's noise.
            reach = 0.7 * self.location.sd_channels
            slope = (self.background(values, reach) - self.background(values, -reach)) / (2 * reach)
            above_zero = self.edges[1:] - self.electronics.zero_channel(values)
            jacobian[self.prefix + "background_gain"] = slope * above_zero - background

        # Variances follow the model: taken from the data, they would pull the fit down.
        level = np.maximum(np.maximum(emitted + rest, self.observed / 4), 1.0)
        variance = level + background * self.measurement.background_scale
        discrepancy = self._discrepancy(values, edges_kev, level)
        return Linear(rest, features, basis, jacobian, variance, covariance, discrepancy, level)

    def _emitter(self, model: SourceModel) -> _Emitter:
        name, lines = self.prefix + model.source.name, model.source.lines_kev
        parts = np.eye(len(model.proportional))
        by_line = parts[: len(lines) * len(LINE_PARTS)].reshape(len(lines), len(LINE_PARTS), -1)
        areas = {
            f"{name} area": (parts.sum(axis=0), terms.FREE),
            f"{name} multiple": (
                by_line[:, LINE_PARTS.index("multiple")].sum(axis=0),
                terms.MULTIPLE_SCATTER,
            ),
            f"{name} peaks": (by_line[:, LINE_PARTS.index("peak")].sum(axis=0), terms.PEAK_AREA),
            f"{name} scattered": (parts[-2], terms.OUTSIDE_SCATTER),
            f"{name} summed": (parts[-1], terms.SUMMING),
        }
        for line, own in zip(lines[:-1], by_line, strict=False):
            apart = math.log(lines[-1] / line)  # Absorbers and crystal size matter more for distant lines.
            areas[f"{name} {line:.0f} keV"] = (own.sum(axis=0), terms.LINE_AREA * (0.2 + apart))
            areas[f"{name} {line:.0f} keV peak"] = (own[0], terms.PEAK_AREA * apart)
        self.priors |= {term: Prior(0.0, sd) for term, (_, sd) in areas.items()}
        self.priors[f"{name} training noise"] = Prior(0.0, max(max(model.shift_noise_kev), 1e-3), None, True)
        if model is not self.measurement.anchor:
            error = 0.04 * terms.RESPONSE_ERROR * math.log(self.top_kev / lines[-1]) + 1e-3
            self.priors[f"{name} position"] = Prior(0.0, error)

        ends = (
            self.top_kev
            + (self.edges[[0, -1]] - self.location.peak_channels[-1]) / self.location.channels_per_kev
        )
        margin = 0.05 * self.top_kev + 5 * self.location.sd_kev(self.top_kev)
        nodes = (model.light_kev > ends[0] - margin) & (model.light_kev < ends[1] + margin)
        basis = model.proportional[None] if self._proportional else model.basis
        peak = basis[:, len(LINE_PARTS) * (len(lines) - 1)]
        return _Emitter(
            model,
            model.light_kev[nodes],
            basis[:, :, nodes],
            (lambda points: np.ones((len(points), 1))) if self._proportional else model.coefficients,
            {term: weights for term, (weights, _) in areas.items()},
            peak @ np.vander(model.light_kev - lines[-1], 3, increasing=True),
        )

    def _first_guess(self) -> list[float]:
        """Each source's number of events, from the counts under its highest peak."""
        guesses = []
        for emitter in self._emitters:
            line = emitter.model.source.lines_kev[-1]
            centre = self.location.peak_channels[self.location.lines_kev.index(line)]
            reach = 1.5 * self.location.sd_kev(line) * self.location.channels_per_kev
            counts = rebin(self.measurement.net, np.array([centre - reach, centre + reach]))[0]
            guesses.append(max(float(counts), 1.0) / emitter.moments[0, 0])
        return guesses

    def _peak_variance(self, coefficients: Floats) -> Floats:
        area, first, second = (coefficients @ self._anchor.moments).T
        return np.asarray(second / area - (first / area) ** 2)

    def _light_scales(self, points: Floats) -> Floats:
        """Each source's axis in units of the anchor's: shape (points, sources)."""
        if self._proportional or len(self._emitters) == 1:
            return np.ones((len(points), len(self._emitters)))
        light = self._response.light_per_kev(points, [e.model.source.lines_kev[-1] for e in self._emitters])
        return np.asarray(light / light[:, self._emitters.index(self._anchor), None])

    def _emitted(
        self, emitter: _Emitter, events: float, parameters: Floats, values: Values, edges_kev: Floats,
        intrinsic: float,
    ) -> "_Part":  # fmt: skip
        name, point = self.prefix + emitter.model.source.name, parameters[None]
        scale = self._light_scales(point)[0, self._emitters.index(emitter)]
        light = emitter.light_kev * scale * (1 + values.get(f"{name} position", 0.0))
        profile = (light / self.top_kev) ** values[self.prefix + "width_exponent"]
        total = self.sd_kev(values) ** 2
        heights = self.electronics.heights_kev(values, light)
        kernel = Kernel(
            edges_kev, heights, (total - intrinsic) * profile, emitter.model.base_variance_kev * light
        )
        smear, slope, curvature = (kernel.matrix(order) for order in range(3))

        amplitudes = events * (1 + sum(values[term] * weights for term, weights in emitter.mixing.items()))
        rows = np.einsum("rcn,c->rn", emitter.basis, amplitudes)
        components = np.tensordot(emitter.coefficients(point)[0], emitter.basis, 1)
        mass = amplitudes @ components
        series = [
            rows * (profile / 2) ** order / math.factorial(order) @ kernel.matrix(2 * order).T
            for order in range(WIDTH_ORDERS)
        ]
        stretch = slope @ (mass * light)

        jacobian = {term: smear @ (events * weights @ components) for term, weights in emitter.mixing.items()}
        for term, displacement in self.electronics.displacements_kev(values, light).items():
            jacobian[term] = slope @ (mass * displacement)
        if f"{name} position" in self.priors:
            jacobian[f"{name} position"] = stretch
        widening = mass * profile / 2
        jacobian[self.prefix + "log_variance"] = curvature @ (widening * total)
        jacobian[self.prefix + "width_exponent"] = curvature @ (
            widening * (total - intrinsic) * np.log(light / self.top_kev)
        )

        peaks = emitter.mixing[f"{name} peaks"]
        continuum = (amplitudes * (1 - peaks)) @ components
        variance = self.total_sd_kev(values, light) ** 2
        shapes = {
            "skewness": (kernel.matrix(3) @ (mass * variance**1.5) / 6, terms.SKEWNESS),
            "kurtosis": (kernel.matrix(4) @ (mass * variance**2) / 24, terms.KURTOSIS),
            "edge_variance": (curvature @ (continuum * variance) / 2, terms.EDGE_VARIANCE),
            f"{emitter.model.source.name} training noise": (slope @ continuum, 0.0),
        }
        # A tail: part of each peak, spread over the three standard deviations below it.
        peak_mass, reach = mass - continuum, 3 * np.sqrt(variance)
        tail = sum(
            weight * np.interp(light + offset * reach, light, peak_mass, right=0)
            for offset, weight in ((0.25, 0.35), (0.5, 0.27), (0.8, 0.2), (1.2, 0.12), (1.7, 0.06))
        )
        shapes["tail"] = (smear @ (tail - peak_mass), terms.TAIL)
        noise = np.abs(amplitudes**2 @ components) / emitter.model.events
        return _Part(np.vstack([*series, stretch]), jacobian, shapes, (smear * noise) @ smear.T)

    def _missing_shapes(
        self, parameters: Floats, values: Values, edges_kev: Floats, background: Floats
    ) -> dict[str, tuple[Floats, float]]:
        """Shapes that no description holds, each with the standard deviation of its amplitude."""
        centres = (edges_kev[1:] + edges_kev[:-1]) / 2
        flat = self._edge_density * np.diff(self.edges)
        below_top = normal_cdf((self.top_kev - centres) / self.sd_kev(values))
        shapes = {
            "flat": (flat, terms.CONTINUUM),
            "slope": (
                flat * below_top * (self.top_kev - centres) / (self.top_kev - centres[0]),
                2 * terms.CONTINUUM,
            ),
            "pile_up": (self._pile_up[0], terms.PILE_UP),
            "partial_pile_up": (self._pile_up[1], terms.PILE_UP),
        }
        lines = np.array([*self.location.lines_kev, POTASSIUM_KEV])
        heights = self.electronics.to_kev(values, self.peak_channels(Point(parameters, values), lines))
        widths = self.total_sd_kev(values, lines)
        for line, height, width in zip(lines[:-1], heights, widths, strict=False):
            shapes[f"step {line:.0f} keV"] = (flat * normal_cdf((height - centres) / width), terms.STEP)
        if self.measurement.background is not None:
            shapes["background_scale"] = (background, terms.BACKGROUND_SCALE)
        if np.abs(lines[:-1] - POTASSIUM_KEV).min() > 3 * widths[-1]:
            # The strongest natural line, in case no background was taken or it has changed since.
            peak = np.diff(normal_cdf((edges_kev - heights[-1]) / widths[-1]))
            area = self._edge_density * widths[-1] * self.location.channels_per_kev
            shapes["potassium"] = (peak * area, 0.2 if self.measurement.background is not None else 2.0)
        return shapes

    def _discrepancy(self, values: Values, edges_kev: Floats, level: Floats) -> Floats:
        """At amplitude 1 it is as large as the continuum at the edge, and grows as the root of the level."""
        centres = (edges_kev[1:] + edges_kev[:-1]) / 2
        along = np.cumsum(np.diff(edges_kev) / self.total_sd_kev(values, centres))
        gaps = (along[:, None] - along) ** 2
        correlation = np.mean([np.exp(-gaps / (2 * length**2)) for length in DISCREPANCY_LENGTHS], axis=0)
        envelope = np.sqrt(level * self._edge_density * np.diff(self.edges))
        return np.asarray(correlation * np.outer(envelope, envelope))


@dataclass(frozen=True, eq=False)
class _Part:
    """One source's share of a `Linear`. `shapes` are columns that the model adds with a free amplitude."""

    basis: Floats
    jacobian: dict[str, Floats]
    shapes: dict[str, tuple[Floats, float]]
    covariance: Floats

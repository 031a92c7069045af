"""Fit a bundle to measured spectra."""

import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from edgecal._arrays import Floats
from edgecal._bundle import Bundle, load_bundle
from edgecal._calibration import Calibration
from edgecal._errors import InputError
from edgecal._inference import document, field, gate, methods, request, sampler
from edgecal._inference.estimates import corners, prior_draws
from edgecal._inference.forward import SpectrumBlock, shift_floor_kev
from edgecal._inference.gate import Finding
from edgecal._inference.observation import Measurement, window_edges
from edgecal._inference.paper import PaperOptions
from edgecal._inference.reference_peaks import ReferencePeaksBlock
from edgecal._inference.request import SpectrumLike
from edgecal._inference.terms import Block

METHODS = ("field", "paper")
MAX_EVALUATIONS = 20_000_000


def fit(
    spectrum: SpectrumLike | Sequence[SpectrumLike],
    model: Bundle | str | os.PathLike[str],
    *,
    background: SpectrumLike | Sequence[SpectrumLike | None] | None = None,
    source: str | Sequence[str] = "Co-60",
    method: str = "field",
    seed: int = 0,
    evaluations: int | None = None,
    deadline_s: float | None = None,
    min_edge_counts: float = gate.MIN_EDGE_COUNTS,
    distance_cm: float | Sequence[float | None] | None = None,
    crystal: int | None = None,
    zero_channel: float | None = None,
    zero_sd_channels: float = 0.5,
    reference_peaks: Mapping[float, float] | None = None,
    window_start_kev: float | None = None,
    window_scale: float = 1.0,
    activity_bq: float | None = None,
    normal_priors: Sequence[tuple[float, float]] | None = None,
) -> Calibration:
    """Infer the NPSM parameters from Compton edges. The same data and seed give the same answer.

    Args:
        spectrum: A file or a Spectrum; or a list of them from one detector, to be fitted jointly.
        model: A shipped name, a bundle file, or a loaded Bundle.
        background: One for all spectra, or one for each.
        source: One for all spectra, or one for each. `"Co-60+Cs-137"` is a spectrum that holds both.
        method: `field`, or `paper` for the window, likelihood and sampler of Breitenmoser et al. (2023).
        evaluations: The budget of likelihood evaluations; by default 20,000, or the paper's 200,010.
        deadline_s: Wall-clock seconds after which the fit gives up with the reason `deadline`.
        min_edge_counts: The fewest net counts in an edge that are worth fitting.
        distance_cm: From the detector's surface to the source; one for all spectra, or one for each.
        crystal: Which crystal of a model with several, from 1; by default their sum.
        zero_channel: The channel of a pulse of no height, with `zero_sd_channels` as its uncertainty.
        reference_peaks: Channels of further full-energy peaks by energy in keV, at the first spectrum's gain.
        window_start_kev: The lower end of the first spectrum's window (`field` only).
        window_scale: Widens or narrows the window about its centre (`paper` only).
        activity_bq: The source's activity, which fixes the scale (`paper` only). The source must then
            stand where the model's description puts it.
        normal_priors: Mean and standard deviation of Birks, eta and trap, truncated to the model's ranges.

    Raises:
        InputError: If a file or an argument cannot be used. A fit that the quality gate rejects is
            returned, not raised.
    """
    deadline = None if deadline_s is None else time.monotonic() + deadline_s
    if method not in METHODS:
        raise InputError(f"method = {method!r}: must be one of {', '.join(METHODS)}")
    bundle = model if isinstance(model, Bundle) else load_bundle(model)
    measurements = request.measurements(
        spectrum, background, source, distance_cm, bundle, crystal, rates_allowed=method == "paper"
    )
    first, channels = measurements[0], measurements[0].spectrum.channels
    edge_kev = min(first.models[0].source.edges_kev)
    request.check_range("seed", seed, 0)
    request.check_range("evaluations", evaluations, sampler.LEAST_EVALUATIONS, MAX_EVALUATIONS)
    request.check_range("deadline_s", deadline_s, 0)
    request.check_range("min_edge_counts", min_edge_counts, 0)
    request.check_range("zero_channel", zero_channel, -channels / 4, channels / 4)
    request.check_range("zero_sd_channels", zero_sd_channels, 1e-3, channels)
    request.check_range("window_start_kev", window_start_kev, round(0.4 * edge_kev), round(0.9 * edge_kev))
    request.check_range("window_scale", window_scale, 0.5, 1.2)
    request.check_range("activity_bq", activity_bq, 1e-3)
    request.check_peaks(reference_peaks or {}, channels)
    if method == "paper" and (
        len(measurements) > 1 or len(first.models) > 1 or reference_peaks or window_start_kev
    ):
        raise InputError("method paper fits one edge of one source in its own window; use method field")
    if method != "paper" and (activity_bq is not None or window_scale != 1):
        raise InputError("only method paper takes an activity or a window scale")

    job = _Job(
        bundle, measurements, method, crystal, min_edge_counts,
        None if zero_channel is None else (zero_channel, zero_sd_channels),
        reference_peaks or {}, window_start_kev,
        PaperOptions(_events(bundle, first, activity_bq), window_scale),
        _log_prior(normal_priors),
        methods.Budget(evaluations and int(evaluations), int(seed), deadline),
    )  # fmt: skip
    result, findings = document.blank(bundle, measurements, method, int(seed), crystal), list[Finding]()
    outcome = None
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            outcome = job.run(result, findings)
    except sampler.DeadlineError:
        findings.append(Finding("deadline", f"the fit did not finish within {deadline_s:g} s"))
    except (np.linalg.LinAlgError, FloatingPointError):
        findings.append(Finding("poor_fit", "the model cannot be fitted to this spectrum; check the source"))
    result |= document.verdict(findings)
    if outcome is None:
        return Calibration(result)
    return Calibration(result, outcome.chains.draws[..., :3], outcome.curves, outcome.chains.log_density)


def _events(bundle: Bundle, measurement: Measurement, activity_bq: float | None) -> float | None:
    if activity_bq is None:
        return None
    if measurement.spectrum.live_time_s is None:
        raise InputError(f"{measurement.spectrum.name}: live_time_s is not known, and the activity needs it")
    model = measurement.models[0]
    if model.events_per_decay is None:
        raise InputError(f"the model {bundle.name} has no point source, so an activity cannot fix its scale")
    return activity_bq * measurement.spectrum.live_time_s * model.events_per_decay


def _log_prior(normal_priors: Sequence[tuple[float, float]] | None) -> sampler.LogPrior:
    if normal_priors is None:
        return lambda points: 0.0
    table = np.array(normal_priors, dtype=np.float64)
    if table.shape != (3, 2) or not np.all(np.isfinite(table)) or np.any(table[:, 1] <= 0):
        raise InputError(f"normal_priors = {normal_priors}: must be three pairs of mean and positive sd")
    return lambda points: np.asarray(-0.5 * np.sum(((points - table[:, 0]) / table[:, 1]) ** 2, axis=1))


@dataclass(frozen=True)
class _Job:
    bundle: Bundle
    measurements: list[Measurement]
    method: str
    crystal: int | None
    min_edge_counts: float
    zero: tuple[float, float] | None
    reference_peaks: Mapping[float, float]
    window_start_kev: float | None
    paper: PaperOptions
    log_prior: sampler.LogPrior
    budget: methods.Budget

    def run(self, result: dict[str, Any], findings: list[Finding]) -> methods.Outcome | None:
        """Fill in `result` and `findings` as far as the data allow."""
        spectra = self._locate(result, findings)
        if findings:
            return None
        started, bounds = time.process_time(), self.bundle.priors
        blocks: list[Block] = [*spectra]
        if self.reference_peaks:
            blocks.append(ReferencePeaksBlock(self.reference_peaks, spectra[0].instrument))
        stacked, errors = field.settle(blocks, bounds)
        sampler.check_deadline(self.budget.deadline)
        result["discrepancy"] = errors.discrepancy
        for entry, block in zip(result["spectra"], spectra, strict=True):
            entry |= document.instrument(block, stacked.point)
        sources = list(dict.fromkeys(m.source.name for each in self.measurements for m in each.models))
        widest = max(block.instrument.fwhm_at_662(stacked.point.values) for block in spectra)
        unexplained = max(
            b.unexplained_share(part, stacked.point) for b, part in zip(spectra, stacked.parts, strict=False)
        )
        findings += gate.check_description(
            errors, field.strained_terms(stacked), widest, unexplained, " and ".join(sources)
        )
        if not any(finding.rejects for finding in findings):
            findings += gate.check_resolution(100 * widest, self.bundle._fwhm_percent_at_662)
        if any(finding.rejects for finding in findings):
            return None

        shifts = [
            self._shift(name, index)
            for name in sources
            for index in range(len(self.bundle._source(name).source.edges_kev))
        ]
        marginal = field.Marginal(
            stacked, errors, self.measurements[0].models[0].emulated_shift_kev, shift_floor_kev(spectra)
        )
        if self.method == "field":
            outcome = methods.run_field(marginal, spectra, self.log_prior, self.budget)
        else:
            outcome = methods.run_paper(stacked, spectra[0], self.paper, self.log_prior, self.budget)
        cpu_seconds = time.process_time() - started
        result["sampler"] = document.convergence(outcome.chains) | {"cpu_seconds": cpu_seconds}
        result["chi2_per_dof"] = outcome.chi2_per_dof
        result["chi2_per_dof_proportional"] = outcome.chi2_per_dof_proportional
        result |= document.posterior(self.bundle, sources, self.crystal, outcome.chains)

        analyses = [marginal.analyse(shift) for shift in shifts]
        for edge, analysis in zip(result["edges"], analyses, strict=True):
            edge["counting_sd_kev"] = analysis.counting_sd_kev
            edge["unbounded_shift_kev"] = {"mean": analysis.shift_kev, "sd": analysis.sd_kev}
        ends, (low, high) = (
            shifts[0](corners(bounds)),
            np.quantile(shifts[0](prior_draws(bounds)), [0.01, 0.99]),
        )
        loose = any(finding.code == "model_discrepancy" for finding in findings)
        findings += gate.check_shift(analyses[0], (ends.min(), low, high, ends.max()), loose)
        main = result["edges"][0]
        zero_assumed = self.zero is None and all(len(block.location.lines_kev) == 1 for block in spectra)
        sd_kev = math.hypot(1 / analyses[0].sd_kev, 1 / main["prior_sd_kev"]) ** -1
        findings += gate.check_constraint(sd_kev, main["prior_sd_kev"], main["edge_kev"], zero_assumed)
        findings += gate.check_sampler(
            self.method, result["sampler"]["ess_min"], result["sampler"]["rhat_max"]
        )
        return outcome

    def _shift(self, source: str, index: int) -> field.Shift:
        def shift(points: Floats) -> Floats:
            return self.bundle.edge_shift_kev(points, source, crystal=self.crystal)[..., index]

        return shift

    def _locate(self, result: dict[str, Any], findings: list[Finding]) -> list[SpectrumBlock]:
        response, blocks = self.bundle._channel(self.crystal).response, []
        for index, (measurement, entry) in enumerate(zip(self.measurements, result["spectra"], strict=True)):
            location = measurement.locate()
            problems = gate.check_measurement(measurement, location, self.min_edge_counts)
            if location is not None:
                entry["edge_counts"] = measurement.edge_counts(location)
            if location is not None and not problems:
                edges = window_edges(measurement, location, None if index else self.window_start_kev)
                problems = gate.check_window(measurement, location, tuple(edges))
                if not problems:
                    prefix = f"spectrum {index + 1} " if len(self.measurements) > 1 else ""
                    blocks.append(
                        SpectrumBlock(measurement, location, edges, response, prefix=prefix, zero=self.zero)
                    )
            findings += problems
        return blocks

"""The field method's likelihood: every nuisance term integrated out, leaving the three NPSM parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edgecal._arrays import Floats
from edgecal._inference.problem import Errors, Stacked, best_fit, starting_point
from edgecal._inference.terms import Block

# Log-uniform priors. The discrepancy is integrated over; the ripple takes its likeliest value.
DISCREPANCIES = np.geomspace(0.001, 0.5, 20)
RIPPLES = (0.0, 0.002, 0.004, 0.008, 0.016)
FIRST_ERRORS = Errors(0.02, 0.003)

Shift = Callable[[Floats], Floats]


class _Whitened:
    """A basis in which the covariance is 1 + discrepancy^2 * `spectrum`, for every discrepancy."""

    def __init__(self, stacked: Stacked, ripple: float, free_columns: Floats) -> None:
        covariance = stacked.noise(Errors(0.0, ripple)) + free_columns @ free_columns.T
        inverse = np.linalg.inv(np.linalg.cholesky(covariance))
        spectrum, vectors = np.linalg.eigh(inverse @ stacked.discrepancy @ inverse.T)
        self.transform = vectors.T @ inverse
        variances = 1 + np.maximum(spectrum, 0)[:, None] * DISCREPANCIES**2
        self._weights = -0.5 / variances
        self._offsets = np.log(np.diag(inverse)).sum() - 0.5 * np.log(variances).sum(axis=0)

    def log_densities(self, whitened: Floats) -> Floats:
        """Shape (..., discrepancies)."""
        return np.asarray(whitened**2 @ self._weights + self._offsets)


def _residual_at_prior_mean(stacked: Stacked) -> Floats:
    """Data less the parts that the parameters do not touch, with the terms at their prior means."""
    return np.asarray(
        stacked.observed - stacked.rest - stacked.jacobian @ (stacked.prior_mean - stacked.values)
    )


def likeliest_errors(stacked: Stacked) -> Errors:
    spread = np.diff(stacked.bounds)[:, 0] / np.sqrt(12)
    columns = np.hstack([stacked.jacobian * stacked.prior_sd, stacked.sensitivity * spread])
    residual = _residual_at_prior_mean(stacked) + stacked.rest - stacked.predicted
    table = []
    for ripple in RIPPLES:
        basis = _Whitened(stacked, ripple, columns)
        table.append(basis.log_densities(basis.transform @ residual))
    row, column = np.unravel_index(np.argmax(table), np.shape(table))
    return Errors(float(DISCREPANCIES[column]), RIPPLES[row])


def settle(blocks: Sequence[Block], bounds: Floats) -> tuple[Stacked, Errors]:
    """The best fit, and the size of the errors that it leaves."""
    first = best_fit(blocks, bounds, starting_point(blocks, bounds), FIRST_ERRORS).stacked
    stacked = best_fit(blocks, bounds, first.point, likeliest_errors(first)).stacked
    return stacked, likeliest_errors(stacked)


def log_likelihood(stacked: Stacked, errors: Errors) -> Callable[[Floats], Floats]:
    """A function of parameters (n, 3), up to a constant."""
    basis = _Whitened(stacked, errors.ripple, stacked.jacobian * stacked.prior_sd)
    data, rows = basis.transform @ _residual_at_prior_mean(stacked), stacked.basis @ basis.transform.T

    def evaluate(points: Floats) -> Floats:
        table = basis.log_densities(data - stacked.features(points) @ rows)
        best = table.max(axis=1)
        return np.asarray(best + np.log(np.exp(table - best[:, None]).sum(axis=1)))

    return evaluate


@dataclass(frozen=True)
class ShiftAnalysis:
    """A linear view of one edge's shift, with the prior's limits on it lifted.

    Attributes:
        counting_sd_kev: How far counting noise alone scatters it between repeated measurements.
    """

    shift_kev: float
    sd_kev: float
    counting_sd_kev: float


def analyse_shift(stacked: Stacked, errors: Errors, shift: Shift) -> ShiftAnalysis:
    spread = np.diff(stacked.bounds)[:, 0] / np.sqrt(12)
    here = stacked.point.parameters
    nearby = shift(np.vstack([here, here + np.diag(1e-3 * spread)]))
    gradient = (nearby[1:] - nearby[0]) / 1e-3
    sensitivity = stacked.sensitivity * spread
    # Along the gradient the parameters are free; across it they keep their prior spread.
    signal = sensitivity @ gradient / (gradient @ gradient)
    columns = np.hstack([stacked.jacobian * stacked.prior_sd, sensitivity - np.outer(signal, gradient)])
    weights = np.linalg.solve(stacked.noise(errors) + columns @ columns.T, signal)
    variance = 1 / float(weights @ signal)
    residual = _residual_at_prior_mean(stacked) + stacked.rest - stacked.predicted
    return ShiftAnalysis(
        float(nearby[0] + variance * weights @ residual),
        variance**0.5,
        variance * float(np.sqrt(weights**2 @ stacked.counting_variance)),
    )


def strained_terms(stacked: Stacked) -> dict[str, float]:
    """Each nuisance term's distance from its prior mean, in prior standard deviations."""
    pulls = (stacked.values - stacked.prior_mean) / stacked.prior_sd
    return dict(zip(stacked.names, pulls.tolist(), strict=True))

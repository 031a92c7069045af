"""Stack blocks of data into one problem, and find its best fit by Gauss-Newton steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgecal._arrays import Floats
from edgecal._inference.terms import Block, Linear, Point, Prior

MAX_ITERATIONS = 25
CONVERGED_CHI2 = 0.02
LATENT_SD = 1.5  # The search runs on atanh of the scaled parameters; this keeps it off the prior's corners.


@dataclass(frozen=True)
class Errors:
    """Sizes of the errors that the data must tell, relative to the continuum and to the counts.

    `least_discrepancy` is the smallest that is still plausible.
    """

    discrepancy: float
    ripple: float
    least_discrepancy: float = 0.0


class Stacked:
    """All blocks, linearised at one point. `jacobian` has a column for each of `names`."""

    def __init__(self, blocks: Sequence[Block], bounds: Floats, point: Point) -> None:
        self.bounds, self.point = bounds, point
        self.parts: list[Linear] = [block.linearise(point) for block in blocks]
        priors = merged_priors(blocks)
        self.names, self.priors = list(priors), list(priors.values())
        self.values = np.array([point.values.get(name, 0.0) for name in self.names])
        self.prior_mean = np.array([prior.mean for prior in self.priors])
        self.prior_sd = np.array([prior.sd for prior in self.priors])
        self.observed = np.concatenate([block.observed for block in blocks])
        self.rest = np.concatenate([part.rest for part in self.parts])
        self.counting_variance = np.concatenate([part.counting_variance for part in self.parts])
        self.level = np.concatenate([part.level for part in self.parts])
        self.basis = _block_diagonal([part.basis for part in self.parts])
        self.covariance = _block_diagonal([part.covariance for part in self.parts])
        self.discrepancy = _block_diagonal([part.discrepancy for part in self.parts])
        self.jacobian = np.concatenate(
            [
                np.column_stack([part.jacobian.get(name, 0 * part.rest) for name in self.names])
                for part in self.parts
            ]
        )
        steps = 1e-4 * np.diff(bounds)[:, 0]
        nearby = self.features(np.vstack([point.parameters, point.parameters + np.diag(steps)])) @ self.basis
        self.predicted = self.rest + nearby[0]
        self.sensitivity = ((nearby[1:] - nearby[0]) / steps[:, None]).T

    @property
    def prior_spread(self) -> Floats:
        """The parameters' prior standard deviations."""
        return np.asarray(np.diff(self.bounds)[:, 0] / np.sqrt(12))

    @property
    def term_columns(self) -> Floats:
        """The change in the counts for one prior standard deviation of each term."""
        return np.asarray(self.jacobian * self.prior_sd)

    @property
    def residual(self) -> Floats:
        """Data less model, with the terms moved back to their prior means."""
        return np.asarray(self.observed - self.predicted - self.jacobian @ (self.prior_mean - self.values))

    def features(self, points: Floats) -> Floats:
        return np.concatenate([part.features(points) for part in self.parts], axis=1)

    def noise(self, errors: Errors) -> Floats:
        """The covariance of everything but the nuisance terms."""
        white = self.counting_variance + (errors.ripple * self.level) ** 2
        return np.asarray(np.diag(white) + self.covariance + errors.discrepancy**2 * self.discrepancy)


@dataclass(frozen=True, eq=False)
class Fit:
    """`chi2` uses counting errors alone. `dof` counts a term by how far the data, not its prior, fix it."""

    stacked: Stacked
    chi2: float
    dof: float


def merged_priors(blocks: Sequence[Block]) -> dict[str, Prior]:
    """Where blocks share a term, the one that knows it best speaks."""
    priors: dict[str, Prior] = {}
    for block in blocks:
        for name, prior in block.priors.items():
            if name not in priors or priors[name].mimics_shift > prior.mimics_shift:
                priors[name] = prior
    return priors


def starting_point(blocks: Sequence[Block], bounds: Floats) -> Point:
    priors = merged_priors(blocks)
    return Point(bounds.mean(axis=1), {n: p.mean if p.start is None else p.start for n, p in priors.items()})


def best_fit(blocks: Sequence[Block], bounds: Floats, point: Point, errors: Errors | None) -> Fit:
    """With `errors` None, weigh by counting errors alone and hold the terms that mimic a shift."""
    centre, half = bounds.mean(axis=1), np.diff(bounds)[:, 0] / 2
    latent = np.arctanh(np.clip((point.parameters - centre) / half, -0.999, 0.999))
    for iteration in range(MAX_ITERATIONS):
        stacked = Stacked(blocks, bounds, point)
        held = np.array([errors is None and prior.mimics_shift for prior in stacked.priors])
        sd = np.concatenate([[LATENT_SD] * 3, np.where(held, 0.0, stacked.prior_sd)])
        pull = np.concatenate([-latent / LATENT_SD, (stacked.prior_mean - stacked.values) / stacked.prior_sd])
        columns = np.hstack([stacked.sensitivity * half / np.cosh(latent) ** 2, stacked.jacobian]) * sd
        system = np.column_stack([columns, stacked.observed - stacked.predicted])
        if errors is None:
            weighted = system / stacked.counting_variance[:, None]
        else:
            weighted = np.linalg.solve(stacked.noise(errors), system)
        normal = columns.T @ weighted[:, :-1] + np.eye(sd.size)
        gradient = columns.T @ weighted[:, -1] + pull * (sd > 0)
        step = np.linalg.solve(normal, gradient)
        if step @ gradient < CONVERGED_CHI2:
            break
        change = step * sd
        limits = np.array([0.7] * 3 + [prior.max_step for prior in stacked.priors])
        # Late steps are halved, which settles the see-saw that a noisy background can cause.
        change /= max(np.max(np.abs(change) / limits), 1.0 if iteration < 10 else 2.0)
        latent = latent + change[:3]
        values = dict(zip(stacked.names, (stacked.values + change[3:]).tolist(), strict=True))
        point = Point(centre + half * np.tanh(latent), values)
    chi2 = float(np.sum((stacked.observed - stacked.predicted) ** 2 / stacked.counting_variance))
    fitted = sd.size - float(np.trace(np.linalg.inv(normal)))
    return Fit(stacked, chi2, max(stacked.observed.size - fitted, 1.0))


def _block_diagonal(blocks: Sequence[Floats]) -> Floats:
    result = np.zeros(np.sum([block.shape for block in blocks], axis=0))
    row = column = 0
    for block in blocks:
        result[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return result

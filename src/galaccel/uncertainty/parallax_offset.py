"""The residual zero-point offset of the parallaxes, measured from the stars' velocities.

Parallaxes too small by δ stretch each star's velocity across the sightline n by δ d, and leave its radial
velocity. That mixes v_φ into v_z in proportion to n_φ n_z, though in a steady disc the two are not correlated
anywhere (after Schönrich, Binney & Asplund 2012). So, with u a velocity less its mean, in dispersions,

    S = −Σ d n_φ n_z u_φ u_z,    δ = S / (dS/dδ).

No count is used, so no selection in position or magnitude can bias it. Arms and waves can, and they would
also show in sums of other symmetries about the Sun, which no offset moves. Those give the error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.sky import Sky, draw_measurement_errors, to_galactocentric
from galaccel.selection.sample import Sample
from galaccel.utils.statistics import compute_robust_rms

MAX_STAR_COUNT = 1_500_000  # over all tracers. Their noise is about ERROR_FLOOR_MAS
DERIVATIVE_STEP_MAS = 0.02  # for dS/dδ
# Gaia's offset varies with magnitude and over the sky, and S weights those differently from the field.
ERROR_FLOOR_MAS = 0.003
SATURATION_SIGMA = 2.5  # a velocity's leverage saturates at about this many dispersions


@dataclass(frozen=True)
class ParallaxOffset:
    """By how much the parallaxes are too small, and one standard deviation of that, in mas."""

    value: float
    error: float

    def compute_posterior_rms(self, prior: float) -> float:
        """Compute the posterior √⟨δ²⟩, given a Gaussian prior of 0 ± `prior`, in mas."""
        gain = prior**2 / (prior**2 + self.error**2)
        return float(np.sqrt((gain * self.value) ** 2 + gain * self.error**2))


def measure_parallax_offset(samples: Sequence[Sample]) -> ParallaxOffset | None:
    """Measure δ over all `samples`, or return None if they have no parallaxes or do not constrain it."""
    usable = [(sample, np.flatnonzero(sample.inside & sample.stars.has_velocity)) for sample in samples]
    stride = 1 + sum(len(rows) for _, rows in usable) // MAX_STAR_COUNT
    sums = [
        _compute_sums(sample.sky.take(rows[::stride]), sample.frame) for sample, rows in usable if sample.sky
    ]
    if not sums:
        return None
    signal, slope, variance, *null_sums = np.sum(sums, axis=0)
    if not slope > 0:
        return None
    scatter = np.sqrt(max(variance, np.mean(np.square(null_sums))))
    return ParallaxOffset(float(signal / slope), float(np.hypot(scatter / slope, ERROR_FLOOR_MAS)))


def _compute_sums(sky: Sky, frame: Frame) -> Array:
    """Return one tracer's S, dS/dδ and variance of S, then the null sums, which no offset changes."""
    stars = to_galactocentric(sky, frame)
    n_R, n_phi, n_z = frame.compute_line_of_sight(stars.R, stars.phi, stars.z).T
    distance = frame.compute_distance(stars.R, stars.phi, stars.z)
    pattern = -distance * n_phi * n_z
    null_patterns = distance * np.array([n_R * n_z, n_phi * np.abs(n_z), np.abs(n_phi) * n_z])
    # The mean velocities are smooth in position. Subtracting them also removes any error in v_sun.
    x, y, z = frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
    design = np.array([np.ones(len(x)), x, y, z, x * x, y * y, z * z, x * y, x * z, y * z, np.abs(z)])
    inverse_gram = np.linalg.pinv(design @ design.T, hermitian=True)

    def compute_peculiar(observed: Stars) -> Array:
        v = np.array([observed.v_phi, observed.v_z])
        return v - v @ design.T @ inverse_gram @ design

    scale = SATURATION_SIGMA * compute_robust_rms(compute_peculiar(stars))

    def compute_products(observed: Sky) -> Array:
        return np.tanh(compute_peculiar(to_galactocentric(observed, frame)) / scale).prod(0)

    measured = compute_products(sky)
    stretched = compute_products(replace(sky, parallax=sky.parallax / (1 + DERIVATIVE_STEP_MAS * distance)))
    debiased = measured
    if sky.has_errors:  # they mix the velocities too, and one more draw of them adds as much again
        debiased = 2 * measured - compute_products(draw_measurement_errors(sky, np.random.default_rng(0)))
    slope = pattern @ (stretched - measured) / DERIVATIVE_STEP_MAS
    return np.r_[pattern @ debiased, slope, pattern**2 @ debiased**2, null_patterns @ debiased]

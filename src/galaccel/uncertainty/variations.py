"""Systematic variations of the moment fit: on subsamples of the stars, and under other assumptions.

Each result is a vector c in the `MODES` of `potential.distortions`. A quantity q changes by g · c, where its
gradient g has the modes along its first axis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.special import softmax

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.sky import MIN_PARALLAX_MAS, Sky, draw_measurement_errors, to_galactocentric, to_sky
from galaccel.coordinates.volume import convert_offset_to_cylindrical, locate_sightlines
from galaccel.equilibrium.bias_prediction import NEAR_DISTANCE_FRACTION
from galaccel.equilibrium.correction import RingEquations
from galaccel.equilibrium.velocity_moments import BinnedVelocityMoments
from galaccel.estimators.boltzmann import PERTURBED_TEST_FUNCTION_OFFSET, STEADY_TEST_FUNCTION_OFFSET
from galaccel.estimators.field import Tracer
from galaccel.estimators.moments import (
    MomentEquations,
    MomentFit,
    MomentSample,
    RegionMoments,
    RegionPredicate,
)
from galaccel.potential.distortions import FITTED_MODE_COUNT, MODES, make_mode_vector
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.selection.dust import DustMap
from galaccel.selection.luminosity import REDDENING_RATIO_RELATIVE_ERROR
from galaccel.uncertainty.parallax_offset import ParallaxOffset, measure_parallax_offset

# The prior of a systematic error: independent modes in these proportions, with one log-uniform amplitude for
# a_R and another for a_z.
RADIAL_PATTERN = make_mode_vector(radial=1.0, radial_slope=0.6, radial_height=0.8)
VERTICAL_PATTERN = make_mode_vector(vertical=1.0, vertical_inner=1.5, vertical_middle=0.7, vertical_slope=0.7)
PRIOR_AMPLITUDES = np.geomspace(1e-4, 0.3, 17)

MAX_STAR_COUNT = 2_000_000  # over all tracers. Their noise, 0.5% in a_z, is below the systematic errors
# Finite differences, large enough to exceed the noise from stars that change cells.
DISTANCE_STEP_FRACTION = 0.05
PARALLAX_STEP_MAS = 0.03
# A conservative volume is shallower by this much, and admits this fraction of the extinction.
CONSERVATIVE_DEPTH_MAG = 0.4
CONSERVATIVE_DUST_FRACTION = 0.6
# Measurement errors are resampled in antithetic pairs until their bias is negligible or a limit is reached.
NEGLIGIBLE_ERROR_BIAS = 0.002
MAX_RESAMPLED_STAR_COUNT = 6_000_000
MAX_ANTITHETIC_PAIR_COUNT = 12
# The equations of the disequilibrium correction.
PERTURBED_R_BASIS_COUNT = 6  # enough to separate a perturbed disc's ripples from its potential
PERTURBED_BATCH_COUNT = 10  # one batch underestimates the noise of so many equations by 10 to 20%


@dataclass(frozen=True)
class ParameterShift:
    """The change c under another assumption, and the covariance of its noise. `covariance` is ⟨c cᵀ⟩."""

    change: Array
    noise: Array

    @cached_property
    def covariance(self) -> Array:
        if not self.noise.any():
            return np.outer(self.change, self.change)
        return _infer_systematic_covariance(self.change[None], self.noise[None], common_variance=0.0)[0]


@dataclass(frozen=True)
class SubsampleVariance:
    """Fits to subsamples that should agree. `covariance` is that of their mean Σ pᵢ cᵢ: Σ pᵢ ⟨cᵢ cᵢᵀ⟩ pᵢ.

    In each mode, a subsample's weight pᵢ is its fraction of the precision.
    """

    estimates: Array  # (subsample, mode)
    covariances: Array  # (subsample, mode, mode)

    @cached_property
    def covariance(self) -> Array:
        precisions = np.einsum("iaa->ia", np.linalg.pinv(self.covariances, hermitian=True)) + 1e-100
        p = precisions / precisions.sum(0)
        second_moments = _infer_systematic_covariance(self.estimates, self.covariances, common_variance=1.0)
        return np.einsum("ia,iab,ib->ab", p, second_moments, p)


def _infer_systematic_covariance(estimates: Array, noises: Array, common_variance: float) -> Array:
    """Infer ⟨cᵢ cᵢᵀ⟩ of the systematic errors cᵢ, given yᵢ = μ + cᵢ + noiseᵢ. μ has `common_variance`.

    With cᵢ drawn from N(0, T) the model is Gaussian, and the amplitudes in T are marginalised. So a
    difference that is below the noise still contributes, as far as the other modes and the noise allow.

    The full sample's error is another draw from T, and need not be small where the differences are. So the
    result is the average of the posterior second moment and T.
    """
    count, size = len(estimates), FITTED_MODE_COUNT
    # A difference of two variances may be negative.
    values, vectors = np.linalg.eigh(noises[:, :size, :size])
    noise = block_diag(*(vectors * np.maximum(values, 1e-12)[:, None] @ vectors.mT))
    noise += common_variance * np.kron(np.ones((count, count)), np.eye(size))
    sigmas = [
        (a * RADIAL_PATTERN + b * VERTICAL_PATTERN)[:size] for a, b in product(PRIOR_AMPLITUDES, repeat=2)
    ]
    T = np.tile(np.square(sigmas), count)[..., None] * np.eye(count * size)
    y = estimates[:, :size].ravel()
    precision = np.linalg.inv(T + noise)
    likelihood = softmax((np.linalg.slogdet(precision)[1] - precision @ y @ y) / 2)
    mean = T @ precision @ y
    posterior = mean[..., None] * mean[:, None] + T - T @ precision @ T
    second_moment = np.tensordot(likelihood, (posterior + T) / 2, 1).reshape(count, size, count, size)
    padding = (0, len(MODES) - size)
    return np.pad(np.einsum("iaib->iab", second_moment), [(0, 0), padding, padding])


def propagate_variance(covariance: Array, gradient: Array) -> Array:
    """Compute σ² = g · C g, for `covariance` (mode, mode) and `gradient` (mode, ...)."""
    return np.maximum((gradient * np.tensordot(covariance, gradient, 1)).sum(0), 0)


@dataclass(frozen=True)
class SystematicVariations:
    """The stored results of `fit_variations`. Vectors are in `MODES`."""

    error_bias: Array  # from the catalogue's measurement errors
    # For each mas by which the parallaxes are too small or, in a table with none, for each unit of ln d.
    distance_response: Array = field(default_factory=make_mode_vector)
    subsample_variances: dict[str, SubsampleVariance] = field(default_factory=dict)
    shifts: dict[str, ParameterShift] = field(default_factory=dict)
    chi2: float = 0.0  # of the fit to all the stars
    equation_count: int = 0
    residual: ParameterShift | None = None  # the distortion that the equations still imply after the fit
    parallax_offset: ParallaxOffset | None = None
    test_function_offset: float = STEADY_TEST_FUNCTION_OFFSET  # the flows' estimator must use the same
    velocity_moments: BinnedVelocityMoments | None = None  # of the same weighted stars, if they have azimuths
    ring_equations: RingEquations | None = None  # for the correction, if the stars also stream


def fit_variations(
    tracers: Sequence[Tracer],
    dust: DustMap | None,
    distances_are_exact: bool,
    test_function_offset: float = STEADY_TEST_FUNCTION_OFFSET,
    is_streaming: bool = False,
) -> tuple[EnsemblePotential, SystematicVariations]:
    """Fit a potential to the moments of `tracers`, and measure its systematic variations.

    Parameters
    ----------
    dust : if given, the volumes and the reddening ratio are varied too
    distances_are_exact : if True, the distance scale is not varied
    is_streaming : if True, the equations of the disequilibrium correction are built too
    """
    first = tracers[0].sample
    midplane = compute_mean_midplane(tracers)
    stride = 1 + (sum(tracer.sample.counts["stars"] for tracer in tracers) - 1) // MAX_STAR_COUNT
    sources = [MomentSample.from_tracer(tracer, stride, test_function_offset) for tracer in tracers]
    moments = [source.select_region(source.cells.compute_initial_accelerations()) for source in sources]
    systems = [tracer_moments.build_equations() for tracer_moments in moments]
    fit = MomentFit.from_equations(systems, first.frame.R0, midplane)
    reference = ParameterShift(*fit.fit_distortion(systems))

    def fit_regions(regions: Sequence[RegionPredicate]) -> tuple[Array, Array]:
        selected = (
            source.select_region(fit.compute_accelerations(source.cells), region)
            for source, region in zip(sources, regions, strict=True)
        )
        return fit.fit_distortion([region_moments.build_equations() for region_moments in selected])

    def compare_subvolume(regions: Sequence[RegionPredicate]) -> ParameterShift:
        """The samples are nested, so the noise is the difference of their variances (Hausman 1978)."""
        change, covariance = fit_regions(regions)
        return ParameterShift(change - reference.change, covariance - reference.noise)

    def compare_halves(*halves: RegionPredicate) -> SubsampleVariance:
        return _collect_fits([fit_regions([half] * len(tracers)) for half in halves])

    north_south = compare_halves(lambda R, phi, z: z > midplane, lambda R, phi, z: z < midplane)
    variances = {"north_south": north_south}
    if first.has_azimuth:
        median = float(np.median(moments[0].stars.phi))
        variances["sectors"] = compare_halves(lambda R, phi, z: phi > median, lambda R, phi, z: phi < median)
    if len(tracers) > 1:
        variances["tracers"] = _collect_fits([fit.fit_distortion([system]) for system in systems])

    shifts = {}
    if dust is not None:
        conservative = [_build_conservative_region(tracer, dust) for tracer in tracers]
        shifts["volumes"] = compare_subvolume(conservative)
        radius = NEAR_DISTANCE_FRACTION * (first.volume.max_distance or 0)
        near = [lambda R, phi, z: first.frame.compute_distance(R, phi, z) < radius] * len(tracers)
        shifts["reach"] = compare_subvolume(near)
        change, _ = fit.fit_distortion([_vary_reddening(tracer_moments, dust) for tracer_moments in moments])
        shifts["reddening_ratio"] = ParameterShift(change - reference.change, np.zeros_like(reference.noise))

    distance_response = make_mode_vector()
    if first.has_azimuth and not distances_are_exact:
        stretch, offset = (DISTANCE_STEP_FRACTION, 0.0) if first.sky is None else (0.0, PARALLAX_STEP_MAS)
        change, _ = fit.fit_distortion([_vary_distances(m, stretch, offset) for m in moments])
        distance_response = (change - reference.change) / (stretch + offset)

    error_bias = make_mode_vector()
    if first.has_errors:
        error_bias = _estimate_error_bias(fit, moments, reference.change)
    binned = ring_equations = None
    if first.has_azimuth:
        weighted_stars = [(tracer_moments.stars, tracer_moments.weights) for tracer_moments in moments]
        binned = BinnedVelocityMoments.from_tracers(weighted_stars, first.frame, midplane)
        if is_streaming and len(binned.star_counts):
            ring_equations = _build_ring_equations(fit, moments, binned)
    return fit.potential, SystematicVariations(
        error_bias=error_bias,
        distance_response=distance_response,
        subsample_variances=variances,
        shifts=shifts,
        chi2=fit.chi2,
        equation_count=fit.equation_count,
        residual=reference,
        parallax_offset=None if distances_are_exact else measure_parallax_offset([t.sample for t in tracers]),
        test_function_offset=test_function_offset,
        velocity_moments=binned,
        ring_equations=ring_equations,
    )


def _collect_fits(fits: Sequence[tuple[Array, Array]]) -> SubsampleVariance:
    return SubsampleVariance(*map(np.array, zip(*fits, strict=True)))


def compute_mean_midplane(tracers: Sequence[Tracer]) -> float:
    """Average the tracers' mid-planes, in kpc, weighted by their stars with a radial velocity."""
    star_counts = [tracer.sample.counts["with_radial_velocity"] for tracer in tracers]
    return float(np.average([tracer.density.midplane for tracer in tracers], weights=star_counts))


def _build_conservative_region(tracer: Tracer, dust: DustMap) -> RegionPredicate:
    assert tracer.luminosity is not None
    max_depth = tracer.luminosity.max_depth - CONSERVATIVE_DEPTH_MAG
    max_extinction = CONSERVATIVE_DUST_FRACTION * tracer.luminosity.max_extinction
    limits = replace(tracer.luminosity, max_depth=max_depth, max_extinction=max_extinction)
    frame = tracer.sample.frame
    return partial(limits.compute_volume(tracer.sample.volume, frame, dust).contains, frame=frame)


def _vary_reddening(moments: RegionMoments, dust: DustMap) -> MomentEquations:
    """An error ε in the reddening ratio shifts W by εA, which changes the counts by count_slope × εA."""
    tracer, stars = moments.source.tracer, moments.stars
    assert tracer.luminosity is not None
    extinction = dust.interpolate(*locate_sightlines(stars.R, stars.phi, stars.z, tracer.sample.frame))
    weight_factors = 1 + tracer.luminosity.count_slope * REDDENING_RATIO_RELATIVE_ERROR * extinction
    return moments.build_equations(weight_factors)


def _vary_distances(moments: RegionMoments, stretch: float, offset: float) -> MomentEquations:
    """Replace each parallax ϖ by (1 − stretch) ϖ − offset, at fixed proper motion.

    The survey's volume moves with its stars. They also seem more luminous, by 5 log₁₀ of the ratio of the
    distances, and the tracer's counts change by its `count_slope` for each magnitude of that.
    """
    source = moments.source
    frame = source.tracer.sample.frame
    sky = to_sky(moments.stars, frame)
    parallax = np.maximum((1 - stretch) * sky.parallax - offset, MIN_PARALLAX_MAS)
    stars = to_galactocentric(replace(sky, parallax=parallax), frame)
    count_slope = source.tracer.luminosity.count_slope if source.tracer.luminosity else 0.0
    weights = moments.weights * (1 - count_slope * 5 * np.log10(sky.parallax / parallax))
    from_sun = np.array(frame.compute_offset_from_sun(*source.nodes))
    original = from_sun * (1 - stretch) / (1 + offset * np.linalg.norm(from_sun, axis=0))
    exposure = source.compute_node_exposure(convert_offset_to_cylindrical(original, frame))
    return replace(moments.basis, exposure=exposure.sum(-1)).build_equations(stars, weights)


def _resample_errors(moments: RegionMoments, rng: np.random.Generator) -> Iterator[MomentEquations]:
    """Yield the equations for one more draw of the measurement errors, and for its antithetic draw."""
    source = moments.source
    sample = source.tracer.sample
    assert source.sky is not None
    drawn = draw_measurement_errors(source.sky, rng)
    antithetic = Sky(**{name: 2 * x - getattr(drawn, name) for name, x in source.sky.get_columns().items()})
    for sky in (drawn, antithetic):
        stars = to_galactocentric(sky, sample.frame)
        inside = sample.volume.contains(stars.R, stars.phi, stars.z, sample.frame) & (sky.parallax > 0)
        stars = stars.take(inside)
        weights = source.weights[inside] * sample.compute_weights(stars, source.rows[inside])
        yield moments.basis.build_equations(stars, weights)


def _estimate_error_bias(fit: MomentFit, moments: Sequence[RegionMoments], reference: Array) -> Array:
    """Estimate the bias from measurement errors by simulation-extrapolation (Cook & Stefanski 1994).

    To first order the bias is proportional to the errors' variance, so one more draw adds as much again.
    """
    rng = np.random.default_rng(0)
    pair_count = MAX_RESAMPLED_STAR_COUNT // (2 * sum(len(m.stars) for m in moments))
    changes = []
    for _ in range(int(np.clip(pair_count, 1, MAX_ANTITHETIC_PAIR_COUNT))):
        pairs = [list(_resample_errors(tracer_moments, rng)) for tracer_moments in moments]
        changes += [fit.fit_distortion(systems)[0] - reference for systems in zip(*pairs, strict=True)]
        if np.abs(np.mean(changes, axis=0)).max() < NEGLIGIBLE_ERROR_BIAS:
            break
    return np.mean(changes, axis=0)


def _build_ring_equations(
    fit: MomentFit, moments: Sequence[RegionMoments], binned: BinnedVelocityMoments
) -> RingEquations:
    """Build equations with the simulations' test functions, and their response to a bias in each ring."""
    systems, mode_designs, ring_designs = [], [], []
    for tracer_index, tracer_moments in enumerate(moments):
        stars, weights, basis = tracer_moments.stars, tracer_moments.weights, tracer_moments.basis
        a = fit.compute_accelerations(basis.cells)
        velocity = replace(basis.velocity, test_function_offset=PERTURBED_TEST_FUNCTION_OFFSET)
        basis = replace(basis, velocity=velocity, radial_basis_count=PERTURBED_R_BASIS_COUNT)
        system = basis.whiten(stars, weights, a, PERTURBED_BATCH_COUNT).build_equations(stars, weights)
        systems.append(system)
        mode_designs.append(fit.project_modes(system, a))

        height = basis.cells.z - fit.potential.midplane
        ring = binned.find_nearest_ring(tracer_index, basis.cells.R[:, None], np.abs(height)).ravel()
        indicator = sparse.eye_array(binned.tracer_ring.max() + 1, format="csr")[ring]  # (cell, ring)
        symmetric = np.moveaxis(system.response * a, -1, 0)
        responses = [*symmetric, *(symmetric * np.sign(height))]
        ring_designs.append([response.reshape(-1, ring.size) @ indicator for response in responses])
    return RingEquations(
        np.concatenate([system.constant_term for system in systems]),
        fit.candidates,
        np.vstack([system.project_basis(fit.candidates) for system in systems]),
        np.vstack(mode_designs),
        np.concatenate(ring_designs, axis=1, dtype=np.float32),
    )

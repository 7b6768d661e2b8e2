"""The model of a tracer's star counts, n = ν S: its terms, their priors, and the choice of its smoothing.

A standard deviation (sd) is an rms change of ln ν over the stars, so it is dimensionless and suits a disc of
any scale. The values here are central ones for discs of warm and cold, isothermal and quasi-isothermal
populations. The counts rescale each through its named hyperparameters, typically by up to a factor of ten.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.density.basis import (
    AZIMUTHAL_ORDER,
    CONSTANT,
    COSINES,
    DISTANCE_MODE_COUNT,
    DISTANCE_TREND_COUNT,
    EDGE_WIDTHS,
    EXPONENTIAL,
    RADIAL_DEGREE,
    SINES,
    TILT,
    VERTICAL_MODE_COUNT,
    DensityBasis,
    DensityFit,
    evaluate_distance_basis,
)
from galaccel.density.grid import CountGrid, WeightedPoints
from galaccel.density.regression import (
    SeparableDesign,
    SmoothingPrior,
    compute_expected_counts,
    find_posterior_mode,
)

RIDGE = 1e-5  # times the squared mode number, so that a fitted shape stays smooth beyond the last layer
# In units of the stars' mean height:
LAYER_HEIGHTS = (0.25, 0.75)  # the scale heights between which the shape `layer` moves mass
WING_HEIGHTS = (1.0, 2.0, 4.0)  # where the profile may change its slope

UNCONSTRAINED_SD = 10.0
# With the modes' prior, the wings bias a_z by 4% for 10⁴ cold and hot stars (benchmarks/small_samples.py).
# This sd removes most of that bias. A larger one adds more noise than it removes bias.
WING_SD = 1.0
# Spectra of the modes, as functions of the frequency ω in radians per unit of u.
EVEN_SD, EVEN_DECAY = 0.15, 0.27  # the even profile: EVEN_SD · exp(−EVEN_DECAY ω) / ω³
RIPPLE_BOOST, RIPPLE_DECAY = 0.4, 0.55  # departures from it: sd · exp(RIPPLE_BOOST − RIPPLE_DECAY ω)
PIVOT_FREQUENCY = 2.0  # a hyperparameter tilts a spectrum about this ω, up to MAX_FREQUENCY
MAX_FREQUENCY = 20.0

# Identifies a horizontal function: (degree in R, index in φ), or (−1, index) for a function of distance.
type HorizontalOrder = tuple[int, int]

SOFTENING_FACTORS = (0.5, 1.0, 2.0, 5.0)  # in units of the stars' mean distance from the mid-plane
TABLE_SIZE = 2048


@dataclass(frozen=True)
class CountTerms:
    """Term j is horizontal function factor[j] times the combination vertical[:, j] of the vertical basis.

    The horizontal functions are the combinations `horizontal` of the basis's, then the functions of distance.
    """

    horizontal: Array
    vertical: Array
    factor: Array

    @property
    def is_distance_term(self) -> Array:
        """The mask of the terms that belong to ln S."""
        return self.factor >= self.horizontal.shape[1]

    def build_design(self, basis: DensityBasis, grid: CountGrid) -> SeparableDesign:
        """Evaluate the terms at the centres of the grid's cells."""
        R, phi, distance = grid.get_column_centres()
        horizontal = basis.evaluate_horizontal(R, phi) @ self.horizontal
        if grid.distance.size > 1:
            horizontal = np.hstack([horizontal, evaluate_distance_basis(grid.distance, distance)])
        vertical = basis.evaluate_vertical(grid.z.centres) @ self.vertical
        return SeparableDesign(horizontal, vertical, self.factor)

    def to_coefficients(self, theta: Array) -> Array:
        """Convert `theta` (term,) to the coefficients of ln ν in the basis, (horizontal, vertical)."""
        mask = ~self.is_distance_term
        return (self.horizontal[:, self.factor[mask]] * theta[mask]) @ self.vertical[:, mask].T


@dataclass(frozen=True)
class VerticalShapes:
    """The commonest changes of a disc's vertical profile, as combinations of the vertical basis.

    All except the constant and the modes have a mean of 0 and an rms of 1 over the stars.
    """

    constant: Array
    cosines: Array
    sines: Array
    exponential: Array
    tilt: Array
    flare: Array  # the profile itself: a hotter or lighter disc
    stretch: Array  # a change of the profile's scale
    shift: Array  # a change of its mid-plane
    layer: Array  # the effect of a thin layer of mass, such as gas: a sharper peak with the same wings
    wings: list[Array]  # √(z² + h²) for each of WING_HEIGHTS: a shallower slope where hot stars dominate

    @classmethod
    def from_profile(cls, profile: Array, basis: DensityBasis, z: Array, counts: Array) -> Self:
        """Derive the shapes from `profile`, the even part of ln ν in layers at `z` with `counts` stars."""
        values = basis.evaluate_vertical(z)
        identity = np.eye(values.shape[1])
        fractions = _compute_star_fractions(counts)

        def standardize(shape: Array) -> Array:
            shape = shape - identity[CONSTANT] * (fractions @ values @ shape)
            return shape / np.sqrt(fractions @ (values @ shape) ** 2)

        slope = np.gradient(profile, z, edge_order=2)
        height = z - basis.midplane
        mean_height = fractions @ np.abs(height)
        thin, thick, *wings = (np.hypot(height, h * mean_height) for h in (*LAYER_HEIGHTS, *WING_HEIGHTS))
        targets = np.stack([profile, slope * height, slope, thin - thick, *wings], axis=1)
        ridge = RIDGE * np.r_[np.ones(COSINES.start), np.tile(np.arange(1, VERTICAL_MODE_COUNT + 1) ** 2, 2)]
        design = np.vstack([values, np.diag(ridge)])
        fitted = np.linalg.lstsq(design, np.pad(targets, [(0, len(ridge)), (0, 0)]))[0]
        exponential, tilt = map(standardize, identity[[EXPONENTIAL, TILT]])
        flare, stretch, shift, layer, *wings = map(standardize, fitted.T)
        constant, cosines, sines = identity[CONSTANT], identity[COSINES], identity[SINES]
        return cls(constant, cosines, sines, exponential, tilt, flare, stretch, shift, layer, wings)


@dataclass
class _TermBuilder:
    """Collects terms. `loadings` give the e-folds by which each named hyperparameter scales a term's sd."""

    frequencies: Array  # of the modes, in radians per unit of u
    factor_indices: dict[HorizontalOrder, int] = field(default_factory=dict)
    rows: list[tuple[int, Array, float, dict[str, float]]] = field(default_factory=list)

    def add(self, order: HorizontalOrder, vertical: Array, sd: float, **loadings: float) -> None:
        factor = self.factor_indices.setdefault(order, len(self.factor_indices))
        self.rows.append((factor, vertical, sd, loadings))

    def add_modes(self, order: HorizontalOrder, modes: Array, sd: float, **loadings: float) -> None:
        """Add small departures from a smooth disc. They may be narrow, so their spectrum decays slowly."""
        for mode, frequency in zip(modes, np.minimum(self.frequencies, MAX_FREQUENCY), strict=False):
            decay = math.exp(RIPPLE_BOOST - RIPPLE_DECAY * frequency)
            self.add(order, mode, sd * decay, **loadings, narrowness=0.16 * (frequency - PIVOT_FREQUENCY))


def choose_terms(
    basis: DensityBasis, grid: CountGrid, counts: Array, profile: Array
) -> tuple[CountTerms, SmoothingPrior]:
    """Return the terms and their prior, for `counts` of shape (column, layer).

    `profile` is an estimate of the even part of ln ν at the centres of the layers.
    """
    R, phi, _ = grid.get_column_centres()
    shapes = VerticalShapes.from_profile(profile, basis, grid.z.centres, counts.sum(0))
    builder = _TermBuilder(basis.fundamental_frequency * np.arange(1, VERTICAL_MODE_COUNT + 1))
    _add_vertical_structure(builder, shapes)
    _add_radial_structure(builder, shapes)
    if basis.phi_scale is not None:
        _add_azimuthal_structure(builder, shapes)
    radial = _compute_orthonormal_transform(basis.evaluate_radial(R), counts.sum(1))
    azimuthal = _compute_orthonormal_transform(basis.evaluate_azimuthal(phi), counts.sum(1))
    horizontal = np.stack([np.kron(radial[:, k], azimuthal[:, m]) for k, m in builder.factor_indices], axis=1)
    if grid.distance.size > 1:
        _add_completeness(builder, shapes.constant)

    factors, verticals, sds, loadings = zip(*builder.rows, strict=True)
    names = sorted({name for loading in loadings for name in loading})
    matrix = np.array([[loading.get(name, 0.0) for name in names] for loading in loadings])
    terms = CountTerms(horizontal, np.stack(verticals, axis=1), np.array(factors))
    return terms, SmoothingPrior(np.log(sds), matrix)


def _add_vertical_structure(builder: _TermBuilder, shapes: VerticalShapes) -> None:
    """Add the mean profile. Its two lowest odd terms are unconstrained, so north and south may differ."""
    order = (0, 0)
    builder.add(order, shapes.constant, 3 * UNCONSTRAINED_SD)
    for shape in (shapes.exponential, shapes.shift, shapes.tilt):
        builder.add(order, shape, UNCONSTRAINED_SD)
    for wing in shapes.wings:
        builder.add(order, wing, WING_SD)
    builder.add(order, shapes.layer, 0.03, layer=0.5)
    for mode, frequency in zip(shapes.cosines, builder.frequencies, strict=True):
        sd = EVEN_SD * math.exp(-EVEN_DECAY * frequency) / frequency**3
        sharpness = 0.13 * (min(frequency, MAX_FREQUENCY) - PIVOT_FREQUENCY)
        builder.add(order, mode, sd, even=2.0, sharpness=sharpness)
    # A feature on one side of the plane has as much power in the even modes as in the odd.
    builder.add_modes(order, shapes.sines, 0.0008, waves=2.0, odd=0.5)
    builder.add_modes(order, shapes.cosines, 0.0008, waves=2.0, odd=-0.5)


def _add_radial_structure(builder: _TermBuilder, shapes: VerticalShapes) -> None:
    """Add the terms in R, with an sd that falls by a factor of five to ten for each degree."""
    builder.add((1, 0), shapes.constant, UNCONSTRAINED_SD)
    for k in range(2, RADIAL_DEGREE + 1):
        builder.add((k, 0), shapes.constant, 0.005 * 0.2 ** (k - 2), radial=2.0, radial_degree=0.7 * (k - 2))
    for k in range(1, 4):
        decay = 0.1 ** (k - 1)
        degree = 0.8 * (k - 1)
        builder.add((k, 0), shapes.flare, 0.1 * decay, flare=1.0, degree=degree)
        builder.add((k, 0), shapes.stretch, 0.03 * decay, stretch=1.5, degree=degree)
        builder.add_modes((k, 0), shapes.cosines[: 12 // k], 0.003 * decay, ripple=2.0, degree=degree)
        builder.add((k, 0), shapes.shift, 0.001 * decay, warp=2.5, warp_degree=degree)
        builder.add((k, 0), shapes.tilt, 0.0005 * decay, lean=2.5, warp_degree=degree)
        builder.add_modes((k, 0), shapes.sines[: 12 // k], 0.0003 * decay, odd_ripple=2.5, warp_degree=degree)


def _add_azimuthal_structure(builder: _TermBuilder, shapes: VerticalShapes) -> None:
    """Add the terms in φ. The gradient is unconstrained, since a non-axisymmetric model must measure it."""
    builder.add((0, 1), shapes.constant, UNCONSTRAINED_SD)
    for k in range(4):
        for m in range(1, 2 * AZIMUTHAL_ORDER + 1):
            total_order = k + (m - 1) / 2
            decay = 0.4**total_order
            degree = 0.5 * total_order
            if total_order > 0:
                builder.add((k, m), shapes.constant, 0.01 * decay, azimuthal=2.0, azimuthal_degree=degree)
            if k < 3 and m < 5:
                builder.add((k, m), shapes.flare, 0.003 * decay, azimuthal_flare=2.0, azimuthal_degree=degree)
                builder.add((k, m), shapes.shift, 0.003 * decay, azimuthal_warp=2.0, azimuthal_degree=degree)
            if k == 0 and m < 3:
                for modes in (shapes.cosines[:6], shapes.sines[:6]):
                    builder.add_modes((k, m), modes, 0.001, azimuthal_ripple=2.0)


def _add_completeness(builder: _TermBuilder, constant: Array) -> None:
    """Add ln S in the order of `evaluate_distance_basis`. `falloff` removes it from a complete survey."""
    priors = [(0.003, {"falloff": 3.0, "trend": 1.5})] * DISTANCE_TREND_COUNT
    priors += [(0.003, {"edge": 3.0})] * len(EDGE_WIDTHS)
    for m in range(1, DISTANCE_MODE_COUNT + 1):  # a kink, as from a magnitude limit, has a 1 / m² spectrum
        priors.append((0.003 / m**2, {"falloff": 3.0, "bends": 1.5, "kink": 0.5 * math.log(m)}))
    for index, (sd, loadings) in enumerate(priors):
        builder.add((-1, index), constant, sd, **loadings)


def _compute_star_fractions(counts: Array) -> Array:
    """Normalise `counts`, with one pseudo-count divided among the cells so that no fraction is zero."""
    return (counts + 1 / len(counts)) / (counts.sum() + 1)


def _compute_orthonormal_transform(functions: Array, counts: Array) -> Array:
    """Return the triangular matrix that makes `functions` (cell, function) orthonormal over the stars."""
    triangle = np.linalg.qr(functions * np.sqrt(_compute_star_fractions(counts))[:, None], mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


@dataclass(frozen=True)
class CountModel:
    """ln(counts / exposure) in the grid's cells, as a linear combination `theta` of the terms.

    `prior_sd` (term,) is the most probable smoothing. `prior_sd_samples` (draw, term) are posterior draws.
    """

    basis: DensityBasis
    grid: CountGrid
    terms: CountTerms
    prior_sd: Array
    prior_sd_samples: Array
    theta: Array

    @property
    def density(self) -> DensityFit:
        """ν, normalised to the number of stars."""
        return DensityFit(self.basis, self.terms.to_coefficients(self.theta))

    @property
    def reference_distance(self) -> Array:
        """The distance in kpc at which S = 1: near the Sun, but with enough stars to measure it."""
        axis = self.grid.distance
        return np.array(axis.low + 0.05 * (axis.scale - axis.low))

    def log_completeness(self, distance: Array) -> Array:
        """Return ln S at `distance` in kpc up to a constant, or zeros if S is not fitted."""
        if not self.terms.is_distance_term.any():
            return np.zeros(np.shape(distance))
        return evaluate_distance_basis(self.grid.distance, distance) @ self.theta[self.terms.is_distance_term]

    def compute_relative_completeness(self, distance: Array) -> Array:
        """Return S at `distance` in kpc, relative to its value at `reference_distance`."""
        return np.exp(self.log_completeness(distance) - self.log_completeness(self.reference_distance))

    def drop_distance_terms(self) -> Self:
        """Return the model of ν alone."""
        return replace(self, theta=np.where(self.terms.is_distance_term, 0, self.theta))

    def build_design(self) -> SeparableDesign:
        """Evaluate the terms at the centres of the grid's cells."""
        return self.terms.build_design(self.basis, self.grid)

    def predict_log_rate(self) -> Array:
        """Return ln(ν S) at the centres of the cells, with shape (column, layer)."""
        return self.build_design().predict(self.theta)

    def predict_counts(self, nodes: WeightedPoints) -> WeightedPoints:
        """Convert the weights of `nodes` from kpc³ to expected numbers of stars."""
        density = self.density
        shells = replace(self.grid.distance, size=TABLE_SIZE)
        log_S = self.log_completeness(shells.centres)
        log_rate = [
            density.interpolate_log_density(chunk.R, chunk.phi, chunk.z)
            + log_S[shells.get_index(chunk.distance)]
            for chunk in nodes.iter_chunks()
        ]
        return replace(nodes, weight=compute_expected_counts(np.concatenate(log_rate), nodes.weight))

    def compute_exposure(self, nodes: WeightedPoints) -> Array:
        """Return each cell's volume in kpc³, corrected for the change of the density across it.

        The rate at a cell's centre then gives its count exactly, even if the survey's edge cuts the cell.
        """
        expected = self.grid.bin_points(self.predict_counts(nodes))
        return compute_expected_counts(-self.predict_log_rate(), expected)

    def refit(self, counts: Array, exposure: Array) -> Self:
        """Fit `theta`, starting from a uniform density if its present value misses the total count by 2×."""
        design = self.build_design()
        start = self.theta
        if not 0.5 < compute_expected_counts(design.predict(start), exposure).sum() / counts.sum() < 2:
            start = np.zeros_like(start)
            start[0] = np.log(counts.sum() / exposure.sum())
        theta = find_posterior_mode(design, counts, exposure, np.zeros_like(start), self.prior_sd, start)
        return replace(self, theta=theta)


@dataclass(frozen=True)
class _BasisCandidate:
    """A model at its best hyperparameters `h`, under a quadratic approximation of the likelihood."""

    evidence: float
    model: CountModel
    prior: SmoothingPrior
    h: Array
    information: Array
    score: Array


def select_count_model(
    grid: CountGrid, stars: WeightedPoints, nodes: WeightedPoints
) -> tuple[CountModel, Array]:
    """Return the model with the highest evidence, and its exposure in kpc³ with shape (column, layer).

    `nodes` are a quadrature of the survey volume, weighted by any known completeness.
    """
    counts = grid.bin_points(stars)
    exposure = grid.bin_points(nodes)
    height = 2 * grid.z.scale
    phi_scale = grid.phi.scale if grid.phi.size > 1 else None
    box = (float(limit) for axis in (grid.R, grid.phi, grid.z) for limit in (axis.low, axis.high))
    R_min, R_max, phi_min, phi_max, z_min, z_max = box
    basis = DensityBasis(R_min, R_max, phi_min, phi_max, z_min, z_max, grid.z.centre, height, phi_scale)

    terms, prior = choose_terms(basis, grid, counts, -np.hypot(grid.z.centres - basis.midplane, height))
    h = np.zeros(prior.loadings.shape[1])
    wide_sd = prior.compute_prior_sd(h + 1)
    model = CountModel(basis, grid, terms, wide_sd, wide_sd[None], 0 * wide_sd).refit(counts, exposure)

    model = _select_basis(model, [height], h, counts, exposure).model.refit(counts, exposure)
    exposure = model.compute_exposure(nodes)
    best = _select_basis(model, [factor * height for factor in SOFTENING_FACTORS], h, counts, exposure)
    model = best.model.refit(counts, exposure)
    best = _select_basis(model, [model.basis.softening], best.h, counts, exposure)
    samples = best.prior.sample_prior_sd(best.information, best.score, best.h)
    return replace(best.model.refit(counts, exposure), prior_sd_samples=samples), exposure


def _select_basis(
    model: CountModel, softenings: list[float], h: Array, counts: Array, exposure: Array
) -> _BasisCandidate:
    """Compare the `softenings` under one quadratic approximation of the likelihood, taken about `model`."""
    midplane, profile = _find_even_profile(model, counts)
    log_rate = model.predict_log_rate()
    expected = compute_expected_counts(log_rate, exposure)
    moments = model.build_design().compute_moments(expected)
    working_response = counts - expected + expected * log_rate
    candidates = []
    for softening in softenings:
        basis = replace(model.basis, midplane=midplane, softening=softening)
        terms, prior = choose_terms(basis, model.grid, counts, profile)
        design = terms.build_design(basis, model.grid)
        information, score = design.compute_information(moments), design.project(working_response)
        evidence, h = prior.maximize_evidence(information, score, h)
        sd = prior.compute_prior_sd(h)
        theta = prior.compute_evidence(h, information, score)[2]
        candidate = CountModel(basis, model.grid, terms, sd, sd[None], theta)
        candidates.append(_BasisCandidate(evidence, candidate, prior, h, information, score))
    return max(candidates, key=lambda candidate: candidate.evidence)


def _find_even_profile(model: CountModel, counts: Array) -> tuple[float, Array]:
    """Return the height about which ln ν is most symmetric, and its even part in each layer."""
    basis, grid = model.basis, model.grid
    R, phi, _ = grid.get_column_centres()
    mean_horizontal = np.average(basis.evaluate_horizontal(R, phi), axis=0, weights=counts.sum(1))
    mean = mean_horizontal @ model.density.coefficients

    def evaluate_profile(z: Array) -> Array:
        return basis.evaluate_vertical(z) @ mean

    def get_two_sided_extent(midplane: float) -> float:
        return max(min(basis.z_max - midplane, midplane - basis.z_min), 0)

    midplane = basis.midplane
    if (span := min(2 * grid.z.scale, get_two_sided_extent(midplane) / 3)) > 0:
        z = replace(grid.z, size=TABLE_SIZE).centres
        trials = midplane + span * np.linspace(-1, 1, 2001)
        offsets = span * np.linspace(0, 2, 16)[:, None]
        north, south = np.interp([trials + offsets, trials - offsets], z, evaluate_profile(z))
        midplane = float(trials[np.argmin(np.sum((north - south) ** 2, axis=0))])

    # The odd part is held constant where a layer's mirror image lies outside the survey.
    extent = get_two_sided_extent(midplane)
    height = np.clip(grid.z.centres - midplane, -extent, extent)
    odd_part = (evaluate_profile(midplane + height) - evaluate_profile(midplane - height)) / 2
    return midplane, evaluate_profile(grid.z.centres) - odd_part

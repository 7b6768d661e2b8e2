"""The moment estimator: the collisionless Boltzmann equation as sums over stars, with no flow.

In a steady state ∫ f (dH/dt) d³x d³v = 0 for any H that vanishes at the survey's edge (Binney & Tremaine
2008, section 4.8, in weak form). With H = P(R, z) V(z, v) and axisymmetry,

    dH/dt = V (v_R ∂P/∂R + v_z ∂P/∂z) + P (I + a_R ∂V/∂v_R + a_z ∂V/∂v_z),
    I = v_z ∂V/∂z + (v_φ/R) (v_φ ∂V/∂v_R − v_R ∂V/∂v_φ),

which is linear in a. The integral is the sum over the stars of dH/dt / E(R, z), where the exposure E is the
range of azimuth that the survey covers there, times its completeness.

The steps are `MomentSample.from_tracer`, `select_region`, `build_equations` and `MomentFit.from_equations`.
They run once, when the stars are prepared. The run stores the potential, which `MomentEstimator` evaluates.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_triangular
from scipy.ndimage import correlate1d, gaussian_filter, minimum_filter
from scipy.spatial import cKDTree

from galaccel.coordinates.phase_space import Array, Frame, Stars, VelocityMask
from galaccel.coordinates.sky import Sky, to_galactocentric
from galaccel.errors import UserError
from galaccel.estimators.boltzmann import (
    STEADY_TEST_FUNCTION_OFFSET,
    differentiate_test_functions,
    evaluate_test_functions,
)
from galaccel.estimators.field import AccelerationField, EstimatorInput, Tracer
from galaccel.potential.basis import BasisResponse, DiscBasis, fit_amplitudes
from galaccel.potential.distortions import FITTED_MODE_COUNT, MODES, THIN_DISC_HEIGHT_KPC, compute_distortions
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.fit import (
    MULTI_TRACER_MIN_THICKNESS_KPC,
    MeasuredField,
    build_candidate_basis,
    compute_accelerations,
)
from galaccel.selection.sample import Sample
from galaccel.utils.binning import compute_bin_centres, compute_quantile_edges, find_cells, sum_by_cell
from galaccel.utils.statistics import compute_robust_rms, subsample_rows

# The spatial functions P: a window times one Gaussian in R and one in z.
CELL_SHAPE = (40, 96)  # along R and z. P is constant in a cell, which biases a_z by about 0.2%
R_BASIS_COUNT = 3
Z_BASIS_COUNT = 9
WINDOW_CELL_COUNT = 2  # the window rises from the survey's edge over twice this many cells
FULL_EXPOSURE_FRACTION = 0.5  # of the maximum exposure. Below it the window is proportionally lower
AZIMUTH_NODE_COUNT = 128  # in each cell, to integrate the exposure
AZIMUTH_PADDING_FRACTION = 0.06  # of the stars' range of azimuth, added at each end

# The velocity functions V.
TAPER_SIGMA = 7.0  # V is tapered at this many dispersions, which limits the leverage of outliers
MASK_EDGE_KM_S = 12.0  # the width over which V rises from zero beside an excluded box
SOFTENING_KPC = 0.2  # the dispersions grow as √(z² + this²)
DISPERSION_STAR_COUNT = 20_000  # the subsample that measures them

# Missing radial velocities. The scales define the distance from a star to a donor.
MAX_DONOR_COUNT = 100_000
DONOR_ANGLE_SCALE_RAD = 0.3
DONOR_HEIGHT_SCALE_KPC = 0.15
DONOR_SPEED_SCALE_KM_S = 10.0
STARS_PER_WEIGHT_BIN = 1500  # in distance and height, to measure the fraction that has a velocity

# The noise of the equations, and the fit.
COVARIANCE_BATCH_SIZE = 30_000
MIN_EFFECTIVE_STAR_COUNT = 25  # a sum over fewer is not Gaussian, and its equation is dropped
INITIAL_V_CIRC_KM_S = 232.0  # the initial field only weights the equations
INITIAL_A_Z_KM2_S2_KPC = 1600.0
NOISE_DRAW_COUNT = 24  # refits with resampled noise, which take the role of an ensemble's members
SPLINE_RADIUS_COUNT = 7  # the basis is evaluated at these radii, and interpolated in R
DISTORTION_PRIOR_SIGMA = 0.5  # keeps an unconstrained mode finite

type RegionPredicate = Callable[[Array, Array, Array], Array]  # whether each (R, φ, z) is in the region


class MomentEstimator:
    """The field of the potential that was fitted to the moments of all the tracers together."""

    def estimate_field(self, data: EstimatorInput, R: Array, z: Array, phi: Array) -> AccelerationField:
        """Evaluate each of the fit's `NOISE_DRAW_COUNT` draws. The result is the same for every tracer."""
        if data.moment_potential is None:
            raise UserError("estimator=moments needs moments, which a run of format 1 lacks. Train it again.")
        if not data.assumptions.axisymmetric:
            raise UserError("estimator=moments needs a run trained with model.axisymmetric=true.")
        return AccelerationField.from_members(R, z, phi, compute_accelerations(data.moment_potential, R, z))


@dataclass(frozen=True)
class MeridionalCells:
    """A grid of `CELL_SHAPE` in (R, z), finest near the mid-plane. The edges are in kpc."""

    R_edges: Array
    z_edges: Array

    @staticmethod
    def from_stars(stars: Stars, midplane: float) -> MeridionalCells:
        """Span all but the outermost 10⁻⁴ of `stars` on each side."""
        scale = np.mean(np.abs(stars.z - midplane))
        low, high = np.arcsinh((np.quantile(stars.z, [1e-4, 1 - 1e-4]) - midplane) / scale)
        z_edges = midplane + scale * np.sinh(np.linspace(low, high, CELL_SHAPE[1] + 1))
        inner, outer = np.quantile(stars.R, [1e-4, 1 - 1e-4])
        return MeridionalCells(np.linspace(inner, outer, CELL_SHAPE[0] + 1), z_edges)

    @property
    def R(self) -> Array:
        return compute_bin_centres(self.R_edges)

    @property
    def z(self) -> Array:
        return compute_bin_centres(self.z_edges)

    def compute_basis_accelerations(self, basis: DiscBasis) -> Array:
        """Compute the acceleration of each term of `basis`, as (R, z, component, term)."""
        radii = np.linspace(self.R[0], self.R[-1], SPLINE_RADIUS_COUNT)
        response = BasisResponse(basis, *np.meshgrid(radii, self.z, indexing="ij"))
        return CubicSpline(radii, response.accelerations)(self.R)

    def compute_initial_accelerations(self) -> Array:
        """Compute a typical disc's acceleration, as (R, z, component)."""
        a_R = -(INITIAL_V_CIRC_KM_S**2) / self.R[:, None]
        a_z = -INITIAL_A_Z_KM2_S2_KPC * np.tanh(self.z / THIN_DISC_HEIGHT_KPC)
        return np.stack(np.broadcast_arrays(a_R, a_z), axis=-1)


@dataclass(frozen=True)
class MomentEquations:
    """constant_term + Σ response · a = noise of unit variance. `response` is (equation, R, z, component)."""

    cells: MeridionalCells
    constant_term: Array
    response: Array

    def project_fields(self, fields: Array) -> Array:
        """Compute the contribution of `fields` (R, z, component, field), as (equation, field)."""
        return np.tensordot(self.response, fields, axes=3)

    def project_basis(self, basis: DiscBasis) -> Array:
        """Compute the contribution of each term of `basis`, as (equation, term)."""
        return self.project_fields(self.cells.compute_basis_accelerations(basis))


@dataclass(frozen=True)
class VelocityTestFunctions:
    """V = ψ(u) W(v). The flows use the same ψ, so both estimators respond alike to systematic errors.

    u = (v − c) / σ, where c and σ are linear in t = √(z² + SOFTENING_KPC²). `centre` and `dispersion` hold
    their coefficients as (component, [value at t = 0, slope]). W vanishes for outliers and within `masks`.
    """

    midplane: float
    centre: Array
    dispersion: Array
    masks: tuple[VelocityMask, ...] = ()
    test_function_offset: float = STEADY_TEST_FUNCTION_OFFSET

    @staticmethod
    def from_stars(
        stars: Stars, midplane: float, masks: tuple[VelocityMask, ...] = ()
    ) -> VelocityTestFunctions:
        """Fit c and σ to the velocities of `stars`, clipped at `TAPER_SIGMA`."""
        t = np.hypot(stars.z - midplane, SOFTENING_KPC)
        v = np.array([stars.v_R, stars.v_phi, stars.v_z])
        median = np.array([[0], [np.median(stars.v_phi)], [0]])
        limit = TAPER_SIGMA * compute_robust_rms(v - median)
        v = median + np.clip(v - median, -limit, limit)
        centre = np.array([[0, 0], np.polyfit(t, v[1], 1)[::-1], [0, 0]])
        deviations = np.abs(v - centre[:, :1] - centre[:, 1:] * t)
        # The fraction of the mean dispersion that grows with height. The limits keep σ positive.
        growth = np.clip(np.polyfit(t, deviations.T, 1)[0] * t.mean() / deviations.mean(1), 0, 0.8)
        shape = np.stack([1 - growth, growth / t.mean()], axis=1)
        scale = np.sqrt(np.mean((deviations / (shape[:, :1] + shape[:, 1:] * t)) ** 2, axis=1, keepdims=True))
        return VelocityTestFunctions(midplane, centre, scale * shape, masks)

    def evaluate(self, stars: Stars) -> tuple[Array, Array, Array]:
        """Return V and ∂V/∂z as (function, star), and ∂V/∂v as (function, component, star)."""
        height = stars.z - self.midplane
        t = np.hypot(height, SOFTENING_KPC)
        v = np.array([stars.v_R, stars.v_phi, stars.v_z])
        c, dc_dt = self.centre.T[..., None]
        sigma_0, dsigma_dt = self.dispersion.T[..., None]
        sigma = sigma_0 + dsigma_dt * t
        u = (v - c - dc_dt * t) / sigma
        du_dz = -(dc_dt + u * dsigma_dt) / sigma * height / t

        scaled_square = (u / TAPER_SIGMA) ** 2 * [[1], [0], [1]]  # ψ itself falls with u_φ
        taper = np.exp(-(scaled_square**2).sum(0))
        V = evaluate_test_functions(u[0], u[1], u[2], self.test_function_offset) * taper
        dV_du = differentiate_test_functions(u[0], u[1], u[2], self.test_function_offset) * taper
        dV_du -= V[:, None] * (4 * scaled_square * u / TAPER_SIGMA**2)
        dV_dz = (dV_du * du_dz).sum(1)
        dV_dv = dV_du / sigma
        for mask, mirror in product(self.masks, [(1, 1, 1), (-1, 1, 1), (1, 1, -1), (-1, 1, -1)]):
            signs = np.array(mirror)[:, None]  # the mirror images are masked too, so that V stays odd
            W, dW_dv = _compute_mask_window(mask, signs * v)
            V, dV_dz, dV_dv = V * W, dV_dz * W, dV_dv * W + V[:, None] * signs * dW_dv
        return V, dV_dz, dV_dv


def _compute_mask_window(mask: VelocityMask, v: Array) -> tuple[Array, Array]:
    """Return W = 1 − Π mⱼ(vⱼ) and its gradient, where mⱼ falls smoothly from 1 in the mask's range to 0."""
    m, dm = np.ones_like(v), np.zeros_like(v)
    for j, limits in enumerate((mask.v_R, mask.v_phi, mask.v_z)):
        if limits is not None:
            angle = np.pi * np.clip((v[j] - np.clip(v[j], *limits)) / MASK_EDGE_KM_S, -1, 1)
            m[j], dm[j] = (1 + np.cos(angle)) / 2, -np.pi * np.sin(angle) / (2 * MASK_EDGE_KM_S)
    return 1 - m.prod(0), -dm * np.roll(m, 1, axis=0) * np.roll(m, 2, axis=0)


@dataclass(frozen=True)
class MomentBasis:
    """The functions H for one tracer in one region. `exposure` is (R, z), in radians."""

    cells: MeridionalCells
    exposure: Array
    velocity: VelocityTestFunctions
    radial_basis_count: int = R_BASIS_COUNT
    whitening: Array | None = None  # (equation, H): decorrelates the sums

    def whiten(self, stars: Stars, weights: Array, initial_field: Array, batch_count: int = 1) -> MomentBasis:
        """Return a copy whose `whitening` is from the covariance of the stars' dH/dt.

        Parameters
        ----------
        initial_field : (R, z, component), approximate accelerations
        batch_count : the maximum number of batches of `COVARIANCE_BATCH_SIZE` stars to use
        """
        stride = 1 + len(stars) // COVARIANCE_BATCH_SIZE
        batches = [slice(start, None, stride) for start in range(min(batch_count, stride))]
        products = fourth_powers = np.zeros(())
        for rows in batches:
            rates = self._compute_rates(stars.take(rows), weights[rows], initial_field)
            products = products + rates.T @ rates
            fourth_powers = fourth_powers + ((rates**2) ** 2).sum(0)
        used = np.diag(products) ** 2 > MIN_EFFECTIVE_STAR_COUNT / 3 * fourth_powers
        covariance = stride / len(batches) * products[np.ix_(used, used)]
        covariance += 1e-4 * np.diag(np.diag(covariance))
        whitening = solve_triangular(np.linalg.cholesky(covariance), np.eye(len(used))[used], lower=True)
        return replace(self, whitening=whitening)

    def build_equations(self, stars: Stars, weights: Array) -> MomentEquations:
        """Sum dH/dt over `stars` with `weights` (star,). Call `whiten` first."""
        assert self.whitening is not None
        cell, terms = self._compute_terms(stars, weights)
        P, dP_dR, dP_dz = self._spatial_functions
        radial_flux, vertical_flux, inertia, *dV_dv = (sum_by_cell(cell, term, len(P)) for term in terms)
        constant_term = (radial_flux @ dP_dR + vertical_flux @ dP_dz + inertia @ P).ravel()
        response = self.whitening @ np.einsum("kvc,cp->vpck", dV_dv, P).reshape(len(constant_term), -1)
        response = response.reshape(-1, *CELL_SHAPE, 2)
        return MomentEquations(self.cells, self.whitening @ constant_term, response)

    @cached_property
    def _spatial_functions(self) -> Array:
        """P, ∂P/∂R and ∂P/∂z, as (3, cell, function)."""
        level = np.minimum(self.exposure / (FULL_EXPOSURE_FRACTION * self.exposure.max() + 1e-300), 1)
        eroded = minimum_filter(level, 2 * WINDOW_CELL_COUNT + 3, mode="constant")
        window = gaussian_filter(eroded, WINDOW_CELL_COUNT / 1.5, mode="constant", radius=WINDOW_CELL_COUNT)
        radial = _build_rbf_basis(CELL_SHAPE[0], self.radial_basis_count)
        vertical = _build_rbf_basis(CELL_SHAPE[1], Z_BASIS_COUNT)
        P = window[..., None] * np.einsum("ia,jb->ijab", radial, vertical).reshape(*CELL_SHAPE, -1)
        # Central differences at the ends too: only then do the slopes sum to zero over a uniform density.
        dR, dz = np.diff(self.cells.R_edges), np.diff(self.cells.z_edges)
        dP_dR = correlate1d(P, [-0.5, 0, 0.5], 0, mode="constant") / dR[:, None, None]
        dP_dz = correlate1d(P, [-0.5, 0, 0.5], 1, mode="constant") / dz[:, None]
        return np.stack([P, dP_dR, dP_dz]).reshape(3, window.size, -1)

    def _compute_rates(self, stars: Stars, weights: Array, field: Array) -> Array:
        """Compute dH/dt as (star, H)."""
        cell, (radial_flux, vertical_flux, inertia, dV_dv_R, dV_dv_z) = self._compute_terms(stars, weights)
        a_R, a_z = field.reshape(-1, 2)[cell].T
        P, dP_dR, dP_dz = self._spatial_functions[:, cell]
        dV_dt = inertia + a_R * dV_dv_R + a_z * dV_dv_z
        advection = radial_flux[..., None] * dP_dR + vertical_flux[..., None] * dP_dz
        return np.hstack(list(advection + dV_dt[..., None] * P))

    def _compute_terms(self, stars: Stars, weights: Array) -> tuple[Array, list[Array]]:
        """Return each star's cell, and v_R V, v_z V, I, ∂V/∂v_R and ∂V/∂v_z, each times weight / exposure.

        The terms are (function, star). A star beyond the grid is in an outermost cell, where P is zero.
        """
        cell = find_cells((stars.R, stars.z), (self.cells.R_edges, self.cells.z_edges))
        exposure = self.exposure.ravel()[cell]
        weights = np.where(exposure > 0, weights / np.maximum(exposure, 1e-300), 0)
        V, dV_dz, dV_dv = (weights * values for values in self.velocity.evaluate(stars))
        dV_dv_R, dV_dv_phi, dV_dv_z = dV_dv.swapaxes(0, 1)
        inertia = stars.v_z * dV_dz + stars.v_phi / stars.R * (stars.v_phi * dV_dv_R - stars.v_R * dV_dv_phi)
        return cell, [stars.v_R * V, stars.v_z * V, inertia, dV_dv_R, dV_dv_z]


def _build_rbf_basis(cell_count: int, function_count: int) -> Array:
    centres = (np.arange(cell_count)[:, None] + 0.5) * function_count / cell_count
    return np.exp(-(((centres - (np.arange(function_count) + 0.5)) / 0.6) ** 2) / 2)


@dataclass(frozen=True)
class MomentSample:
    """The stars of one tracer that have a velocity, weighted to represent those that have none."""

    tracer: Tracer
    rows: Array  # of `tracer.sample`, including its margin
    stars: Stars
    sky: Sky | None
    weights: Array
    cells: MeridionalCells
    nodes: Array  # (3, R, z, azimuth): the R, φ and z at which the exposure is integrated
    node_weights: Array  # radians
    velocity: VelocityTestFunctions

    @staticmethod
    def from_tracer(tracer: Tracer, stride: int, test_function_offset: float) -> MomentSample:
        """Prepare every `stride`-th star of `tracer`."""
        sample, midplane = tracer.sample, tracer.density.midplane
        rows = np.arange(0, len(sample.stars), stride)
        stars = sample.draw(rows, None)
        sky = sample.sky and sample.sky.take(rows)
        if sky is not None and sample.completeness_map is not None:
            sky = _impute_radial_velocities(sky, stars, sample.frame)
            stars = to_galactocentric(sky, sample.frame)
        distance = sample.frame.compute_distance(stars.R, stars.phi, stars.z)
        weights = _compute_missing_velocity_weights(stars.has_velocity, distance, np.abs(stars.z))
        if (completeness := tracer.density.survey.profile) and sample.completeness is not None:
            weights *= completeness.compute_weights(distance, sample.completeness[rows])
        inside = stars.take(sample.inside[rows])
        cells = MeridionalCells.from_stars(inside, midplane)
        nodes, node_weights = _build_exposure_nodes(sample, cells, inside.phi)
        used = np.flatnonzero(stars.has_velocity)
        subsample = stars.take(used[:: 1 + len(rows) // DISPERSION_STAR_COUNT])
        velocity = VelocityTestFunctions.from_stars(subsample, midplane, sample.velocity_masks)
        velocity = replace(velocity, test_function_offset=test_function_offset)
        stars, sky = stars.take(used), sky and sky.take(used)
        return MomentSample(
            tracer, rows[used], stars, sky, weights[used], cells, nodes, node_weights, velocity
        )

    def compute_node_exposure(self, nodes: Iterable[Array]) -> Array:
        """Compute the exposure in radians of each node, if it were at `nodes` (3, R, z, azimuth)."""
        survey = self.tracer.density.build_fitted_survey(self.tracer.sample)
        return self.node_weights * survey.evaluate(*nodes)

    def select_region(self, initial_field: Array, region: RegionPredicate | None = None) -> RegionMoments:
        """Select the stars in `region`, or all, and whiten in `initial_field` (R, z, component)."""
        sample = self.tracer.sample
        inside = sample.inside[self.rows]
        exposure = self._node_exposure
        if region is not None:
            inside = inside & region(self.stars.R, self.stars.phi, self.stars.z)
            exposure = np.where(region(*self.nodes), exposure, 0)
        stars = self.stars.take(inside)
        weights = self.weights[inside] * sample.compute_weights(stars, self.rows[inside])
        basis = MomentBasis(self.cells, exposure.sum(-1), self.velocity)
        return RegionMoments(self, stars, weights, basis.whiten(stars, weights, initial_field))

    @cached_property
    def _node_exposure(self) -> Array:
        return self.compute_node_exposure(self.nodes)


@dataclass(frozen=True)
class RegionMoments:
    """The weighted stars of `source` in one region, and their whitened basis."""

    source: MomentSample
    stars: Stars
    weights: Array
    basis: MomentBasis

    def build_equations(self, factor: Array | float = 1.0) -> MomentEquations:
        """Build the equations, with each star's weight multiplied by `factor`."""
        return self.basis.build_equations(self.stars, self.weights * factor)


def _build_exposure_nodes(sample: Sample, cells: MeridionalCells, azimuths: Array) -> tuple[Array, Array]:
    """Return a random node in each cell and step of azimuth, as (3, R, z, azimuth), and their weights."""
    if sample.has_azimuth:
        padding = AZIMUTH_PADDING_FRACTION * np.ptp(azimuths)
        start = azimuths.min() - padding
        weights = (azimuths.max() + padding - start) / AZIMUTH_NODE_COUNT
        jitter = np.random.default_rng(0).random((3, *CELL_SHAPE, AZIMUTH_NODE_COUNT), dtype=np.float32)
        R = cells.R_edges[:-1, None, None] + jitter[0] * np.diff(cells.R_edges)[:, None, None]
        phi = start + (np.arange(AZIMUTH_NODE_COUNT) + jitter[1]) * weights
        z = cells.z_edges[:-1, None] + jitter[2] * np.diff(cells.z_edges)[:, None]
        nodes: Array = np.array([R, phi, z], dtype=np.float32)
    else:
        nodes = np.array(np.meshgrid(cells.R, [0.0], cells.z, indexing="ij"))[..., 0, :, None]
        weights = sample.volume.compute_azimuth_range(nodes[0], nodes[2], sample.frame)
    if completeness := sample.completeness_map:
        # Normalise each ring to its mean completeness, which is more accurate than the values at the nodes.
        R, phi, z = nodes
        inside = sample.volume.contains(R, phi, z, sample.frame)
        ring_sum = (inside * completeness.interpolate_ring_mean(R, z)).sum(-1, keepdims=True)
        node_sum = (inside * completeness.interpolate(R, phi, z, sample.frame)).sum(-1, keepdims=True)
        weights = weights * ring_sum / np.maximum(node_sum, 1e-30)
    return nodes, weights


def _impute_radial_velocities(sky: Sky, stars: Stars, frame: Frame) -> Sky:
    """Copy each missing radial velocity from the nearest measured star in position and transverse velocity.

    The stars with none are the blue ones, which are young and kinematically cold. Reweighting the others
    would make the tracer too warm where they are common, and a_z 8% too strong near the plane.
    """
    missing = np.flatnonzero(~stars.has_velocity & np.isfinite(sky.pmra))
    donors = subsample_rows(np.flatnonzero(stars.has_velocity), MAX_DONOR_COUNT)
    rotation = np.array([0, np.median(stars.v_phi[donors]), 0])

    def compute_features(rows: Array) -> tuple[Array, Array, Array]:
        """Return the features, the line of sight, and the velocity relative to the rotation at v_los = 0."""
        subset = to_galactocentric(replace(sky.take(rows), radial_velocity=np.zeros(len(rows))), frame)
        direction = frame.compute_line_of_sight(subset.R, subset.phi, subset.z)
        v = np.c_[subset.v_R, subset.v_phi, subset.v_z] - rotation
        transverse = (v - direction * (v * direction).sum(1, keepdims=True)) / DONOR_SPEED_SCALE_KM_S
        height = np.arcsinh(subset.z / DONOR_HEIGHT_SCALE_KPC)
        return np.c_[direction / DONOR_ANGLE_SCALE_RAD, height, transverse], direction, v

    features, direction, v = compute_features(missing)
    nearest = donors[cKDTree(compute_features(donors)[0]).query(features, eps=1)[1]]
    donor_v = np.c_[stars.v_R[nearest], stars.v_phi[nearest], stars.v_z[nearest]] - rotation
    velocity = sky.radial_velocity.copy()
    velocity[missing] = ((donor_v - v) * direction).sum(1)
    error = None if sky.radial_velocity_error is None else np.nan_to_num(sky.radial_velocity_error)
    return replace(sky, radial_velocity=velocity, radial_velocity_error=error)


def _compute_missing_velocity_weights(has_velocity: Array, distance: Array, height: Array) -> Array:
    """Return the inverse of the fraction with a velocity, in each star's bin of distance and height."""
    if has_velocity.all():
        return np.ones(len(distance))
    bin_count = int(np.clip(np.sqrt(has_velocity.sum() / STARS_PER_WEIGHT_BIN), 1, 12))
    cell = find_cells((distance, height), [compute_quantile_edges(x, bin_count) for x in (distance, height)])
    return (np.bincount(cell) / np.maximum(np.bincount(cell, has_velocity), 1))[cell]


@dataclass(frozen=True)
class MomentFit:
    """A potential of positive density, in the same basis as the flows', fitted to the moment equations."""

    candidates: DiscBasis
    best: DiscBasis
    potential: EnsemblePotential  # its members are refits with resampled noise
    chi2: float
    equation_count: int

    @staticmethod
    def from_equations(systems: Sequence[MomentEquations], R0: float, midplane: float) -> MomentFit:
        """Fit the equations of all the tracers by non-negative least squares. Lengths are in kpc."""
        cells = systems[0].cells
        R, z = (x.ravel() for x in np.meshgrid(cells.R[::4], cells.z[::2], indexing="ij"))
        initial = cells.compute_initial_accelerations()[::4, ::2].reshape(1, -1, 2)
        stars_per_area = np.exp(-np.abs(z - midplane) / THIN_DISC_HEIGHT_KPC)
        initial_field = MeasuredField(R, z, initial, stars_per_area, MULTI_TRACER_MIN_THICKNESS_KPC)
        candidates = build_candidate_basis(initial_field, midplane, symmetric=True)
        design = np.vstack([system.project_basis(candidates) for system in systems])
        target = -np.concatenate([system.constant_term for system in systems])
        noise = np.random.default_rng(0).normal(size=(NOISE_DRAW_COUNT // 2, len(target)))
        amplitudes = fit_amplitudes(design, np.vstack([target, target + noise, target - noise]))
        best, *members = map(candidates.apply_amplitudes, amplitudes)
        potential = EnsemblePotential(tuple(members), np.full(NOISE_DRAW_COUNT, midplane), R0, R, z)
        chi2 = float(np.sum((design @ amplitudes[0] - target) ** 2))
        return MomentFit(candidates, best, potential, chi2, len(target))

    def compute_accelerations(self, cells: MeridionalCells) -> Array:
        """Compute the best fit's acceleration, as (R, z, component)."""
        return cells.compute_basis_accelerations(self.best).sum(-1)

    def project_modes(self, system: MomentEquations, a: Array) -> Array:
        """Compute the contribution of each distortion of `a` (R, z, component), as (equation, mode)."""
        offset = system.cells.R[:, None] - self.potential.R0
        return system.project_fields(compute_distortions(a, offset, system.cells.z - self.potential.midplane))

    def fit_distortion(self, systems: Sequence[MomentEquations]) -> tuple[Array, Array]:
        """Fit the change of the best fit that `systems` imply, in `MODES`, and its covariance."""
        precision = np.eye(FITTED_MODE_COUNT) / DISTORTION_PRIOR_SIGMA**2
        score = np.zeros(FITTED_MODE_COUNT)
        for system in systems:
            a = self.compute_accelerations(system.cells)
            design = self.project_modes(system, a)[:, :FITTED_MODE_COUNT]
            precision += design.T @ design
            score -= design.T @ (system.constant_term + system.project_fields(a))
        covariance = np.linalg.inv(precision)
        padding = (0, len(MODES) - FITTED_MODE_COUNT)
        return np.pad(covariance @ score, padding), np.pad(covariance, padding)

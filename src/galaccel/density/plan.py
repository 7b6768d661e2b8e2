"""The density model that is chosen once for a whole sweep, and each member's fit of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import interpn

from galaccel.coordinates.phase_space import Array, Stars
from galaccel.coordinates.volume import Volume
from galaccel.density.basis import CONSTANT, DensityFit
from galaccel.density.count_model import TABLE_SIZE, CountModel, select_count_model
from galaccel.density.grid import CountGrid, WeightedPoints, build_quadrature
from galaccel.density.regression import compute_expected_counts, find_posterior_mode
from galaccel.errors import UserError
from galaccel.io.settings import SelectionMode
from galaccel.selection.exposure import CompletenessProfile, SurveyExposure
from galaccel.selection.sample import Sample

MIN_DENSITY_STAR_COUNT = 50
OUTLIER_FRACTION = 3e-5  # of the stars on each side, that may be dropped with an almost empty margin


@dataclass(frozen=True)
class StarCountMap:
    """Expected stars per kpc² of the (R, z) plane, summed over azimuth, at the nodes `R` × `z` in kpc."""

    R: Array
    z: Array
    table: Array
    completeness: Array | None = None  # S̄ of a weighted tracer

    def interpolate_counts(self, R: Array, z: Array) -> Array:
        """Return the stars per kpc² at `R` and `z` in kpc, which is zero outside the survey."""
        return self._interpolate(self.table, R, z)

    def interpolate_completeness(self, R: Array, z: Array) -> Array:
        """Return S̄ at `R` and `z` in kpc, or ones for an unweighted tracer."""
        if self.completeness is None:
            return np.ones(np.broadcast(R, z).shape)
        return self._interpolate(self.completeness, R, z)

    def _interpolate(self, table: Array, R: Array, z: Array) -> Array:
        points = np.stack(np.broadcast_arrays(R, z), axis=-1)
        values = interpn((self.R, self.z), table, points, bounds_error=False, fill_value=0.0)
        return values.reshape(points.shape[:-1])


@dataclass(frozen=True)
class DensityPlan:
    """The model of the full sample's counts.

    `survey` has the completeness that is known beforehand. `exposure` includes it and `cell_volume` does not;
    both are in kpc³, with shape (column, layer).
    """

    survey: SurveyExposure
    model: CountModel
    exposure: Array
    cell_volume: Array
    star_counts: StarCountMap

    @property
    def midplane(self) -> float:
        return self.model.basis.midplane

    def build_fitted_survey(self, sample: Sample) -> SurveyExposure:
        """Return the exposure of `sample` over its untrimmed volume, including any inferred completeness."""
        profile = self.survey.profile
        if sample.selection is SelectionMode.INFER:
            distance = replace(self.model.grid.distance, size=TABLE_SIZE).edges
            completeness = self.model.compute_relative_completeness(distance)
            profile = CompletenessProfile(distance, np.log(completeness))
        return replace(self.survey, volume=sample.volume, profile=profile)

    def count_stars(
        self, stars: Stars, weights: Array | None = None, completeness: Array | None = None
    ) -> Array:
        """Return the counts, (column, layer). For the arguments, see `WeightedPoints.from_stars`."""
        points = WeightedPoints.from_stars(stars, self.survey, weights, completeness)
        return self.model.grid.bin_points(points)

    def fit_counts(self, counts: Array, rng: np.random.Generator | None = None) -> DensityFit:
        """Fit ν, and S if it is inferred, to `counts` of shape (column, layer). ν is normalised to 1.

        With `rng`, a prior is drawn from `prior_sd_samples`, and centred on a draw from itself. Bootstrap
        weights supply the shot noise, and this supplies the uncertainty of the smoothing, so that the fits
        scatter as the posterior does (randomised maximum likelihood: Oliver, He & Reynolds 1996).
        """
        model = self.model
        design = model.build_design()
        exposure = self.exposure * counts.sum() / self._expected_total
        prior_sd = model.prior_sd if rng is None else rng.choice(model.prior_sd_samples)
        prior_mean = np.zeros_like(prior_sd) if rng is None else rng.normal(0, prior_sd)
        theta = find_posterior_mode(design, counts, exposure, prior_mean, prior_sd, model.theta)

        log_density = design.predict(np.where(model.terms.is_distance_term, 0, theta))
        coefficients = model.terms.to_coefficients(theta)
        coefficients[0, CONSTANT] -= np.log(compute_expected_counts(log_density, self.cell_volume).sum())
        return DensityFit(model.basis, coefficients)

    @cached_property
    def _expected_total(self) -> float:
        return compute_expected_counts(self.model.predict_log_rate(), self.exposure).sum()


def build_density_plan(sample: Sample, axisymmetric: bool = True) -> DensityPlan:
    """Choose the grid, the basis and the smoothing of the density from the whole sample."""
    is_inferred = sample.selection is SelectionMode.INFER
    if is_inferred and not (axisymmetric and sample.has_azimuth):
        cause = "a model without axisymmetry leaves free" if sample.has_azimuth else "this table lacks"
        raise UserError(
            "data.selection=infer finds the completeness from the counts' change with azimuth, "
            f"which {cause}. Set data.selection=complete or data.selection=column."
        )
    if not (axisymmetric or sample.has_azimuth):
        raise UserError("model.axisymmetric=false needs each star's azimuth: add a column phi to the table.")

    volume = _trim_empty_margins(sample)
    survey = SurveyExposure(sample.frame, volume, sample.has_azimuth, sample.completeness_map)
    stars = WeightedPoints.from_stars(sample.stars, survey, sample.compute_weights(sample.stars, slice(None)))
    star_count = len(stars.R)
    if star_count < MIN_DENSITY_STAR_COUNT or min(np.ptp(stars.R), np.ptp(stars.z)) == 0:
        raise UserError(
            f"A density needs at least {MIN_DENSITY_STAR_COUNT} stars spread in R and z, and the survey "
            f"volume holds {star_count}. Relax the cuts or data.max_distance, or use a larger catalogue."
        )
    if sample.selection is SelectionMode.COLUMN and sample.completeness is not None:
        completeness = WeightedPoints.from_stars(sample.stars, survey, weights=sample.completeness).weight
        profile = CompletenessProfile.from_column(stars.distance, completeness)
        survey = replace(survey, profile=profile)
        stars = replace(stars, weight=profile.compute_weights(stars.distance, completeness))

    grid = CountGrid.from_stars(stars, survey.volume, survey.frame, not axisymmetric, by_distance=is_inferred)
    nodes = build_quadrature(grid, survey, star_count)
    model, exposure = select_count_model(grid, stars, nodes.apply_completeness(survey))
    cell_volume = exposure
    if is_inferred or survey.profile or survey.completeness_map:
        cell_volume = model.drop_distance_terms().compute_exposure(nodes)
    total_count = stars.weight.sum() if survey.completeness_map else star_count
    star_counts = _build_star_count_map(survey, model, total_count)
    return DensityPlan(survey, model, exposure, cell_volume, star_counts)


def _build_star_count_map(survey: SurveyExposure, model: CountModel, total_count: float) -> StarCountMap:
    """Integrate the expected counts over azimuth on a grid in (R, z), and normalise them to `total_count`."""
    phi_axis = replace(model.grid.phi, size=96)
    R_nodes, z_nodes = replace(model.grid.R, size=48).edges, replace(model.grid.z, size=80).edges
    R, phi, z = (x.ravel() for x in np.meshgrid(R_nodes, phi_axis.centres, z_nodes, indexing="ij"))
    weight = R * phi_axis.compute_jacobian(phi) * survey.volume.contains(R, phi, z, survey.frame)
    if not survey.has_azimuth:
        phi = np.zeros_like(phi)
    distance = survey.frame.compute_distance(R, phi, z)
    nodes = WeightedPoints(R, phi, z, distance, weight).apply_completeness(survey)
    table = model.predict_counts(nodes).weight.reshape(len(R_nodes), -1, len(z_nodes)).sum(1)
    table = table * total_count / np.trapezoid(np.trapezoid(table, z_nodes), R_nodes)
    completeness = None
    if survey.completeness_map:
        mesh = np.meshgrid(R_nodes, z_nodes, indexing="ij")
        completeness = survey.completeness_map.interpolate_ring_mean(*mesh)
    return StarCountMap(R_nodes, z_nodes, table, completeness)


def _trim_empty_margins(sample: Sample) -> Volume:
    """Return the survey volume without any almost empty margin in R or z, which would waste the basis."""

    def find_limits(x: Array, low: float, high: float) -> tuple[float, float]:
        if len(x) < MIN_DENSITY_STAR_COUNT:
            return low, high
        rank = 2 + int(OUTLIER_FRACTION * len(x))
        first, last = np.partition(x, [rank, -1 - rank])[[rank, -1 - rank]].tolist()
        max_margin = (last - first) / 10
        return first if first - low > max_margin else low, last if high - last > max_margin else high

    stars, volume = sample.stars, sample.volume
    R_min, R_max = find_limits(stars.R[sample.inside], volume.R_min, volume.R_max)
    z_min, z_max = find_limits(stars.z[sample.inside], volume.z_min, volume.z_max)
    if sample.selection is SelectionMode.INFER and sample.inside.any():
        # A fitted completeness cannot fall to zero, so the empty shell beyond the last star is excluded.
        max_distance = float(sample.frame.compute_distance(stars.R, stars.phi, stars.z)[sample.inside].max())
        volume = replace(volume, max_distance=min(max_distance * (1 + 1e-6), volume.max_distance or math.inf))
    return replace(volume, R_min=R_min, R_max=R_max, z_min=z_min, z_max=z_max)

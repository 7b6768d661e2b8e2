"""The maps and profiles that the report plots. They are measured here, so that the report only reads."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.spiral import SpiralImage, build_spiral_images
from galaccel.estimators.combination import EXTRAPOLATED_PRESENCE
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation import images
from galaccel.evaluation.solution import FieldSolution
from galaccel.evaluation.tables import Evaluation, mask_reliable_density
from galaccel.potential.ensemble import EnsemblePotential
from galaccel.potential.mass import LinearQuantity
from galaccel.utils.statistics import Interval

FLOWS_LABEL = "Flows"
CURVE_POINT_COUNT = 25
SLICE_CELL_COUNT = 32

type MemberReducer = Callable[[AccelerationField, str], Interval]  # (field, component) -> interval


@dataclass(frozen=True)
class ComparedEstimate:
    """An estimate from the flows, with that from the stars' moments and a mock's truth, where they exist."""

    flows: Interval
    moments: Interval | None = None
    true: Array | None = None


@dataclass(frozen=True)
class FieldMaps:
    """The accelerations, the density and their reliability masks, at the points of the default grid."""

    components: dict[str, ComparedEstimate]
    density: ComparedEstimate
    reliable: Array
    reliable_density: Array


@dataclass(frozen=True)
class MassCurves:
    """The circular speed against `R`, and at R0 the surface density and the densities against `height`."""

    R: Array
    v_circ: ComparedEstimate
    height: Array
    surface_density: ComparedEstimate
    density: ComparedEstimate
    baryons: Array


@dataclass(frozen=True)
class AccelerationProfile:
    """`curves` of one `component` by label, against `x`, which is R or z. `reliable` is for the first."""

    title: str
    component: str
    x: Array
    curves: dict[str, Interval]
    reliable: Array
    true: Array | None


@dataclass(frozen=True)
class PlotData:
    """Everything that the report plots and that `Evaluation` does not hold."""

    maps: FieldMaps
    profiles: list[AccelerationProfile]  # of a_z, then of the other components
    curves: MassCurves
    tracer_profiles: list[Interval]  # a_z at the grid's heights
    subtest_maps: list[images.GridImage]
    counted_spirals: list[SpiralImage]
    learned_spiral: images.GridImage | None  # at the L_z of the middle counted spiral
    slices: list[images.DistributionSlice]
    mean_velocity_maps: list[tuple[images.GridImage, float]]  # with their colour limits
    face_on_field: images.FaceOnFieldMaps | None


def compute_plot_data(evaluation: Evaluation) -> PlotData:
    """Compute all maps and profiles of the report."""
    solution = evaluation.solution
    statistics = solution.statistics
    radial = [compute_radial_profile(evaluation, name) for name in solution.field.components if name != "a_z"]
    spirals = build_spiral_images(statistics.kinematics, evaluation.spiral)
    L_z = spirals[len(spirals) // 2].L_z
    resolves_spiral = solution.run.config["model"].get("fine_structure")
    return PlotData(
        maps=compute_field_maps(evaluation),
        profiles=[compute_vertical_profile(evaluation), *radial],
        curves=_compute_mass_curves(evaluation),
        tracer_profiles=_compute_tracer_profiles(solution),
        subtest_maps=images.compute_subtest_maps(evaluation.validation.equilibrium),
        counted_spirals=spirals,
        learned_spiral=images.compute_learned_spiral(solution, L_z) if resolves_spiral else None,
        slices=images.compute_slices(evaluation, SLICE_CELL_COUNT),
        mean_velocity_maps=images.build_mean_velocity_maps(statistics.face_on) if statistics.face_on else [],
        face_on_field=images.build_face_on_field_maps(evaluation),
    )


def compute_field_maps(evaluation: Evaluation) -> FieldMaps:
    """Compute the accelerations and the density on the default grid."""
    measurement = evaluation.measurement
    field = evaluation.solution.field
    truth = evaluation.truth
    true_acceleration = truth and truth.acceleration(field.R, field.z, field.phi)
    components = {
        name: ComparedEstimate(estimate, true=getattr(true_acceleration, name, None))
        for name, estimate in measurement.estimate_accelerations(field).items()
    }
    rho = measurement.estimate(lambda potential: potential.density(field.R, field.z))
    density = ComparedEstimate(rho, true=truth.density(field.R, field.z) if truth else None)
    reliable = measurement.is_reliable(field)
    return FieldMaps(components, density, reliable, mask_reliable_density(measurement, rho, reliable))


def _compute_mass_curves(evaluation: Evaluation) -> MassCurves:
    measurement = evaluation.measurement
    truth = evaluation.truth
    potential = measurement.potential
    R0 = potential.R0
    R = np.linspace(potential.fitted_R.min(), potential.fitted_R.max(), CURVE_POINT_COUNT)
    z = potential.get_max_height(R0) * np.linspace(0, 1, CURVE_POINT_COUNT) ** 1.5

    def compare(quantity: LinearQuantity, true: Array | None) -> ComparedEstimate:
        from_moments = measurement.estimate_from_moments(quantity)
        return ComparedEstimate(measurement.estimate(quantity), from_moments, true)

    def average_density(potential: EnsemblePotential) -> Array:
        return potential.density(R0, potential.midplane + np.stack([z, -z])).mean(1)

    v_circ = compare(lambda p: p.v_circ(R), truth.v_circ(R) if truth else None)
    column = compare(lambda p: p.surface_density(R0, z), truth.surface_density(R0, z) if truth else None)
    density = compare(average_density, truth.density(R0, z) if truth else None)
    return MassCurves(R, v_circ, z, column, density, measurement.settings.baryons.compute_density(z))


def _compute_tracer_profiles(solution: FieldSolution) -> list[Interval]:
    """Compute each tracer's own a_z at R0, with NaN where it would be extrapolated."""
    R, z, phi = np.broadcast_arrays(solution.frame.R0, solution.grid.z_axis, solution.grid.azimuth)
    tracers = solution.combination.solve_tracers(R, z, phi)
    return [
        field.get_interval("a_z").transform(partial(np.where, presence <= EXTRAPOLATED_PRESENCE, np.nan))
        for field, presence in zip(tracers.fields, tracers.presence, strict=True)
    ]


def compute_vertical_profile(
    evaluation: Evaluation,
    z: Array | None = None,
    reduce_members: MemberReducer = AccelerationField.get_interval,
) -> AccelerationProfile:
    """Compute a_z at the heights `z` in kpc, by default the grid's.

    The radius is R0 or, if the survey does not cover that, the most populated one.
    """
    solution = evaluation.solution
    z = solution.grid.z_axis if z is None else z
    R = solution.frame.R0
    if _is_inside_survey(solution, R, z).sum() <= 1:
        R = solution.grid.R_axis[solution.grid.stars_per_area.sum(1).argmax()]
    return _compute_profile(evaluation, "a_z", R, z, reduce_members)


def compute_radial_profile(
    evaluation: Evaluation,
    component: str = "a_R",
    R: Array | None = None,
    reduce_members: MemberReducer = AccelerationField.get_interval,
) -> AccelerationProfile:
    """Compute `component` at the radii `R` in kpc, by default the grid's.

    The height is zero or, if the survey does not cover the plane, the most populated one.
    """
    solution = evaluation.solution
    R = solution.grid.R_axis if R is None else R
    z = 0.0
    if _is_inside_survey(solution, R, z).sum() <= len(R) / 4:
        z = solution.grid.z_axis[solution.grid.stars_per_area.sum(0).argmax()]
    return _compute_profile(evaluation, component, R, z, reduce_members)


def _is_inside_survey(solution: FieldSolution, R: Array | float, z: Array | float) -> Array:
    R, z = np.broadcast_arrays(R, z)
    return solution.volume.compute_azimuth_range(R, z, solution.frame) > 0


def _compute_profile(
    evaluation: Evaluation, component: str, R: Array | float, z: Array | float, reduce_members: MemberReducer
) -> AccelerationProfile:
    title = f"R = {R:g} kpc" if component == "a_z" else f"z = {z:g} kpc"
    R, z, phi = np.broadcast_arrays(R, z, evaluation.solution.grid.azimuth)
    inside = _is_inside_survey(evaluation.solution, R, z)
    field = evaluation.solution.evaluate_field(R[inside], z[inside], phi[inside])
    fill_outside = partial(images.scatter_values, mask=inside)
    label = FLOWS_LABEL if evaluation.solution.uses_flows else "Measured"
    curves = {label: reduce_members(field, component).transform(fill_outside)}
    true = getattr(evaluation.truth.acceleration(R, z, phi), component) if evaluation.truth else None
    reliable = fill_outside(evaluation.measurement.is_reliable(field), fill_value=False)
    return AccelerationProfile(title, component, z if component == "a_z" else R, curves, reliable, true)

"""The test of equilibrium: the subtests that apply to a run, and the warning that their results give."""

from dataclasses import dataclass, replace

import numpy as np

from galaccel.equilibrium import field_tests, significance
from galaccel.equilibrium.field_tests import FieldUnderTest
from galaccel.equilibrium.kinematics import RADIAL, VERTICAL, BinnedKinematics, compute_mean_velocities
from galaccel.equilibrium.significance import BOTH, MEAN_V_R, MEAN_V_Z, NORTH, OPPOSITE, SOUTH, SubtestResult
from galaccel.equilibrium.spiral import VerticalPotential, run_spiral_subtest
from galaccel.errors import AnalysisWarning
from galaccel.utils.binning import compute_bin_centres

FIELD_SUBTESTS = (significance.RESIDUAL, significance.CURL, significance.DENSITY, significance.NORTH_SOUTH)
NEEDS_AXISYMMETRY = "it needs axisymmetry"
MIN_REPORTED_MIDPLANE_KPC = 0.01
MEAN_VELOCITY_FLOOR_KM_S = 0.2
# Per unit of `error_variance_fraction`. In mocks, distance errors of 10% shift a mean velocity by 0.4 km/s.
MEAN_VELOCITY_FLOOR_SLOPE_KM_S = 6.0
MIN_UNIFORM_POWER_FRACTION = 0.7  # above this, the streaming is reported as a uniform drift


@dataclass(frozen=True)
class EquilibriumAssessment:
    """The subtests in the order of `SUBTEST_NAMES`, and their inputs."""

    subtests: list[SubtestResult]
    kinematics: BinnedKinematics
    field: field_tests.GriddedField
    residuals: field_tests.BoltzmannResiduals
    vertical_potential: VerticalPotential
    skip_reason: str | None

    @property
    def failed_subtests(self) -> list[SubtestResult]:
        """The subtests that failed, strongest first."""
        failed = [subtest for subtest in self.subtests if subtest.failed]
        return sorted(failed, key=lambda subtest: -(subtest.strength or 0))

    @property
    def outcome(self) -> str:
        """A summary such as "fails 1 of 3 parts; 4 not tested"."""
        tested_count = sum(subtest.strength is not None for subtest in self.subtests)
        skipped_count = len(self.subtests) - tested_count
        result = f"fails {len(self.failed_subtests)}" if self.failed_subtests else f"passes {tested_count}"
        skipped = f"; {skipped_count} not tested" if skipped_count else ""
        return f"{result} of {tested_count} parts{skipped}"

    @property
    def warning(self) -> AnalysisWarning | None:
        """The `disequilibrium` warning, or None if no subtest failed."""
        if not self.failed_subtests:
            return None
        details = [f"{subtest.name}: {subtest.finding}." for subtest in self.failed_subtests]
        details += self._list_alternative_causes()
        return AnalysisWarning("disequilibrium", "The stars are not in equilibrium.", details=tuple(details))

    def _list_alternative_causes(self) -> list[str]:
        failed = {subtest.name for subtest in self.failed_subtests}
        causes = []
        for component, name in [(RADIAL, MEAN_V_R), (VERTICAL, MEAN_V_Z)]:
            if name in failed and (drift := _find_uniform_drift(self.kinematics, component)) is not None:
                causes.append(
                    f"{name} is {drift:+.1f} km/s over all the stars. A wrong solar motion "
                    "(data.frame.v_sun) would also give that, but no variation with position."
                )
        if MEAN_V_R in failed:
            causes.append(
                "A steady bar or arm also moves stars in R: model.axisymmetric=false allows for one."
            )
        midplane = self.kinematics.midplane
        # When the field subtests are skipped, the counts that locate the mid-plane may be unreliable too.
        if abs(midplane) > MIN_REPORTED_MIDPLANE_KPC and not self.skip_reason:
            causes.append(
                f"The stars' mid-plane is at z = {1e3 * midplane:+.0f} pc, which a wrong height "
                "of the Sun (data.frame.z0) or a wrong selection would also give. The test is made about it."
            )
        if failed <= set(FIELD_SUBTESTS):
            causes.append("The stars' motions alone pass, so a wrong selection may be the cause instead.")
        return causes


def assess_equilibrium(kinematics: BinnedKinematics, measured: FieldUnderTest) -> EquilibriumAssessment:
    """Run every applicable subtest on the stars' `kinematics` and on the `measured` field."""
    axisymmetric = measured.assumptions.axisymmetric
    if not measured.supported.any():
        measured = replace(measured, supported=~measured.supported, skip_reason=significance.TOO_FEW_STARS)
    field = field_tests.GriddedField(measured, kinematics.midplane)
    residuals = field_tests.compute_boltzmann_residuals(measured)
    if skip_reason := measured.skip_reason:
        subtests = [SubtestResult(name, skip_reason) for name in FIELD_SUBTESTS]
    else:
        skipped_density = SubtestResult(significance.DENSITY, NEEDS_AXISYMMETRY)
        subtests = [
            field_tests.run_residual_subtest(residuals, kinematics),
            field_tests.run_curl_subtest(field, kinematics),
            field_tests.run_density_subtest(field, kinematics) if axisymmetric else skipped_density,
            field_tests.run_north_south_subtest(field, kinematics),
        ]
    heights = np.tile(field.height, len(field.R))
    potential = VerticalPotential.fit(heights, field.mean[..., 1].ravel(), field.weights.ravel())
    subtests += run_kinematic_subtests(kinematics, potential, axisymmetric)
    return EquilibriumAssessment(subtests, kinematics, field, residuals, potential, skip_reason)


def is_steady(kinematics: BinnedKinematics, axisymmetric: bool = True) -> bool:
    """Return True if the mean v_R and v_z are consistent with zero. This needs no flow and no selection."""
    return not any(subtest.failed for subtest in _run_streaming_subtests(kinematics, axisymmetric))


def run_kinematic_subtests(
    kinematics: BinnedKinematics, potential: VerticalPotential, axisymmetric: bool = True
) -> list[SubtestResult]:
    """Run the subtests of mean v_R, mean v_z and the phase spiral, which use only the stars.

    Without `axisymmetric`, only bending is tested: a steady bar causes radial streaming and breathing.
    """
    spiral = run_spiral_subtest(kinematics, potential, (1, 2) if axisymmetric else (1,))
    return [*_run_streaming_subtests(kinematics, axisymmetric), spiral]


def run_mean_velocity_subtest(
    kinematics: BinnedKinematics, component: int, *sides: significance.SideSigns
) -> SubtestResult:
    """Test that the mean of the `RADIAL` or `VERTICAL` velocity `component` is zero in every region.

    A steady, axisymmetric f is equal at (v_R, v_z) and (−v_R, −v_z) for any selection. Each star's sign is
    therefore random: a sum of velocities has mean zero, and its variance is the sum of their squares.
    """
    R = compute_bin_centres(kinematics.R_edges)[:, None]
    height = compute_bin_centres(kinematics.z_edges)
    floor = MEAN_VELOCITY_FLOOR_KM_S + MEAN_VELOCITY_FLOOR_SLOPE_KM_S * kinematics.error_variance_fraction
    statistics = []
    for region in significance.list_regions(kinematics, *sides):
        signs = region.compute_signs(R, height)
        star_count = (signs**2 * kinematics.star_counts).sum() or np.nan
        mean = (signs * kinematics.velocity_sums[component]).sum() / star_count
        noise = np.sqrt((signs**2 * kinematics.squared_velocity_sums[component]).sum()) / star_count
        statistics.append(significance.TestStatistic(mean, noise, floor, f"{{}} km/s {region}"))
    return significance.evaluate_subtest((MEAN_V_R, MEAN_V_Z)[component], statistics)


def _run_streaming_subtests(kinematics: BinnedKinematics, axisymmetric: bool) -> list[SubtestResult]:
    if not axisymmetric:
        bending = run_mean_velocity_subtest(kinematics, VERTICAL, BOTH)
        return [SubtestResult(MEAN_V_R, NEEDS_AXISYMMETRY), bending]
    sides = (BOTH, OPPOSITE, NORTH, SOUTH)
    return [run_mean_velocity_subtest(kinematics, component, *sides) for component in (RADIAL, VERTICAL)]


def _find_uniform_drift(kinematics: BinnedKinematics, component: int) -> float | None:
    """Return the mean velocity of all stars (km/s) if it dominates their streaming, and otherwise None."""
    mean, noise, counts = compute_mean_velocities(kinematics, component, (4, 4))
    drift = float(kinematics.velocity_sums[component].sum() / counts.sum())
    power = np.nansum(counts * (mean**2 - noise**2)) / counts.sum()
    return drift if drift**2 > max(MIN_UNIFORM_POWER_FRACTION * power, MEAN_VELOCITY_FLOOR_KM_S**2) else None

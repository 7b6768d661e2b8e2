"""The predicted disequilibrium bias of a solved run, and the decision whether to correct it."""

from dataclasses import dataclass, replace

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.equilibrium.bias_prediction import (
    BiasPrediction,
    KinematicFeatures,
    compute_mode_shapes,
    find_covered_cells,
    load_simulation_suite,
    predict_bias,
)
from galaccel.equilibrium.correction import CorrectedFit, MapBias, fit_corrected_masses
from galaccel.equilibrium.velocity_moments import BinnedVelocityMoments
from galaccel.errors import AnalysisWarning
from galaccel.evaluation.solution import FieldSolution
from galaccel.potential.basis import BasisResponse
from galaccel.potential.fit import compute_accelerations, fit_potential
from galaccel.potential.mass import COLUMN_HEIGHT_KPC
from galaccel.uncertainty.variations import propagate_variance

MIN_COVERED_FRACTION = 0.9  # of the stars, within the simulated region
REPORTED_HEIGHTS_KPC = np.array([0, COLUMN_HEIGHT_KPC])  # of a_R and of a_z, in the warning
LOCAL_WIDTH_KPC = 0.3  # in R, of the weights that project a correction on the budget's modes


@dataclass(frozen=True)
class PerturbationAssessment:
    """The predicted bias of a run, and its correction.

    Attributes
    ----------
    prediction : of the flows' map if there is a `map_bias`, and otherwise of the steady equation
    moment_bias : (mode,), the bias of the steady equation alone
    skip_reason : why the field is not corrected, or None if it is
    fit, map_bias : the potential of the axisymmetric field, and the deviation of the flows' map from it.
        Both are present whenever a correction is possible, even if the user did not request it.
    """

    R0: float
    prediction: BiasPrediction
    moment_bias: Array
    skip_reason: str | None
    fit: CorrectedFit | None = None
    map_bias: MapBias | None = None

    @property
    def is_corrected(self) -> bool:
        return self.skip_reason is None

    @property
    def error_covariance(self) -> Array:
        return self.prediction.compute_error_covariance(self.is_corrected)

    @property
    def bias_at_sun(self) -> dict[str, dict[str, float]]:
        """The predicted bias at R0 and its error, in per cent, of a_R in the plane and a_z at 1.1 kpc."""
        in_distribution = self.prediction.is_in_distribution
        gradients = compute_mode_shapes(np.zeros(2), REPORTED_HEIGHTS_KPC)[[0, 1], [0, 1]]
        values = gradients @ self.prediction.bias
        if map_bias := self.map_bias:
            factors = map_bias.compute_factors(np.full(2, self.R0), map_bias.midplane + REPORTED_HEIGHTS_KPC)
            values = factors.mean(0).diagonal() - 1
        variances = propagate_variance(self.prediction.compute_error_covariance(in_distribution), gradients.T)
        return {
            name: {"value": 100 * in_distribution * float(value), "error": 100 * float(error)}
            for name, value, error in zip(("a_R", "a_z"), values, np.sqrt(variances), strict=True)
        }

    @property
    def message(self) -> str:
        """The sentences that the `disequilibrium` warning and the report add."""
        a_R, a_z = ("{value:+.1f} ± {error:.1f}%".format(**bias) for bias in self.bias_at_sun.values())
        prediction = f"Simulated discs predict a bias at R0 of {a_R} in |a_R|, and {a_z} in |a_z| at 1.1 kpc."
        if self.is_corrected:
            return f"{prediction} The results are corrected (disequilibrium=allow turns this off)."
        return f"{prediction} The results are not corrected, since {self.skip_reason}."

    @property
    def warnings(self) -> list[AnalysisWarning]:
        if self.prediction.is_in_distribution:
            return []
        summary = (
            "The stars move like none of the simulated discs. Their out-of-distribution score "
            f"(strangeness) is {self.prediction.ood_score:.2f}, and a correction needs 1 or less."
        )
        hint = "Check data.frame and data.parallax_zero_point."
        return [AnalysisWarning("unfamiliar_stirring", summary, hint)]


def assess_perturbation(
    solution: FieldSolution, uses_counts: bool, correction_requested: bool
) -> PerturbationAssessment:
    """Predict the bias of `solution`, and fit a correction if the simulations apply to it.

    Parameters
    ----------
    uses_counts : false if a warning suppresses the results that depend on the star counts
    correction_requested : false for disequilibrium=allow
    """
    R0 = solution.frame.R0
    variations = solution.statistics.variations
    moments, equations = variations.velocity_moments, variations.ring_equations
    is_covered = moments is not None and (
        moments.star_counts @ find_covered_cells(moments) > MIN_COVERED_FRACTION * moments.star_counts.sum()
    )
    if moments is not None and is_covered:
        cells = moments.take(find_covered_cells(moments))
        features = KinematicFeatures(cells, load_simulation_suite(), _compute_map_weights(solution, cells))
    else:
        cells = BinnedVelocityMoments.from_kinematics(solution.statistics.kinematics, R0)
        features = KinematicFeatures(cells.take(find_covered_cells(cells)), load_simulation_suite())
    prediction = predict_bias(features)
    skip_conditions = {
        "the run has no axisymmetry": not solution.run.axisymmetric,
        "the run holds no motions by azimuth": moments is None,
        "the stars lie beyond the simulated region": not is_covered,
        "the star counts were not used": not uses_counts,
        "the simulations are of the default estimator, with all velocities": (
            not solution.is_calibrated or bool(solution.assumptions.velocity_masks)
        ),
        "the stars move like none of the simulated discs": not prediction.is_in_distribution,
        "the stars do not stream": equations is None,
    }
    skip_reason = next((reason for reason, applies in skip_conditions.items() if applies), None)
    user_reason = None if correction_requested else "disequilibrium=allow was asked for"
    if skip_reason or moments is None or equations is None:
        return PerturbationAssessment(R0, prediction, prediction.bias, user_reason or skip_reason)

    error_bias = solution.run.catalogue_noise * variations.error_bias
    fit = fit_corrected_masses(equations, moments, features, error_bias, len(solution.field.members))
    map_bias, bias, covariance = _compare_with_map(solution, fit)
    map_prediction = replace(prediction, bias=bias, residual_covariance=covariance)
    return PerturbationAssessment(R0, map_prediction, prediction.bias, user_reason, fit, map_bias)


def _compare_with_map(solution: FieldSolution, fit: CorrectedFit) -> tuple[MapBias, Array, Array]:
    """Return the map's bias as a factor and as mode amplitudes, and the modes' covariance from `fit`."""
    measured = solution.build_measured_field()
    midplane = solution.midplane
    response = BasisResponse(fit.basis, measured.R, measured.z).accelerations
    map_bias = MapBias(measured, np.moveaxis(response @ fit.members.T, -1, 0), midplane)

    corrected = response @ fit.best
    projection = _compute_mode_projection(corrected, measured.R - solution.frame.R0, measured.z - midplane)
    errors = fit.errors @ np.tensordot(projection, response).T
    # A smooth potential replaces the map, whose own slopes at R0 are dominated by small-scale structure.
    uncorrected = compute_accelerations(fit_potential(measured, solution.frame.R0), measured.R, measured.z)
    amplitudes = np.tensordot(projection, uncorrected.mean(0) - corrected)
    return map_bias, amplitudes, errors.T @ errors / len(errors)


def _compute_mode_projection(a: Array, offset: Array, height: Array) -> Array:
    """Return the least-squares map from a change in `a` to mode amplitudes, as (mode, position, component).

    It is weighted toward R0: the densities depend on the slopes there, which a global fit would smooth away.
    """
    window = np.exp(-((offset**2 - (offset**2).min()) / LOCAL_WIDTH_KPC**2) / 4)
    root_weights = window[:, None] / np.sqrt((a**2).mean(0))
    design = compute_mode_shapes(offset, height) * (a * root_weights)[..., None]
    return np.linalg.pinv(design.reshape(a.size, -1)).reshape(-1, *a.shape) * root_weights


def _compute_map_weights(solution: FieldSolution, cells: BinnedVelocityMoments) -> Array:
    """Return (component, cell): the tracer's weight in the map, over its fraction of the ring's stars."""
    R = solution.frame.R0 + cells.offset
    heights = (solution.midplane + side * cells.height for side in (-1, 1))
    weights = np.mean([solution.combination.compute_weights(R, z) for z in heights], axis=0)
    ring_counts = np.bincount(cells.ring, cells.star_counts)[cells.ring]
    tracer_counts = np.bincount(cells.tracer_ring, cells.star_counts)[cells.tracer_ring]
    return weights[cells.tracer, np.arange(len(R))].T[:2] * ring_counts / tracer_counts

"""The scalar results of an evaluation, and the contents of summary.json."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from astropy import units as u
from astropy.table import QTable

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.units import ACCELERATION
from galaccel.coordinates.volume import Volume
from galaccel.errors import AnalysisWarning
from galaccel.evaluation.line_of_sight import DirectComparison
from galaccel.evaluation.measurement import Measurement
from galaccel.evaluation.score import AccuracyScore
from galaccel.evaluation.solution import FieldSolution
from galaccel.potential import mass
from galaccel.settings import flatten_keys
from galaccel.storage import codec
from galaccel.storage.checkpoint import Member
from galaccel.storage.provenance import get_versions
from galaccel.utils.statistics import Interval, compute_interval

if TYPE_CHECKING:
    from galaccel.estimators.baseline import BaselineResult
    from galaccel.mock.truth import Truth

# Labels are also data: they are keys in details.relative_errors, and values in comparison.ecsv.
PRIMARY_LABELS = {
    "v_circ": "Circular speed at R0",
    "surface_density": "Surface density, |z| < 1.1 kpc",
    "rho_midplane": "Mid-plane density",
    "rho_dark": "Dark matter density",
}
SECONDARY_LABELS = {"rotation_slope": "Slope of the rotation curve", "K_z": "Vertical pull K_z at 1.1 kpc"}
RESULT_LABELS = PRIMARY_LABELS | SECONDARY_LABELS
UNITS = {
    "v_circ": "km / s",
    "surface_density": "solMass / pc2",
    "rho_midplane": "solMass / pc3",
    "rho_dark": "solMass / pc3",
    "rotation_slope": "km / (kpc s)",
    "K_z": "km2 / (kpc s2)",
}
# The dark matter density is not listed, because its slab depends on the survey.
QUANTITIES: dict[str, mass.LinearQuantity] = {
    "v_circ": mass.compute_circular_speed,
    "surface_density": mass.compute_column_density,
    "rho_midplane": mass.compute_midplane_density,
    "rotation_slope": lambda potential: _compute_slope(potential.v_circ, potential.R0),
    "K_z": lambda potential: mass.compute_vertical_force(potential, np.array(mass.COLUMN_HEIGHT_KPC)),
}
PUBLISHED_VALUES: dict[str, dict[str, Any]] = {
    key: {"value": value, "error": error, "source": source}
    for key, value, error, source in [
        ("v_circ", 229.0, 4.6, "Eilers et al. 2019, with the least of their systematic errors"),
        ("surface_density", 68, 4, "Bovy & Rix 2013"),
        ("rho_midplane", 0.086, 0.010, "Kalda & Green 2025"),
        ("rho_dark", 0.0124, 0.0013, "Lim et al., arXiv:2305.13358"),
        ("solar_acceleration", 2.32, 0.16, "from quasars: Gaia Collaboration, Klioner et al. 2021"),
    ]
}
PROFILE_STEP_KPC = 0.1  # between the rows of vertical.ecsv and of rotation_curve.ecsv
SLOPE_STEP_KPC = 0.05  # of the central difference, to each side of R0
GEV_PER_CM3 = 0.0263  # in M☉/pc³
SOLAR_PECULIAR_SPEED_KM_S = 12.24  # along the rotation (Schönrich et al. 2010)


@dataclass(frozen=True)
class ScalarResult:
    """A measured number, with the fields that it has in summary.json.

    Attributes
    ----------
    lo, hi
        The 68% statistical interval, or None with a single member.
    sys, budget
        The systematic error, and its terms by source, which add in quadrature.
    uncorrected
        The value before the correction for disequilibrium.
    height
        The limit on |z| in kpc, for a surface density within less than 1.1 kpc.
    """

    value: float
    lo: float | None
    hi: float | None
    sys: float
    unit: str
    budget: dict[str, float]
    uncorrected: float | None = None
    height: float | None = None

    @classmethod
    def from_interval(cls, estimate: Interval | None, unit: str, height: float | None = None) -> Self | None:
        """Convert a scalar `estimate`. Return None if it is missing or not finite."""
        if estimate is None or not math.isfinite(estimate.value):
            return None
        lo, hi = (float(end) if math.isfinite(end) else None for end in (estimate.lo, estimate.hi))
        budget = {source: float(error) for source, error in estimate.budget.items()}
        return cls(float(estimate.value), lo, hi, float(estimate.sys), unit, budget, height=height)

    @classmethod
    def from_dict(cls, entry: Mapping[str, Any] | None) -> Self | None:
        """Parse an entry of summary.json. Return None for null."""
        return cls(**entry) if entry else None

    def to_dict(self) -> dict[str, Any]:
        """Return the entry of summary.json, without the optional fields that are None."""
        return {key: item for key, item in asdict(self).items() if item is not None or key in ("lo", "hi")}

    @property
    def statistical_error(self) -> float:
        """Half the width of the interval, or zero if there is none."""
        return 0.0 if self.lo is None or self.hi is None else (self.hi - self.lo) / 2

    @property
    def total_error(self) -> float:
        return math.hypot(self.statistical_error, self.sys)


type ScalarResults = dict[str, ScalarResult | None]  # None if not measured


def get_primary_results(measurement: Measurement) -> ScalarResults:
    """Return the four primary results by label, and the inner surface density if there is one."""
    results = {
        label: ScalarResult.from_interval(getattr(measurement.local_mass, key), UNITS[key])
        for key, label in PRIMARY_LABELS.items()
    }
    return results | label_inner_surface_density(_measure_inner_surface_density(measurement))


def get_pattern_speed_result(solution: FieldSolution) -> ScalarResults:
    """Return the pattern speed by its label, or an empty dict if no fit was requested."""
    if not solution.pattern:
        return {}
    return {"Pattern speed": ScalarResult.from_interval(solution.pattern.speed, "km / (kpc s)")}


def label_inner_surface_density(result: ScalarResult | None) -> dict[str, ScalarResult]:
    """Return `result` by a label that gives its height, or an empty dict for None."""
    return {f"Surface density, |z| < {result.height:g} kpc": result} if result else {}


def _measure_inner_surface_density(measurement: Measurement) -> ScalarResult | None:
    """Measure Σ within half of the stars' maximum height, if that height is below 1.1 kpc."""
    heights = get_profile_heights(measurement)
    if measurement.local_mass.surface_density is not None or not len(heights):
        return None
    height = float(heights[(len(heights) - 1) // 2])
    estimate = measurement.estimate(lambda potential: potential.surface_density(potential.R0, height))
    return ScalarResult.from_interval(estimate, UNITS["surface_density"], height)


def get_profile_heights(measurement: Measurement) -> Array:
    """Return the heights in kpc at which gravity is measured at R0: none if the star counts are unused."""
    if not measurement.validation.uses_counts:
        return np.empty(0)
    max_height = measurement.potential.get_max_height(measurement.potential.R0)
    return make_regular_grid(PROFILE_STEP_KPC, max_height, PROFILE_STEP_KPC)


def make_regular_grid(first: float, last: float, step: float) -> Array:
    """Return the multiples of `step` from `first` to `last`.

    `last` has a tolerance of 0.1 `step`, so that a mid-plane offset of a few parsecs does not drop a row.
    """
    return np.round(np.arange(np.ceil(first / step - 1e-6), np.floor(last / step + 0.1) + 1) * step, 6)


def _compute_slope(function: Callable[[Array], Array], R: float) -> Array:
    inner, outer = function(R + np.array([-SLOPE_STEP_KPC, SLOPE_STEP_KPC])).T
    return (outer - inner) / (2 * SLOPE_STEP_KPC)


def build_summary(
    measurement: Measurement, warnings: Sequence[AnalysisWarning], direct: DirectComparison | None = None
) -> dict[str, Any]:
    """Return the contents of summary.json, except `details`, as JSON types."""
    solution = measurement.solution
    summary: dict[str, Any] = {
        "members": len(solution.members),
        "stars": solution.run.description.counts["stars"],
        "tracers": len(solution.statistics.tracers),
        "R0": solution.frame.R0,
    }
    estimates = _estimate_results(measurement)
    uncorrected = _estimate_results(measurement.uncorrected) if measurement.uncorrected else estimates
    for key, estimate in estimates.items():
        result = ScalarResult.from_interval(estimate, UNITS[key])
        summary[key] = result and result.to_dict() | {"uncorrected": getattr(uncorrected[key], "value", None)}
    if solution.pattern:
        (summary["pattern_speed"],) = get_pattern_speed_result(solution).values()
    slab = measurement.local_mass.slab
    quantities = QUANTITIES | ({"rho_dark": slab.compute_total_density} if slab else {})
    measured = {key: (quantities[key], estimate) for key, estimate in estimates.items() if estimate}
    summary |= {
        "correlation": measurement.compute_correlation(measured),
        "held_out_log_likelihood": summarise_held_out_likelihood(solution.members),
        "direct": direct,
        "warnings": [{"code": warning.code, "message": warning.message} for warning in warnings],
        "provenance": _describe_provenance(measurement),
    }
    return codec.encode(summary)


def summarise_held_out_likelihood(members: Sequence[Member]) -> dict[str, Any] | None:
    """Return the mean and the standard deviation of the members' held-out log-likelihoods, per star.

    Members that recorded none are skipped. Return None if that leaves no member.
    """
    scored = [member for member in members if member.held_out_log_likelihood is not None]
    if not scored:
        return None
    values = np.array([member.held_out_log_likelihood for member in scored])
    scatter = values.std(ddof=1) if len(values) > 1 else None
    return {"value": values.mean(), "scatter": scatter, "star_count": scored[0].held_out_star_count}


def _estimate_results(measurement: Measurement) -> dict[str, Interval | None]:
    local_mass = measurement.local_mass
    estimates = {key: getattr(local_mass, key) for key in PRIMARY_LABELS}
    # A secondary result is measured whenever the corresponding primary result is.
    for key, primary in [("rotation_slope", local_mass.v_circ), ("K_z", local_mass.surface_density)]:
        estimates[key] = primary and measurement.estimate(QUANTITIES[key])
    return estimates


def _describe_provenance(measurement: Measurement) -> dict[str, Any]:
    run = measurement.solution.run
    settings = {group: run.config[group] for group in ("data", "model")}
    for key, value in vars(measurement.settings).items():
        if key not in ("out", "logger"):
            settings[key] = str(value) if isinstance(value, Path) else value
    settings["estimator"] = measurement.solution.estimator_name
    settings["baryons"] = measurement.settings.baryons.layers
    return {
        "run": run.name,
        "id": run.id,
        "versions": get_versions(),
        "training": run.provenance["training"],
        "input": run.provenance["input"],
        "fingerprint": run.fingerprint,
        "settings": flatten_keys(codec.encode(settings)),
    }


def build_details(
    measurement: Measurement,
    tracers: QTable,
    spiral: QTable,
    baselines: Sequence[BaselineResult],
    truth: Truth | None,
    score: AccuracyScore | None,
) -> dict[str, Any]:
    """Return `details` of summary.json, the remaining numbers that the report prints, as JSON types.

    `tracers` and `spiral` are those of tracers.ecsv and spiral.ecsv. Only a mock has `truth` and `score`.
    """
    solution = measurement.solution
    reliable = measurement.is_reliable(solution.field)
    details = _describe_mass(measurement) | {
        "relative_errors": {
            label: result.total_error / (abs(result.value) or 1)
            for label, result in get_primary_results(measurement).items()
            if result
        },
        "published": PUBLISHED_VALUES,
        "truth": truth and _describe_truth(truth, solution.frame.R0),
        "score": score,
        "map": {
            "points": len(reliable),
            "reliable": reliable.sum(),
            "azimuth": solution.grid.azimuth,
            "face_on_height": compute_face_on_height(solution),
        },
        "equilibrium": {"parts": measurement.validation.equilibrium.subtests},
        "stirring": _describe_perturbation(measurement),
        "tracers": [{key: getattr(row[key], "value", row[key]) for key in row.columns} for row in tracers],
        "spiral": {name: np.asarray(column) for name, column in spiral.items()},
        "reddening_ratio": solution.statistics.diagram and solution.statistics.diagram.reddening_ratio,
        "completeness": solution.statistics.tracers[0].selection_check.message,
        "baselines": {
            result.name: {name: ScalarResult.from_interval(*fit) for name, fit in result.parameters.items()}
            for result in baselines
        },
        "sample": _describe_sample(solution),
        "slice_centre": compute_slice_centre(solution),
        "seeds": [member.seed for member in solution.members],
    }
    return codec.encode(details)


def _describe_mass(measurement: Measurement) -> dict[str, Any]:
    local_mass = measurement.local_mass
    statistics = measurement.solution.statistics
    scale = ACCELERATION.to(1e-10 * u.m / u.s**2)
    at_sun = local_mass.v_circ and measurement.estimate(lambda p: -scale * p.a_R(p.R0, p.midplane))
    from_moments = {
        key: ScalarResult.from_interval(measurement.estimate_from_moments(quantity), UNITS[key])
        for key, quantity in QUANTITIES.items()
    }
    moment_fit = {"chi2": statistics.variations.chi2, "equations": statistics.variations.equation_count}
    return {
        "inner_surface_density": _measure_inner_surface_density(measurement),
        "solar_acceleration": ScalarResult.from_interval(at_sun, "1e-10 m / s2"),
        "midplane": ScalarResult.from_interval(compute_interval(1e3 * measurement.potential.midplanes), "pc"),
        "dark_matter_slab": local_mass.slab,
        "rho_dark_GeV_cm3": local_mass.rho_dark and local_mass.rho_dark.value / GEV_PER_CM3,
        "moments": statistics.moment_potential and from_moments | moment_fit,
    }


def _describe_perturbation(measurement: Measurement) -> dict[str, Any] | None:
    if not (perturbation := measurement.validation.perturbation):
        return None
    return {
        "corrected": perturbation.is_corrected,
        "obstacle": perturbation.skip_reason,
        "bias": perturbation.bias_at_sun,
        "strangeness": perturbation.prediction.ood_score,
    }


def compute_true_mass(truth: Truth, R0: float) -> dict[str, Array]:
    """Return a mock's true primary results at `R0` kpc, by their keys in summary.json.

    The dark matter density is taken above any thin dark disc, where it is also measured.
    """
    return {
        "v_circ": truth.v_circ(R0),
        "surface_density": truth.surface_density(R0, mass.COLUMN_HEIGHT_KPC),
        "rho_midplane": truth.density(R0, 0.0),
        "rho_dark": truth.dark_density(R0, mass.COLUMN_HEIGHT_KPC),
    }


def _describe_truth(truth: Truth, R0: float) -> dict[str, Array]:
    K_z = -truth.acceleration(R0, mass.COLUMN_HEIGHT_KPC).a_z
    return compute_true_mass(truth, R0) | {"rotation_slope": _compute_slope(truth.v_circ, R0), "K_z": K_z}


def _describe_sample(solution: FieldSolution) -> dict[str, Any]:
    description = solution.run.description
    counts = description.counts
    remaining = counts["rows"]
    steps = []
    for kind, removed_counts in [("dropped", counts["dropped"]), ("cut", counts["cuts"])]:
        for reason, removed in removed_counts.items():
            step = {"kind": kind, "reason": reason, "removed": removed, "share": removed / max(remaining, 1)}
            remaining -= removed
            steps.append(step | {"left": remaining})
    return {
        "rows": counts["rows"],
        "steps": steps,
        "with_radial_velocity": counts["with_radial_velocity"],
        "volume": {field.name: getattr(description.volume, field.name) for field in fields(Volume)},
        "frame": description.frame,
        "notes": description.notes,
    }


def compute_face_on_height(solution: FieldSolution) -> float:
    """Return the stars' median distance from the mid-plane in kpc, the height of the face-on field maps."""
    kinematics = solution.statistics.kinematics
    south, north = np.split(kinematics.star_counts.sum(0), 2)
    cumulative_count = np.cumsum(np.r_[0, north + south[::-1]])
    return float(np.interp(cumulative_count[-1] / 2, cumulative_count, kinematics.z_edges[len(north) :]))


def compute_slice_centre(solution: FieldSolution) -> dict[str, float]:
    """Return the phase-space coordinates of the local standard of rest, at the grid point nearest the Sun."""
    grid = solution.grid
    nearest = np.hypot(grid.R - solution.frame.R0, grid.z).argmin()
    position = {"R": float(grid.R[nearest]), "phi": grid.azimuth, "z": float(grid.z[nearest])}
    return position | {"v_R": 0.0, "v_phi": solution.frame.v_sun[1] - SOLAR_PECULIAR_SPEED_KM_S, "v_z": 0.0}

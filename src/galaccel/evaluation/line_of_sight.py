"""Accelerations relative to the Sun along the line of sight, and their comparison with pulsar timing.

    a_los = n · (a(source) − a(Sun)),    with n the unit vector from the Sun to the source

The difference is taken in each member and in each mode of error, so errors common to both ends cancel.
Direct measurements assume no equilibrium, so they are an independent test:

    χ² = rᵀ (C + diag σ²)⁻¹ r,    r = measured − predicted

C is the covariance of the predictions. σ combines each measurement's error with that of its distance.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import QTable
from scipy.special import chdtrc

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.sky import build_galactic_to_galactocentric_matrix, compute_unit_vectors
from galaccel.coordinates.units import ACCELERATION, MAX_UNITLESS_LENGTH_KPC, strip_units
from galaccel.coordinates.volume import convert_offset_to_cylindrical
from galaccel.errors import UserError
from galaccel.estimators.field import AccelerationField
from galaccel.evaluation.measurement import Measurement
from galaccel.io.direct_accelerations import DirectMeasurements
from galaccel.potential.distortions import MODES
from galaccel.potential.fit import compute_accelerations
from galaccel.uncertainty.warning_policy import MAX_RELIABLE_RELATIVE_ERROR
from galaccel.utils.statistics import Interval


@dataclass(frozen=True)
class LineOfSightAccelerations:
    """The predicted a_los of each source, in km²/s²/kpc."""

    members: Array  #: (member, source)
    gradient: Array  #: (mode, source)
    a_los: Interval
    inside: Array  #: whether both the source and the Sun lie in the well-sampled volume
    reliable: Array

    def to_table(self, name: str = "a_los") -> QTable:
        """Return a table with the columns `name`, its `_lo`, `_hi` and `_sys`, and `reliable`."""
        suffixes = {"": self.a_los.value, "_lo": self.a_los.lo, "_hi": self.a_los.hi, "_sys": self.a_los.sys}
        columns = {name + suffix: values * ACCELERATION for suffix, values in suffixes.items()}
        return QTable(columns | {"reliable": self.reliable})


def compute_line_of_sight_accelerations(
    measurement: Measurement, l: Array, b: Array, distance: Array
) -> LineOfSightAccelerations:
    """Predict a_los for sources at Galactic `l` and `b` (degrees) and `distance` (kpc), each (source,)."""
    frame = measurement.solution.frame
    # The axes of n point inward, along the rotation and north. The Sun is the first position.
    n = build_galactic_to_galactocentric_matrix(frame) @ compute_unit_vectors(l, b)[0]
    R, phi, z = convert_offset_to_cylindrical(np.c_[np.zeros(3), distance * n], frame)
    field = _compute_field(measurement, R, z, phi)

    def subtract_sun(a: Array) -> Array:
        """Convert (..., position, component) in R, z and optionally φ, to (..., source, axis of n)."""
        a_R, a_z, a_phi = a[..., 0], a[..., 1], a[..., 2:].sum(-1)
        a_x, a_y = a_phi * np.sin(phi) - a_R * np.cos(phi), a_phi * np.cos(phi) + a_R * np.sin(phi)
        cartesian = np.stack([a_x, a_y, a_z], axis=-1)
        return cartesian[..., 1:, :] - cartesian[..., :1, :]

    members = (subtract_sun(field.members) * n.T).sum(-1)
    gradient = (subtract_sun(measurement.errors.compute_field_gradient(field.centre, R, z)) * n.T).sum(-1)
    # A larger R0 keeps each source fixed relative to the Sun, so its a_R rotates by δφ = −sin φ δR0 / R.
    rotation = -np.sin(phi) * frame.R0 / R
    n_phi = n[0] * np.sin(phi[1:]) + n[1] * np.cos(phi[1:])
    gradient[MODES.index("radius")] = (field.centre[:, 0] * rotation)[1:] * n_phi
    a_los = measurement.errors.estimate(members, gradient)

    supported = measurement.solution.is_supported(field)
    inside = supported[1:] & supported[0]
    # a_los passes through zero, so its error is compared with the norm of the relative acceleration.
    max_error = MAX_RELIABLE_RELATIVE_ERROR * np.linalg.norm(subtract_sun(field.centre), axis=-1)
    reliable = inside & (a_los.total < max_error) & measurement.validation.is_reliable
    return LineOfSightAccelerations(members, gradient, a_los, inside, reliable)


def _compute_field(measurement: Measurement, R: Array, z: Array, phi: Array) -> AccelerationField:
    """Evaluate the fitted potential or, without axisymmetry, the solved field, which depends on azimuth."""
    if not measurement.solution.run.axisymmetric:
        return measurement.solution.evaluate_field(R, z, phi)
    return AccelerationField.from_members(R, z, phi, compute_accelerations(measurement.potential, R, z))


def to_galactic_positions(sky_coord: Any) -> list[Array]:
    """Convert a SkyCoord to flat arrays of l and b in degrees, and distance in kpc."""
    from astropy.coordinates import BaseCoordinateFrame, SkyCoord

    example = "as in SkyCoord(l=30 * u.deg, b=20 * u.deg, distance=1 * u.kpc, frame='galactic')"
    if not isinstance(sky_coord, SkyCoord | BaseCoordinateFrame) or not sky_coord.has_data:
        raise UserError(f"sky_coord must be an astropy SkyCoord, {example}, not {sky_coord!r:.60}.")
    if not sky_coord.size:
        raise UserError("sky_coord is empty.")
    sources = SkyCoord(sky_coord).galactic.spherical
    if not sources.distance.unit.is_equivalent(u.kpc):
        raise UserError(f"sky_coord needs distances, {example}.")
    l, b = strip_units(l=(sources.lon, u.deg), b=(sources.lat, u.deg))
    (distance,) = strip_units(distance=(sources.distance, u.kpc))
    if distance.max() > MAX_UNITLESS_LENGTH_KPC / 2:
        raise UserError(f"sky_coord has a distance of {distance.max():g} kpc. Check the unit.")
    return [l.ravel(), b.ravel(), distance.ravel()]


@dataclass(frozen=True)
class DirectComparison:
    """Directly measured line-of-sight accelerations, and their predictions."""

    measured: DirectMeasurements
    predicted: LineOfSightAccelerations
    sigma: Array  #: each measurement's error, including that of its distance
    chi2: float | None  #: of the sources inside the survey

    @property
    def normalised_residuals(self) -> Array:
        """Measured minus predicted, in units of their combined error."""
        predicted = self.predicted.a_los
        return (self.measured.a_los - predicted.value) / np.hypot(self.sigma, np.nan_to_num(predicted.total))

    @property
    def description(self) -> str:
        """The result in one line, for the terminal and the report."""
        if self.chi2 is None:
            return "no chi-squared: it needs two members, and a source inside the survey"
        template = "chi-squared {chi2:.1f} for {used} of {sources} sources, p = {p_value:.2g}"
        return template.format(**self.to_dict())

    def to_dict(self) -> dict[str, float | None]:
        """Return the entry `direct` of summary.json."""
        used_count = int(self.predicted.inside.sum())
        p_value = None if self.chi2 is None else float(chdtrc(used_count, self.chi2))
        return {"sources": len(self.sigma), "used": used_count, "chi2": self.chi2, "p_value": p_value}

    def to_table(self) -> QTable:
        """Return the table direct.ecsv."""
        units = {"l": u.deg, "b": u.deg, "distance": u.kpc, "distance_error": u.kpc}
        units |= {"a_los": ACCELERATION, "a_los_error": ACCELERATION}
        columns = {"name": self.measured.name}
        columns |= {name: getattr(self.measured, name) * unit for name, unit in units.items()}
        columns |= self.predicted.to_table("predicted").columns.items()
        return QTable(columns | {"pull": self.normalised_residuals, "used": self.predicted.inside})


def compare_direct(measurement: Measurement, measured: DirectMeasurements) -> DirectComparison:
    """Predict the `measured` accelerations, and compute χ² with the predictions' full covariance."""
    predict = partial(compute_line_of_sight_accelerations, measurement, measured.l, measured.b)
    predicted = predict(measured.distance)
    # Propagate the distance error to the prediction, by a secant that does not extend past the Sun.
    error = measured.distance_error
    far, near = measured.distance + error, np.maximum(measured.distance - error, 0)
    slope = (predict(far).a_los.value - predict(near).a_los.value) / np.where(error > 0, far - near, 1)
    # The term μ² d (Shklovskii 1970) was subtracted from the measurement, so that error has the same δd.
    shklovskii = np.minimum(measured.proper_motion**2 * error, measured.a_los_error)
    sigma = np.sqrt(measured.a_los_error**2 - shklovskii**2 + (shklovskii + slope * error) ** 2)

    used = predicted.inside
    if not used.any() or len(predicted.members) < 2:
        return DirectComparison(measured, predicted, sigma, None)
    members, gradient = predicted.members[:, used], predicted.gradient[:, used]
    covariance = measurement.errors.compute_covariance(members, gradient)
    residuals = (measured.a_los - predicted.a_los.value)[used]
    chi2 = residuals @ np.linalg.solve(covariance + np.diag(sigma[used] ** 2), residuals)
    return DirectComparison(measured, predicted, sigma, float(chi2))

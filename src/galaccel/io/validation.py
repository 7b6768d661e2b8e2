"""Check that a table, as read, can hold stars of a disc around the Sun.

A misread table shows in two ways. Its distances, speeds or rotation can be impossible. Or, for stars spread
over the sky, correcting a column makes the Galactocentric velocities far more compact: the Sun's reflex
motion and the velocity ellipsoid are the same in every direction only if the columns were read correctly.

An error names a cause only if that hypothesis, and no other, gives a disc that passes every check.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, StarColumns, Stars
from galaccel.coordinates.sky import KM_S_PER_AU_YEAR, Sky, compute_unit_vectors, to_galactocentric, to_sky
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.axes import MIN_STAR_COUNT_FOR_SCATTER, CartesianAxes
from galaccel.io.column_names import (
    CARTESIAN,
    COLUMN_SPECS,
    GALACTOCENTRIC,
    MAX_MEDIAN_DISTANCE_KPC,
    MAX_MEDIAN_HEIGHT_KPC,
    MAX_MEDIAN_SPEED_KM_S,
    MEASURED,
    compute_unit_factor,
)
from galaccel.io.rows import (
    ColumnMapping,
    Columns,
    count_rows,
    filter_usable_rows,
    subsample_columns,
    take_rows,
)
from galaccel.utils.statistics import compute_robust_std

ANGLES = ("ra", "dec", "l", "b")
PROPER_MOTIONS = ("pmra", "pmdec", "pml", "pmb")
LENGTHS = ("R", "x", "y", "z")
OTHER_SYSTEM = {"ra": "l", "dec": "b", "pmra": "pml", "pmdec": "pmb"}
OTHER_SYSTEM |= {galactic: equatorial for equatorial, galactic in OTHER_SYSTEM.items()}
VALIDATED_QUANTITIES = {*ANGLES, *MEASURED, *GALACTOCENTRIC, *CARTESIAN}
MIN_STAR_COUNT_FOR_MEDIAN = 10
MAX_VALIDATED_ROW_COUNT = 3000
FRAME = Frame()  # the checks are coarse, so they do not depend on the user's frame
MIN_MEDIAN_DISTANCE_KPC = 0.002  # half the median distance of the Sun's 50 nearest neighbours
MIN_ROTATION_KM_S, MAX_ROTATION_KM_S = 50.0, 400.0
DISC_MEAN_KM_S = np.array([0.0, 225.0, 0.0])  # in R, φ and z
DISC_DISPERSION_KM_S = np.array([35.0, 30.0, 20.0])
MAX_STREAMING_KM_S = 6.0  # of the median v_R and v_z of field stars
MIN_DISPERSION_KM_S = 6.0  # of their v_R and v_z
MAX_ASPECT_RATIO = 100  # of the scatters along two axes; one axis in the wrong unit gives about 1,000
# The stars of a cluster share one velocity, so only a few from each patch of the sky enter the likelihood.
PATCH_SIZE_RAD = 0.08
MAX_STARS_PER_PATCH = 3
MIN_PATCH_COUNT = 20
# The gain in log-likelihood that is significant: in total, and per star, since the model is approximate.
MIN_TOTAL_GAIN, MIN_GAIN_PER_STAR = 12.0, 0.06
STUDENT_DEGREES_OF_FREEDOM = 4

# For each quantity: the largest plausible median error, and the unit that is 1/1000 of the internal one.
# Gaia's astrometric errors are typically from 10 µas to 2 mas, and its velocity errors are under 40 km/s.
MAX_MEDIAN_ERRORS = {
    "parallax": (4.0, "uas"),
    **dict.fromkeys(PROPER_MOTIONS, (8.0, "uas/yr")),
    "radial_velocity": (40.0, "m/s"),
    "distance": (MAX_MEDIAN_DISTANCE_KPC, "pc"),
}
MIN_RELATIVE_ERROR = 2e-4  # that of Gaia's parallaxes at 10 pc

# For `detect_velocity_cut`.
MAX_TAIL_SAMPLE_SIZE = 300_000
BODY_FRACTION = 0.1  # the p of the reference width
TAIL_FRACTIONS = np.array([2e-4, 1e-3, 4e-3, 1e-2])  # a cut that removes less than the first is harmless
MIN_TAIL_STAR_COUNT = 60  # gives a width to 15%
MAX_TRUNCATED_WIDTH_RATIO = 0.17  # to the reference width
MAX_CLUMP_WIDTH_RATIO = 0.3  # to the interquartile range of all the stars
SOLAR_PECULIAR_V_KM_S = 12.24  # Schönrich, Binney & Dehnen (2010)
LSR_SPEED = "the speed about the local standard of rest"


@dataclass(frozen=True)
class ColumnErrorHypothesis:
    """One way in which columns can have been misread, and its correction."""

    quantities: tuple[str, ...]
    cause: str
    #: Returns the corrected values, and the log-Jacobian ⟨ln |∂v_corrected / ∂v|⟩.
    correct: Callable[[StarColumns], tuple[StarColumns, float]]
    overrides: str = ""  #: the `data.columns` settings that apply the correction, if any can
    needs_likelihood: bool = True  #: False if a plausible disc after the correction is evidence enough
    can_look_plausible: bool = True  #: the error can leave the distances and speeds in range


def validate_stars(values: StarColumns, columns: Columns, is_complete: bool = True) -> None:
    """Raise a UserError unless the values can be stars of a disc around the Sun.

    Parameters
    ----------
    values : dict
        An array of shape (N,) for each quantity in `VALIDATED_QUANTITIES` that was read, in internal units.
    columns : dict
        The column that each quantity was read from.
    is_complete : bool
        False for one file of several, whose small range of angles says nothing about their unit.
    """
    error = _run_checks(values, columns, is_complete)
    if not error:
        return
    if hypothesis := _find_explanation(_select_sample(values), columns):
        key = f"data.columns.{hypothesis.quantities[0]}"
        message = f"{error}. Probable cause: {hypothesis.cause}."
        if hypothesis.quantities[0] in ANGLES or not find_validation_error(values):
            message += f" If not, confirm the column's unit, as NAME:UNIT in {key}."
        if hypothesis.overrides:
            raise UserError(f"{message} If so, set {hypothesis.overrides}")
        raise UserError(f"{message} If so, correct the table, or name another column in {key}.")
    mapping = ", ".join(f"{c.name} as {name}" for name, c in columns.items() if name in VALIDATED_QUANTITIES)
    raise UserError(
        f"{error}. It was read with {mapping}. Correct the table, or give the right columns and units as "
        "NAME:UNIT in data.columns."
    )


def find_validation_error(values: StarColumns) -> str | None:
    """Return what is impossible about the distances or velocities in `values`, or None."""
    stars, sky = _convert_to_stars(values)
    if sky is not None:
        min_star_count = 1 if "distance" in values else MIN_STAR_COUNT_FOR_MEDIAN
        return _find_sky_error(stars, sky) if len(sky) >= min_star_count else None
    if not len(stars):
        return None
    has_enough_stars = len(stars) >= MIN_STAR_COUNT_FOR_MEDIAN
    for quantity in ("R", "z", "v_R", "v_phi", "v_z"):
        low, high = COLUMN_SPECS[quantity].median_range
        median = _compute_median_abs(getattr(stars, quantity))
        if median > high * (1 if has_enough_stars else 4) or (quantity == "R" and median < low):
            return f"{quantity} is typically {median:.3g} {COLUMN_SPECS[quantity].unit}"
    rotation = float(np.median(stars.v_phi))
    is_slow = np.quantile(np.abs(stars.v_phi), 0.68) < MIN_ROTATION_KM_S
    if rotation < -MIN_ROTATION_KM_S or (has_enough_stars and (is_slow or rotation > MAX_ROTATION_KM_S)):
        return f"v_phi is typically {rotation:.3g} km/s, but must include the Galaxy's rotation of about +220"
    return _find_cartesian_error(values) if "x" in values else None


def is_plausible(quantity: str, column: Array) -> bool:
    """Return whether a column, in internal units and taken alone, can hold `quantity`."""
    low, high = COLUMN_SPECS[quantity].median_range
    is_constant = COLUMN_SPECS[quantity].unit == "km/s" and compute_robust_std(column) < 1
    return low <= _compute_median_abs(column) <= high and not is_constant


def correct_error_units(values: StarColumns, columns: Columns) -> list[str]:
    """Rescale errors that have no stated unit and are off by a factor of 1,000, and return a note on each.

    Both `values` and `columns` are updated in place, so that later chunks are rescaled too.
    """
    notes = []
    sample = subsample_columns(values, MAX_VALIDATED_ROW_COUNT)
    for quantity, (max_error, small_unit) in MAX_MEDIAN_ERRORS.items():
        key = f"{quantity}_error"
        if key not in values or columns[key].has_user_unit:
            continue
        column = columns[key]
        median_error = _compute_median_abs(sample[key][sample[key] > 0])
        min_error = 0.0
        if np.isfinite(sample[quantity]).sum() >= MIN_STAR_COUNT_FOR_MEDIAN:
            scale = max(compute_robust_std(sample[quantity]), _compute_median_abs(sample[quantity]))
            max_error = min(max_error, 3 * scale)  # values scatter at least as much as their errors
            if not column.has_unit and column.scale < 1:  # it inherited a small unit from its value
                min_error = MIN_RELATIVE_ERROR * scale
        if np.isnan(median_error) or min_error <= median_error <= max_error:
            continue
        unit = COLUMN_SPECS[quantity].unit
        message = f"The errors in {column.name} would typically be {median_error:.3g} {unit}"
        if column.has_unit or median_error / 1000 > max_error:
            raise UserError(
                f"{message}, which is too large. Give their unit, as in "
                f"{_format_override(key, column)}:{small_unit}, or :{unit} to confirm it."
            )
        factor = 1000 if median_error < min_error else 0.001
        values[key] *= factor
        columns[key] = replace(column, scale=column.scale * factor)
        notes.append(
            f"{message}, so they were assumed to be in another unit, and multiplied by {factor}. "
            f"To give their unit, set data.columns.{key}={column.name}:UNIT."
        )
    return notes


def _compute_median_abs(column: Array) -> float:
    finite = column[np.isfinite(column)]
    return float(np.median(np.abs(finite))) if len(finite) else math.nan


def _convert_to_stars(values: StarColumns) -> tuple[Stars, Sky | None]:
    coordinates = {name: column for name, column in values.items() if name in VALIDATED_QUANTITIES}
    values = filter_usable_rows(coordinates, Counter())
    if "z" not in values:
        sky = Sky(**values)
        return to_galactocentric(sky, FRAME), sky
    if "x" in values:
        values = CartesianAxes.from_columns(values).to_cylindrical(values, FRAME)
    return Stars(**({"phi": np.zeros_like(values["z"])} | values)), None


def _select_sample(values: StarColumns) -> StarColumns:
    """Return the rows on which hypotheses are tested, preferring stars with a radial velocity."""
    has_velocity = np.isfinite(values.get("radial_velocity", []))
    if has_velocity.sum() >= MIN_STAR_COUNT_FOR_SCATTER:
        values = take_rows(values, has_velocity)
    return subsample_columns(values, MAX_VALIDATED_ROW_COUNT)


def _run_checks(values: StarColumns, columns: Columns, is_complete: bool) -> str | None:
    """Run every check, and return the first error or None."""
    return (
        _find_separation_error(values, columns)
        or (_find_angle_error(values, columns) if is_complete else None)
        or find_validation_error(values)
        or _find_reflex_error(_select_sample(values), columns)
    )


def _find_separation_error(values: StarColumns, columns: Columns) -> str | None:
    """Detect the separation from a cone's axis: its square is linear in direction, unlike a distance's."""
    if "distance" not in values or columns["distance"].has_unit:
        return None
    sky = _convert_to_stars(values)[1]
    if sky is None or len(sky) < MIN_STAR_COUNT_FOR_MEDIAN or not compute_robust_std(sky.parallax**-2):
        return None
    square = sky.parallax**-2
    design = np.column_stack([*compute_unit_vectors(sky.ra, sky.dec)[0], np.ones(len(sky))])
    if np.std(square - design @ np.linalg.lstsq(design, square)[0]) < 0.03 * np.std(square):
        return f"{columns['distance'].name} is the angle from the centre of a cone search, not a distance"
    return None


def _find_angle_error(values: StarColumns, columns: Columns) -> str | None:
    """Detect angles with no unit that fit in the range of hours or radians, as degrees seldom do."""
    longitude_name, latitude_name = ("ra", "dec") if "ra" in values else ("l", "b")
    if longitude_name not in values or columns[longitude_name].has_unit:
        return None
    is_finite = np.isfinite(values[longitude_name] + values[latitude_name])
    longitude, latitude = values[longitude_name][is_finite], values[latitude_name][is_finite]
    if len(longitude) < 2 * MIN_STAR_COUNT_FOR_MEDIAN or not np.ptp(longitude):
        return None
    if np.abs(longitude).max() <= 2 * math.pi and np.abs(latitude).max() <= math.pi / 2:
        return f"No {longitude_name} is above 2π and no {latitude_name} above π/2"
    # In hours, a circular field is 15 times as tall as it is wide.
    width, height = np.ptp(longitude), np.ptp(latitude)
    aspect_ratio = height / (width * math.cos(math.radians(np.median(latitude))))
    is_in_hours = (width > 20 and height > 40) or (aspect_ratio > 8 and height < 60)
    if longitude_name == "ra" and longitude.min() >= 0 and longitude.max() <= 24 and is_in_hours:
        return f"The stars span {height:.3g}° in dec, yet no ra is above 24"
    return None


def _find_sky_error(stars: Stars, sky: Sky) -> str | None:
    distance = 1 / _compute_median_abs(sky.parallax)
    v_east, v_north = KM_S_PER_AU_YEAR * np.array([sky.pmra, sky.pmdec]) / sky.parallax
    east_speed, north_speed = _compute_median_abs(v_east), _compute_median_abs(v_north)
    speed = math.hypot(east_speed, north_speed)
    has_enough_stars = len(sky) >= MIN_STAR_COUNT_FOR_SCATTER
    is_too_small = has_enough_stars and (distance < MIN_MEDIAN_DISTANCE_KPC or speed < 0.3)
    if is_too_small or distance > MAX_MEDIAN_DISTANCE_KPC or speed > MAX_MEDIAN_SPEED_KM_S:
        return f"The stars are typically {distance:.3g} kpc away and cross the sky at {speed:.3g} km/s"
    if has_enough_stars and max(east_speed, north_speed) > 150 * min(east_speed, north_speed):
        return f"The stars typically move at {east_speed:.3g} km/s in ra, and {north_speed:.3g} km/s in dec"
    if stars.has_velocity.sum() < MIN_STAR_COUNT_FOR_MEDIAN:
        return None
    radial_speed = _compute_median_abs(sky.radial_velocity)
    radial_std = compute_robust_std(sky.radial_velocity)
    north_std = compute_robust_std(v_north[stars.has_velocity])
    if radial_speed > MAX_MEDIAN_SPEED_KM_S or (north_std > 8 and radial_std < min(3, north_std / 8)):
        return f"Radial velocities are typically {radial_speed:.3g} km/s, and differ by {radial_std:.2g} km/s"
    rotation = float(np.median(stars.v_phi[stars.has_velocity]))
    if not -MIN_ROTATION_KM_S < rotation < MAX_ROTATION_KM_S and _sample_sky_patches(sky.get_columns()):
        return f"v_phi is typically {rotation:.0f} km/s, as if the Sun's motion had been subtracted already"
    return None


def _find_cartesian_error(values: StarColumns) -> str | None:
    values = filter_usable_rows(values, Counter())
    axes = CartesianAxes.from_columns(values)
    if axes.has_heliocentric_positions and axes.is_mirrored:
        return "The stars surround the origin, as they do the Sun, but stream toward negative y"
    offsets = np.array([values[axis] for axis in "xyz"])
    if not axes.has_heliocentric_positions:
        if axes.has_heliocentric_velocities and np.median(values["x"]) > 0:
            return "The velocities are relative to the Sun, which is not on the negative x axis"
        offsets = offsets - [[-FRAME.R_sun], [0], [FRAME.z0]]
    distances = np.linalg.norm(offsets, axis=0) + 1e-30
    if not axes.has_heliocentric_velocities:
        distance = np.median(distances)
        if axes.has_heliocentric_positions and distance < 10 * MIN_MEDIAN_DISTANCE_KPC:
            return f"The stars circle the Galaxy, yet lie typically {distance:.3g} kpc from the origin"
        return None
    speed = _compute_median_abs(np.hypot(values["v_x"], values["v_y"]))
    if len(distances) >= MIN_STAR_COUNT_FOR_MEDIAN and speed < 3:
        return f"The stars typically move at {speed:.3g} km/s"
    if len(distances) < MIN_STAR_COUNT_FOR_SCATTER or not _is_all_sky(offsets / distances):
        return None
    dispersion = np.array([compute_robust_std(values["v_x"]), compute_robust_std(values["v_z"])])
    if dispersion[0] <= DISC_DISPERSION_KM_S[0] / 2:  # a cluster has its own motion
        return None
    # Test the Sun's reflex in U and W against none (the local standard of rest), and against either reversed.
    drift = np.median([values["v_x"], values["v_z"]], axis=1)
    error = 1.25 * dispersion / math.sqrt(min(len(distances), 400))
    reflex = -np.array([FRAME.v_sun[0], FRAME.v_sun[2]])
    chi2 = np.sum(((drift - reflex * [[1, 1], [0, 0], [-1, 1], [1, -1]]) / error) ** 2, axis=1)
    if chi2[0] - chi2[1:].min() <= MIN_TOTAL_GAIN:
        return None
    # The stars do not show whether x is reversed as well as U, so no hypothesis corrects this.
    return (
        f"U and W are typically {drift[0]:.1f} and {drift[1]:.1f} km/s, but relative to the Sun, and not "
        f"to the local standard of rest, they are near {reflex[0]:.0f} and {reflex[1]:.0f}. If x or U points "
        "away from the Galactic centre, reverse each that does with -NAME in data.columns"
    )


def _find_reflex_error(values: StarColumns, columns: Columns) -> str | None:
    """Detect velocities that disagree about the Sun's reflex motion, in columns with no user-given unit.

    With n a star's direction and t its tangential velocity, the mean velocity u solves
    ⟨1 − n nᵀ⟩ u = ⟨t⟩. The radial velocities follow u · n with a slope of 1, unless a join mismatched them.
    """
    stratified = _sample_sky_patches(values)
    if not stratified:
        return None
    tested = [
        hypothesis
        for hypothesis in _iter_hypotheses(values, columns)
        if hypothesis.can_look_plausible and not columns[hypothesis.quantities[0]].has_user_unit
    ]
    for hypothesis, gain in _compute_gains(tested, stratified).items():
        if gain > 0 and _is_disc(hypothesis.correct(values)[0]):
            return "The stars do not show the same reflex of the Sun's motion in all parts of the sky"
    sky = _convert_to_stars(stratified)[1]
    assert sky is not None
    outward, east, north = compute_unit_vectors(sky.ra, sky.dec)
    if columns["radial_velocity"].has_user_unit or not _is_all_sky(outward):
        return None
    tangential = KM_S_PER_AU_YEAR * (sky.pmra * east + sky.pmdec * north) / sky.parallax
    limit = 5 * _compute_median_abs(np.linalg.norm(tangential, axis=0))
    projection = np.eye(3) - outward @ outward.T / len(sky)
    expected = np.linalg.solve(projection, tangential.clip(-limit, limit).mean(axis=1)) @ outward
    expected -= expected.mean()
    slope = expected @ sky.radial_velocity.clip(-limit, limit) / (expected @ expected)
    slope_error = max(compute_robust_std(sky.radial_velocity), limit / 5) / np.linalg.norm(expected)
    if slope < 0.25 and 1 - slope > 6 * slope_error:
        return "The proper motions show the reflex of the Sun's motion, and the radial velocities do not"
    return None


def _is_all_sky(directions: Array) -> bool:
    """Return whether unit vectors (3, N) cover most of the sky. In a part of it, shear mimics a drift."""
    return bool(np.linalg.norm(directions.mean(axis=1)) < 0.5)


def _sample_sky_patches(values: StarColumns) -> StarColumns | None:
    """Select a few stars with velocities from each patch of the sky. Return None if the patches are few."""
    if "radial_velocity" not in values:
        return None
    is_positive = values["parallax" if "parallax" in values else "distance"] > 0
    values = take_rows(values, np.isfinite(sum(values.values())) & is_positive)
    directions = compute_unit_vectors(*(values[name] for name in ANGLES if name in values))[0]
    patches = np.array([1e6, 1e3, 1]) @ np.floor(directions / PATCH_SIZE_RAD)
    order = np.argsort(patches, kind="stable")
    index_in_patch = np.arange(len(order)) - np.searchsorted(patches[order], patches[order])
    if np.sum(index_in_patch == 0) < MIN_PATCH_COUNT:
        return None
    return take_rows(values, order[index_in_patch < MAX_STARS_PER_PATCH])


def _compute_velocity_cost(values: StarColumns) -> float:
    """Return −ln likelihood per star, of the Student distribution that best fits the velocities.

    It is ½ ln det C + ½ (ν + 3) ⟨ln(1 + d² / ν)⟩, where d² = (v − m)ᵀ C⁻¹ (v − m), fitted by reweighting.
    """
    stars = _convert_to_stars(values)[0]
    if len(stars) < 0.9 * count_rows(values):
        return math.inf
    nu = STUDENT_DEGREES_OF_FREEDOM
    velocities = np.stack([stars.v_R, stars.v_phi, stars.v_z])
    offsets = velocities - np.median(velocities, axis=1, keepdims=True)
    covariance = np.diag(np.median(offsets**2, axis=1) * 2 + 1e-6)
    for _ in range(8):
        weights = (nu + 3) / (nu + np.sum(offsets * (np.linalg.inv(covariance) @ offsets), axis=0))
        offsets -= (offsets @ weights / weights.sum())[:, None]
        covariance = (offsets * weights) @ offsets.T / weights.sum() + 1e-6 * np.eye(3)
    squares = np.sum(offsets * (np.linalg.inv(covariance) @ offsets), axis=0)
    return float(np.linalg.slogdet(covariance)[1] + (nu + 3) * np.log1p(squares / nu).mean()) / 2


def _compute_gains(
    hypotheses: list[ColumnErrorHypothesis], stratified: StarColumns
) -> dict[ColumnErrorHypothesis, float]:
    """Return each correction's gain in total log-likelihood, less the gain that would be significant."""
    star_count = count_rows(stratified)
    threshold = _compute_velocity_cost(stratified) - max(MIN_GAIN_PER_STAR, MIN_TOTAL_GAIN / star_count)
    gains = {}
    for hypothesis in hypotheses:
        corrected, log_jacobian = hypothesis.correct(stratified)
        gains[hypothesis] = star_count * (threshold - _compute_velocity_cost(corrected) + log_jacobian)
    return gains


def _is_disc(values: StarColumns) -> bool:
    """Return whether the stars resemble the disc near the Sun, which is stricter than being possible."""
    stars, sky = _convert_to_stars(values)
    if not len(stars) or find_validation_error(values) or not 3 < _compute_median_abs(stars.R) < 16:
        return False
    velocities = np.array([stars.v_R, stars.v_phi, stars.v_z])[:, stars.has_velocity]
    mean = np.median(velocities, axis=1) if velocities.size else DISC_MEAN_KM_S
    if (np.abs(mean - DISC_MEAN_KM_S) > 3.5 * DISC_DISPERSION_KM_S).any():
        return False
    if sky is not None:
        return 5 < KM_S_PER_AU_YEAR * _compute_median_abs(np.hypot(sky.pmra, sky.pmdec) / sky.parallax) < 300
    max_height = min(MAX_MEDIAN_HEIGHT_KPC / 3, 4 * compute_robust_std(stars.z))
    return len(stars) < MIN_STAR_COUNT_FOR_MEDIAN or _compute_median_abs(stars.z) < max_height


def _is_field_population(values: StarColumns) -> bool:
    """Return whether the stars resemble the disc's field stars in every column, as a correction's must."""
    stars, sky = _convert_to_stars(values)
    if not _is_disc(values) or (np.abs(values.get("ra", np.zeros(1))) > 360).any():
        return False
    if sky is not None and 1 / np.median(sky.parallax) < 5 * MIN_MEDIAN_DISTANCE_KPC:
        return False
    for group in (LENGTHS, PROPER_MOTIONS):
        scatters = [compute_robust_std(values[name]) for name in group if name in values]
        if scatters and max(scatters) > MAX_ASPECT_RATIO * min(scatters):
            return False
    stars = stars.take(stars.has_velocity)
    if len(stars) < MIN_STAR_COUNT_FOR_MEDIAN:
        return True
    dispersion = np.array([compute_robust_std(v) for v in (stars.v_R, stars.v_z)])
    max_drift = MAX_STREAMING_KM_S + 2.5 * dispersion / math.sqrt(len(stars))
    drift = np.abs(np.median([stars.v_R, stars.v_z], axis=1))
    has_real_velocities = sky is None or is_plausible("radial_velocity", sky.radial_velocity)
    return has_real_velocities and bool(np.all((drift < max_drift) & (dispersion > MIN_DISPERSION_KM_S)))


@np.errstate(all="ignore")  # a wrong hypothesis can give infinite values
def _find_explanation(values: StarColumns, columns: Columns) -> ColumnErrorHypothesis | None:
    """Find the hypothesis whose correction alone passes every check. Return None if none or several do."""
    has_angle_error = _find_angle_error(values, columns)
    hypotheses = []
    for hypothesis in _iter_hypotheses(values, columns):
        if has_angle_error and (hypothesis.needs_likelihood or hypothesis.quantities[0] not in ANGLES):
            continue
        corrected = hypothesis.correct(values)[0]
        mappings = {name: replace(columns.get(name, ColumnMapping(name, 1)), scale=1) for name in corrected}
        if _is_field_population(corrected) and not _run_checks(corrected, mappings, is_complete=True):
            hypotheses.append(hypothesis)
    stratified = _sample_sky_patches(values)
    gains = _compute_gains(hypotheses, stratified) if stratified else dict.fromkeys(hypotheses, 0.0)
    best_gain = max(gains.values(), default=0)
    hypotheses = [h for h in hypotheses if gains[h] > 0 or not h.needs_likelihood]
    hypotheses = [h for h in hypotheses if gains[h] >= best_gain - MIN_TOTAL_GAIN]
    return hypotheses[0] if len(hypotheses) == 1 else None


def _iter_hypotheses(values: StarColumns, columns: Columns) -> Iterator[ColumnErrorHypothesis]:
    """Yield each known error that applies to the quantities in `values`."""

    def select(*names: str) -> tuple[str, ...]:
        return tuple(name for name in names if name in values and name in columns)

    def describe(names: tuple[str, ...]) -> str:
        return ", ".join(columns[name].name for name in names) + (" is" if len(names) == 1 else " are")

    angles = select(*ANGLES)
    motions = select(*PROPER_MOTIONS)
    lengths = select(*LENGTHS)
    speeds = select("v_R", "v_phi", "v_x", "v_y", "v_z")
    unit_choices = [
        dict.fromkeys(group, unit)
        for groups, units in (
            ([select("ra")], ["hourangle"]),
            ([angles], ["rad"]),
            ([select("parallax")], ["mas", "arcsec", "uas"]),
            ([select("distance"), lengths, lengths[:-1], lengths[-1:]], ["kpc", "pc"]),
            ([lengths], ["Mpc"]),
            ([motions, motions[:1], motions[1:]], ["mas/yr", "arcsec/yr", "uas/yr"]),
            ([select("radial_velocity"), speeds], ["km/s", "m/s"]),
            ([speeds], ["cm/s", "kpc/Myr"]),
        )
        for group in groups
        for unit in units
    ]
    unit_choices.append(dict.fromkeys(lengths, "8kpc") | dict.fromkeys(speeds, "220km/s"))  # galpy's
    for unit in ("arcsec", "uas") if "parallax" in values else ():  # these cancel in the velocities
        unit_choices.append({"parallax": unit} | dict.fromkeys(motions, f"{unit}/yr"))
    for choice in unit_choices:
        factors = {
            name: compute_unit_factor(unit, COLUMN_SPECS[name].unit or "", name, "")
            / abs(columns[name].scale)
            for name, unit in choice.items()
        }
        if not np.allclose(list(factors.values()), 1):
            yield ColumnErrorHypothesis(
                tuple(choice),
                f"{describe(tuple(choice))} in {' and '.join(dict.fromkeys(choice.values()))}",
                partial(_rescale, factors),
                " ".join(f"{_format_override(name, columns[name])}:{unit}" for name, unit in choice.items()),
                needs_likelihood=False,
                can_look_plausible=bool(choice.keys() & angles) or choice.keys() > {"parallax"},
            )
    for names in filter(None, (select("v_phi", "radial_velocity"), motions[:1], motions[1:], motions)):
        overrides = " ".join(_format_override(name, columns[name], sign=-1) for name in names)
        negate = partial(_rescale, dict.fromkeys(names, -1))
        cause = f"{describe(names)} of the opposite sign"
        yield ColumnErrorHypothesis(names, cause, negate, overrides, needs_likelihood=not lengths)
    if not motions:
        return
    latitude = "dec" if "pmra" in motions else "b"
    if latitude in values:
        yield ColumnErrorHypothesis(
            motions[:1],
            f"{columns[motions[0]].name} lacks the factor cos({latitude})",
            lambda sample: _rescale({motions[0]: np.cos(np.radians(sample[latitude]))}, sample),
        )
    renamings = [dict(zip(motions, motions[::-1], strict=True))]
    renamings += [{key: OTHER_SYSTEM[key] for key in keys} for keys in (angles, motions, angles + motions)]
    for renaming in renamings:
        overrides = " ".join(_format_override(new, columns[old]) for old, new in renaming.items())
        cause = f"{describe(tuple(renaming))} really {', '.join(renaming.values())}"
        yield ColumnErrorHypothesis(tuple(renaming), cause, partial(_rename, renaming), overrides)
    if {"ra", "pmra", "radial_velocity"} <= values.keys():
        for names in (("radial_velocity",), motions, ("radial_velocity", *motions)):
            cause = f"{describe(names)} corrected for the Sun's motion"
            yield ColumnErrorHypothesis(names, cause, partial(_add_reflex, names))


def _format_override(quantity: str, column: ColumnMapping, sign: int = 1) -> str:
    return f"data.columns.{quantity}={'-' if sign * column.scale < 0 else ''}{column.name}"


def _rescale(factors: Mapping[str, float | Array], values: StarColumns) -> tuple[StarColumns, float]:
    powers = {"parallax": -2, "distance": 2} | dict.fromkeys(ANGLES, 0)
    log_jacobian = sum(powers.get(name, 1) * np.log(np.abs(f)).mean() for name, f in factors.items())
    return values | {name: values[name] * factor for name, factor in factors.items()}, float(log_jacobian)


def _rename(renaming: Mapping[str, str], values: StarColumns) -> tuple[StarColumns, float]:
    return {renaming.get(name, name): column for name, column in values.items()}, 0.0


@np.errstate(all="ignore")
def _add_reflex(quantities: tuple[str, ...], values: StarColumns) -> tuple[StarColumns, float]:
    """Add the apparent motion of stars that are at rest in the Galaxy."""
    parallax = values["parallax"] if "parallax" in values else 1 / values["distance"]
    zero = np.zeros_like(parallax)
    stars = to_galactocentric(Sky(values["ra"], values["dec"], parallax, zero, zero, zero), FRAME)
    reflex = to_sky(Stars(stars.R, stars.phi, stars.z, zero, zero, zero), FRAME)
    return values | {name: values[name] + getattr(reflex, name) for name in quantities}, 0.0


def detect_velocity_cut(stars: Stars, frame: Frame) -> list[AnalysisWarning]:
    """Return a warning that names the sharpest truncation in velocity, or an empty list if there is none.

    With x(p) the velocity beyond which a fraction p of the stars lie, the tail's width is x(p / 4) − x(p).
    Far out, a Gaussian has half of its width at p = 0.1, and real stars have more. A truncated tail has none.
    """
    stars = stars.take(slice(None, None, 1 + len(stars) // MAX_TAIL_SAMPLE_SIZE))
    stars = stars.take(stars.has_velocity)
    if len(stars) * TAIL_FRACTIONS[-1] < MIN_TAIL_STAR_COUNT:
        return []
    fractions = np.r_[BODY_FRACTION, np.maximum(TAIL_FRACTIONS, MIN_TAIL_STAR_COUNT / len(stars))]
    truncations = []
    for name, velocity in _compute_velocities(stars, frame).items():
        for sign in (1,) if name == LSR_SPEED else (1, -1):
            inner, outer = np.quantile(sign * velocity, [1 - fractions, 1 - fractions / 4])
            body_width, *tail_widths = outer - inner
            index = 1 + np.argmin(tail_widths)
            is_at_edge = (sign * velocity >= inner[index]) & (sign * velocity <= outer[index])
            if min(tail_widths) < MAX_TRUNCATED_WIDTH_RATIO * body_width and not _is_clump(stars, is_at_edge):
                truncations.append((min(tail_widths) / body_width, name, sign * outer[index]))
    if not truncations:
        return []
    _, name, edge = min(truncations)
    message = f"The stars seem to have been cut in {name}, at about {edge:.0f} km/s. That biases the gravity."
    return [AnalysisWarning("velocity_cut", message, "To get the main results, use the uncut catalogue.")]


def _is_clump(stars: Stars, mask: Array) -> bool:
    """Detect a fast cluster or stream, which also ends a tail abruptly, but is narrow in every component."""
    velocities = np.array([stars.v_R, stars.v_phi, stars.v_z])
    widths = [np.ptp(np.quantile(v, [0.25, 0.75], axis=1), axis=0) for v in (velocities[:, mask], velocities)]
    return bool((widths[0] < MAX_CLUMP_WIDTH_RATIO * widths[1]).all())


def _compute_velocities(stars: Stars, frame: Frame) -> dict[str, Array]:
    """Compute each velocity on which a catalogue is likely to be cut."""
    cos, sin = np.cos(stars.phi), np.sin(stars.phi)
    U = stars.v_phi * sin - stars.v_R * cos - frame.v_sun[0]
    V = stars.v_phi * cos + stars.v_R * sin - frame.v_sun[1]
    offset = np.array(frame.compute_offset_from_sun(stars.R, stars.phi, stars.z))
    radial = (offset * [U, V, stars.v_z - frame.v_sun[2]]).sum(0) / (np.linalg.norm(offset, axis=0) + 1e-9)
    lag = stars.v_phi - (frame.v_sun[1] - SOLAR_PECULIAR_V_KM_S)
    components = {"v_R": stars.v_R, "v_phi": stars.v_phi, "v_z": stars.v_z, "U": U, "V": V}
    speed = np.sqrt(stars.v_R**2 + lag**2 + stars.v_z**2)
    return components | {"the radial velocity": radial, LSR_SPEED: speed}

"""Observe a mock galaxy: select and measure its stars, and return them as a table, a catalogue or a file."""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table
from scipy.special import expit, ndtr

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.coordinates.sky import Sky, to_galactocentric, to_sky
from galaccel.coordinates.volume import Volume
from galaccel.errors import UserError
from galaccel.io.catalogue import Catalogue, read_catalogue
from galaccel.io.column_names import COLUMN_SPECS
from galaccel.io.formats.raw import SURVEY_KEY
from galaccel.io.rows import take_rows
from galaccel.io.settings import SampleSettings, SelectionMode
from galaccel.mock.real_sky import SkySurvey
from galaccel.mock.sampling import ParentPopulation
from galaccel.mock.settings import MAX_HEIGHT_KPC, MAX_STAR_COUNT, MockSettings
from galaccel.selection.photometry import compute_distance_modulus
from galaccel.selection.tracers import SelectionStrategy, choose_selection_strategy
from galaccel.utils.files import write_atomically

INITIAL_STAR_COUNT = 10_000  # enough to estimate the detected fraction
MIN_DETECTED_FRACTION = 0.005
IDENTIFIERS_PER_SEED = 10**9  # keeps `source_id` unique when the files of two draws are read together
LOGISTIC_WIDTH = 0.25  # as a fraction of data.fading.scale
ABSOLUTE_MAGNITUDE_MEAN, ABSOLUTE_MAGNITUDE_STD = 4.5, 1.5  # in G, for data.fading.law=magnitude
# The completeness without dust, as a function of distance / data.fading.scale.
COMPLETENESS_LAWS: dict[str | None, Any] = {
    None: np.ones_like,
    "exponential": lambda x: np.exp(-x),
    "gaussian": lambda x: np.exp(-(x**2) / 2),
    "logistic": lambda x: expit((1 - x) / LOGISTIC_WIDTH),
    "magnitude": lambda x: ndtr(-5 * np.log10(x) / ABSOLUTE_MAGNITUDE_STD),
}
# The errors of the brightest stars, as fractions of those at the magnitude limit. With 6.4 km/s at the limit,
# the radial velocity error is 1.3 km/s two magnitudes brighter, as in Gaia DR3 (Katz et al. 2023).
ASTROMETRIC_FLOOR, VELOCITY_FLOOR = 0.5, 0.03
ERROR_SLOPE_DEX_PER_MAG = 0.35
# The arguments of astropy's `Table.write`, by file extension.
OUTPUT_FORMATS: dict[str, dict[str, Any]] = {
    ".fits": {"format": "fits"},
    ".fits.gz": {"format": "fits"},
    ".ecsv": {"format": "ascii.ecsv"},
    ".parquet": {"format": "parquet"},
    ".h5": {"format": "hdf5", "path": "stars", "serialize_meta": True},
    ".hdf5": {"format": "hdf5", "path": "stars", "serialize_meta": True},
    ".csv": {"format": "ascii.csv"},
    ".vot": {"format": "votable", "tabledata_format": "binary2"},
    ".xml": {"format": "votable", "tabledata_format": "binary2"},
}


def prepare_mock(
    settings: MockSettings, sample_settings: SampleSettings, cache: Path, axisymmetric: bool = True
) -> tuple[Catalogue, SelectionStrategy, Volume]:
    """Return the mock's catalogue, its selection strategy and its volume, ready to be split into tracers."""
    if sample_settings.selection is SelectionMode.COLUMN and not settings.has_completeness:
        raise UserError(
            "data.selection=column needs a completeness, which a mock has only with data.fading.law or "
            "data.dust.fraction. Without them it is complete."
        )
    catalogue, volume = generate_mock_catalogue(settings, cache)
    is_incomplete = bool(settings.has_completeness or settings.sky)
    strategy = choose_selection_strategy(catalogue, sample_settings, axisymmetric, is_incomplete)
    return catalogue, strategy, volume


def generate_mock_catalogue(settings: MockSettings, cache: Path) -> tuple[Catalogue, Volume]:
    """Generate the mock as a catalogue, with the volume that holds `n_stars` of its stars.

    The other stars lie in the padding, from which resampled parallaxes scatter stars into the volume.
    """
    table, volume = _run_survey(settings, cache, on_sky=settings.sky is not None, keep_padding=True)
    return read_catalogue(table, frame=settings.frame), volume


def generate_mock_table(settings: MockSettings, cache: Path, on_sky: bool = True) -> Table:
    """Generate `n_stars` rows, with the frame and the volume in `meta`.

    The columns are Gaia's if `on_sky` or if the measurements are imperfect, and otherwise Galactocentric.
    """
    table, volume = _run_survey(settings, cache, on_sky, keep_padding=False)
    table.meta[SURVEY_KEY] = json.dumps({"frame": asdict(settings.frame), "volume": asdict(volume)})
    return table


def write_mock(settings: MockSettings, path: Path, cache: Path, on_sky: bool = True) -> str:
    """Write `generate_mock_table` to `path`, in its extension's format, and return a status message."""
    if not on_sky and (settings.errors or settings.missing_rv):
        raise UserError("data.errors and data.missing_rv can be written only with coordinates=sky.")
    if path.is_dir():
        raise UserError(f"out={path} is a directory. Name a file, such as {path / 'mock.fits'}.")
    extension = next((suffix for suffix in OUTPUT_FORMATS if path.name.lower().endswith(suffix)), None)
    if extension is None:
        raise UserError(f"out={path} has no supported extension. Use one of {', '.join(OUTPUT_FORMATS)}.")
    options = OUTPUT_FORMATS[extension]
    path.parent.mkdir(parents=True, exist_ok=True)  # an unwritable directory fails before the draw
    message = f"Wrote {settings.n_stars:,} stars to {path}"
    if options["format"] in ("ascii.csv", "votable"):
        settings = replace(settings, observer=Frame())
        message += (
            "\nThis format records no frame or volume, so the stars are observed from the default Sun "
            f"(R0 = {settings.frame.R0} kpc), and their volume will be inferred. FITS and ECSV record both."
        )
    table = generate_mock_table(settings, cache, on_sky)
    if options["format"] in ("hdf5", "parquet"):
        table = table.filled()  # with NaN: astropy would otherwise add a column for each mask
    with write_atomically(path) as temporary_path:
        table.write(temporary_path, **options)
    return message


def _run_survey(
    settings: MockSettings, cache: Path, on_sky: bool, keep_padding: bool
) -> tuple[Table, Volume]:
    """Observe true stars until `n_stars` are measured inside the volume, and return the table and volume."""
    on_sky = on_sky or bool(settings.errors) or settings.missing_rv > 0
    source = SkySurvey(settings, settings.sky, cache) if settings.sky else ParentPopulation(settings, cache)
    requested = settings.n_stars
    count = INITIAL_STAR_COUNT if settings.has_completeness or settings.errors or settings.sky else requested
    while True:
        columns, z, inside = _observe_stars(source, count, on_sky)
        if (detected := int(inside.sum())) >= requested:
            break
        if detected < MIN_DETECTED_FRACTION * count or requested * count > 2 * MAX_STAR_COUNT * detected:
            hint = "Raise data.fading.scale, or lower data.dust.fraction"
            if settings.sky:
                hint = "Lower data.sky.dust"
            raise UserError(
                f"The survey detects {detected / count:.2%} of the stars, too few to reach "
                f"data.n_stars={requested}. {hint}, data.max_distance or data.n_stars."
            )
        count = math.ceil(count * requested / detected * (1 + 3 / math.sqrt(detected)))

    inside_rows = np.flatnonzero(inside)[:requested]
    volume = settings.volume
    if volume.z_max >= MAX_HEIGHT_KPC:  # with no limit in z, the volume ends just above the highest star
        height = min(math.floor(np.abs(z[inside_rows]).max() * 10 + 1) / 10, MAX_HEIGHT_KPC)
        volume = replace(volume, z_min=-height, z_max=height)
    rows = slice(inside_rows[-1] + 1) if keep_padding else inside_rows
    source_id = settings.seed * IDENTIFIERS_PER_SEED + np.arange(1, len(inside) + 1)[rows]
    table = Table({"source_id": source_id} | take_rows(columns, rows), copy=False)
    for name in columns:
        if (is_missing := np.isnan(table[name].value)).any():
            table[name] = MaskedColumn(table[name], mask=is_missing, fill_value=np.nan)
        is_magnitude = name in ("phot_g_mean_mag", "bp_rp", "ag_gspphot")
        table[name].unit = "mag" if is_magnitude else COLUMN_SPECS[name].unit
    return table, volume


def _observe_stars(
    source: SkySurvey | ParentPopulation, count: int, on_sky: bool
) -> tuple[dict[str, Array], Array, Array]:
    """Observe the first `count` true stars.

    Returns the columns of those detected, their measured z, and the mask of those measured inside the volume.
    """
    settings = source.settings
    error_arguments: tuple[Any, ...] = ()
    if isinstance(source, SkySurvey):
        detected = source.draw_detected_stars(count)
        stars, extras = detected.stars, detected.photometry
        error_arguments = (detected.limit_offset, detected.has_velocity, extras.get("ruwe", 1.0))
    else:
        stars, extras = detect_stars(source.draw_stars(count), settings)
    columns = vars(stars)
    if on_sky:
        sky = simulate_measurements(stars, settings, *error_arguments)
        stars, columns = to_galactocentric(sky, settings.frame), sky.get_columns()
    inside = settings.volume.contains(stars.R, stars.phi, stars.z, settings.frame)
    return columns | extras, stars.z, inside & (columns["parallax"] > 0) if on_sky else inside


def detect_stars(stars: Stars, settings: MockSettings) -> tuple[Stars, dict[str, Array]]:
    """Apply `data.fading` and `data.dust`, and return the detected stars and their extra columns.

    A star's random numbers depend only on its row, so a longer list begins with the same detections.
    """
    if not settings.has_completeness:
        return stars, {}
    law, scale = settings.fading.law, settings.fading.scale
    uniform = np.random.default_rng([settings.seed, 2, 0]).random(len(stars))
    distance = settings.frame.compute_distance(stars.R, stars.phi, stars.z)
    transmitted = 1 - settings.dust.fraction * _is_behind_cloud(stars, settings, distance)
    columns = {"completeness": COMPLETENESS_LAWS[law](distance / scale) * transmitted}
    detected = uniform < columns["completeness"]
    if law == "magnitude":
        rng = np.random.default_rng([settings.seed, 2, 1])
        absolute = rng.normal(ABSOLUTE_MAGNITUDE_MEAN, ABSOLUTE_MAGNITUDE_STD, len(stars))
        columns["phot_g_mean_mag"] = absolute + compute_distance_modulus(distance)
        limit = ABSOLUTE_MAGNITUDE_MEAN + compute_distance_modulus(np.array(scale))
        detected = (columns["phot_g_mean_mag"] < limit) & (uniform < transmitted)
    return stars.take(detected), take_rows(columns, detected)


def _is_behind_cloud(stars: Stars, settings: MockSettings, distance: Array) -> Array:
    frame, dust = settings.frame, settings.dust
    inward, along, _ = frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
    to_centre = (inward * frame.R_sun - (stars.z - frame.z0) * frame.z0) / frame.R0
    north = frame.compute_height(stars.R, stars.phi, stars.z)
    l, b, radius = np.radians([dust.l, dust.b, dust.radius])
    toward_cloud = np.cos(b) * (np.cos(l) * to_centre + np.sin(l) * along) + np.sin(b) * north
    return (distance > dust.distance) & (toward_cloud > distance * np.cos(radius))


def simulate_measurements(
    stars: Stars,
    settings: MockSettings,
    limit_offset: Array | None = None,
    has_velocity: Array | bool = True,
    ruwe: Array | float = 1.0,
) -> Sky:
    """Measure the stars with independent Gaussian errors. As in Gaia, a parallax may be negative.

    Parameters
    ----------
    stars : Stars
        The N true stars.
    settings : MockSettings
        Gives the frame, the seed, `errors` and `missing_rv`.
    limit_offset : ndarray, shape (N,), optional
        Magnitude minus the survey's limit. At 0, or without it, the errors equal `settings.errors`.
    has_velocity : ndarray, shape (N,), or bool
        False removes the radial velocity.
    ruwe : ndarray, shape (N,), or float
        Multiplies the astrometric errors.
    """
    rng = np.random.default_rng([settings.seed, 3])
    sky = to_sky(stars, settings.frame)
    nan_if_missing = np.where((rng.random(len(stars)) >= settings.missing_rv) & has_velocity, 0.0, np.nan)
    sky = replace(sky, radial_velocity=sky.radial_velocity + nan_if_missing)
    if not (errors := settings.errors):
        return sky

    def compute_error_scale(floor: float) -> Array:
        if limit_offset is None:
            return np.ones(len(stars))
        return np.sqrt(floor**2 + (1 - floor**2) * 100 ** (ERROR_SLOPE_DEX_PER_MAG * limit_offset))

    astrometric_scale = compute_error_scale(ASTROMETRIC_FLOOR) * ruwe
    sigmas = {
        "parallax": np.hypot(errors.parallax * astrometric_scale, errors.parallax_fraction * sky.parallax),
        "pmra": errors.proper_motion * astrometric_scale,
        "pmdec": errors.proper_motion * astrometric_scale,
        "radial_velocity": errors.radial_velocity * compute_error_scale(VELOCITY_FLOOR) + nan_if_missing,
    }
    if errors.applied:
        for name, sigma in sigmas.items():
            sky = replace(sky, **{name: getattr(sky, name) + sigma * rng.normal(size=len(stars))})
    return replace(sky, **{f"{name}_error": sigma for name, sigma in sigmas.items()})

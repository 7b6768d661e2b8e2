"""Read a catalogue into Galactocentric stars."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from galaccel.coordinates.phase_space import Array, Frame, StarColumns, Stars
from galaccel.coordinates.sky import TRANSFORM_CHUNK_SIZE, Sky, SkyStars
from galaccel.coordinates.volume import Volume
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.axes import MAX_AXES_SAMPLE_SIZE, CartesianAxes, is_around_galactic_centre, normalise_azimuth
from galaccel.io.column_names import CARTESIAN, EXTRAS, GALACTOCENTRIC, PHOTOMETRY
from galaccel.io.columns import validate_column_overrides
from galaccel.io.cuts import CatalogueCuts
from galaccel.io.rows import count_rows, subsample_columns, take_rows
from galaccel.io.settings import CatalogueSettings, TracerMode, override_frame, validate_number
from galaccel.io.sources import CatalogueReader
from galaccel.io.validation import detect_velocity_cut
from galaccel.io.values import NO_LABEL
from galaccel.io.zero_point import AUTO, LINDEGREN, MAX_ZERO_POINT_MAS
from galaccel.utils.statistics import iter_slices

if TYPE_CHECKING:
    from astropy.table import QTable

# A larger catalogue is held in single precision, which resolves 0.001 pc, and without the stars far beyond
# data.max_distance. The higher threshold applies to `read_catalogue` and to data.tracers=none.
LARGE_STAR_COUNT, VERY_LARGE_STAR_COUNT = 3_000_000, 50_000_000
RANGE_QUANTILES = (0.005, 0.995)  # reported as a quantity's range


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue:
    """The usable stars of a catalogue.

    `R`, `phi`, `z`, `v_R`, `v_phi` and `v_z` are unitless arrays in kpc, radians and km/s, as attributes or
    `catalogue["R"]`. A star with no radial velocity has NaN in all three velocities.
    """

    stars: Stars
    frame: Frame
    row_count: int
    dropped: dict[str, int]  # the count of unusable rows, by reason
    columns: dict[str, str]  # the column that was read for each quantity
    sky: Sky | None  # None for a Galactocentric table
    extras: dict[str, Array]  # those of `column_names.EXTRAS` that are present
    stated_volume: Volume | None  # the survey volume in the file's metadata
    notes: tuple[str, ...]  # the assumptions made while reading
    bands: str | None = None  # of the magnitude and colour: "gaia", "johnson", or None if unknown or mixed
    labels: tuple[str, ...] = ()  # the names that the codes in extras["label"] stand for
    cuts: dict[str, int] = field(default_factory=dict)  # the count of stars cut while reading, by key
    warnings: tuple[AnalysisWarning, ...] = ()
    is_snapshot: bool = False  # of a simulation, whose coordinates do not depend on the solar frame

    def __len__(self) -> int:
        return len(self.stars)

    def __getitem__(self, name: str) -> Array:
        return getattr(self.stars, name) if name in GALACTOCENTRIC else self.extras[name]

    def __getattr__(self, name: str) -> Array:
        if name not in GALACTOCENTRIC:
            raise AttributeError(f"A Catalogue has no attribute {name!r}")
        return self[name]

    def __repr__(self) -> str:
        return (
            f"<Catalogue of {len(self):,} stars, {self.stars.has_velocity.sum():,} with a radial velocity, "
            f"from {self.row_count:,} rows: {' '.join(GALACTOCENTRIC)}>"
        )

    @property
    def has_azimuth(self) -> bool:
        """False for a table with no phi, whose stars all have phi = 0."""
        return self.sky is not None or "phi" in self.columns or "x" in self.columns

    def take(self, indices: Array | slice) -> Catalogue:
        """Select stars by a mask, indices or a slice. `row_count` and `dropped` are left unchanged."""
        sky = None if self.sky is None else self.sky.take(indices)
        return replace(self, stars=self.stars.take(indices), sky=sky, extras=take_rows(self.extras, indices))

    def to_table(self) -> "QTable":  # noqa: UP037 (quoted, so that inspect.signature works)
        """Return the stars as a table.

        Returns
        -------
        astropy.table.QTable
            The Galactocentric columns with their units, and extras such as `source_id`.

        Examples
        --------
        >>> galaccel.read_catalogue("gaia.fits").to_table()["v_z"].unit
        Unit("km / s")
        """
        from astropy.table import QTable

        names = [name for name in GALACTOCENTRIC if name != "phi" or self.has_azimuth]
        units = {name: GALACTOCENTRIC[name].unit for name in names}
        return QTable({name: self[name] for name in [*names, *self.extras]}, units=units)

    def describe(self) -> dict[str, Any]:
        """Return the summary that `galaccel-inspect --json` prints. A large catalogue is subsampled."""
        stars = self.stars.take(slice(None, None, 1 + len(self) // LARGE_STAR_COUNT))
        values = {name: getattr(stars, name) for name in GALACTOCENTRIC if name != "phi"}
        median = sky_coverage = None
        if stars.has_velocity.any():
            median = {name: float(np.median(column[stars.has_velocity])) for name, column in values.items()}
        if self.has_azimuth and len(stars):
            values["distance"] = self.frame.compute_distance(stars.R, stars.phi, stars.z)
            sky_coverage = _compute_sky_coverage(stars, self.frame)
        values = {name: column for name, column in values.items() if np.isfinite(column).any()}
        return {
            "rows": self.row_count,
            "stars": len(self),
            "with_radial_velocity": int(self.stars.has_velocity.sum()),
            "dropped": self.dropped,
            "columns": self.columns,
            "median": median,
            "range": {name: np.nanquantile(x, RANGE_QUANTILES).tolist() for name, x in values.items()},
            "sky_coverage": sky_coverage,
            "notes": list(self.notes),
            "warnings": [
                {"code": w.code, "finding": w.summary, "remedy": w.hint, "details": w.details}
                for w in self.warnings
            ],
        }


def _compute_sky_coverage(stars: Stars, frame: Frame) -> float:
    """Return the occupied fraction of equal cells in l and sin b: at most 288, with about ten stars each."""
    position = (stars.R, stars.phi, stars.z)
    x, y, _ = frame.compute_offset_from_sun(*position)
    sin_b = frame.compute_height(*position) / np.maximum(frame.compute_distance(*position), 1e-9)
    bin_count = int(np.clip(np.sqrt(len(stars) / 20), 2, 12))
    counts = np.histogram2d(np.arctan2(y, x), sin_b, (2 * bin_count, bin_count), [(-np.pi, np.pi), (-1, 1)])
    return float(np.mean(counts[0] > 0))


def read_catalogue(
    source: Any,
    *,
    frame: Frame | Mapping[str, Any] | None = None,
    columns: Mapping[str, str | None] | None = None,
    parallax_zero_point: Any = 0.0,
) -> Catalogue:
    """Read a catalogue of stars into Galactocentric coordinates, with no cuts.

    Parameters
    ----------
    source : path, table, SkyCoord, or a list of them
        A file, directory or glob; an astropy Table, a pandas DataFrame, or any table that exports Arrow; a
        record array, a dict of columns or a list of dicts.
    frame : dict, optional
        Any of `R0` and `z0` in kpc, and `v_sun` in km/s. The rest is as the file records, or else astropy's
        default.
    columns : dict, optional
        For a quantity, the column that holds it: `NAME`, `NAME:UNIT` or `-NAME`.
    parallax_zero_point : float, Quantity or str, optional
        Subtracted from each parallax: a number in mas, the name of a column, `"lindegren"` for each
        star's own by the formula for Gaia DR3, or `"auto"` for each star's own where the table allows it.

    Returns
    -------
    Catalogue
        With `R`, `phi`, `z`, `v_R`, `v_phi` and `v_z` in kpc, radians and km/s. Its `notes` say what had to
        be assumed.

    Raises
    ------
    UserError
        If the table cannot be read, is ambiguous, or cannot be stars of a disc around the Sun.

    Examples
    --------
    >>> len(read_catalogue({"R": [8.1], "z": [0.2], "v_R": [9.0], "v_phi": [231.0], "v_z": [-4.0]}))
    1
    """
    reader = _create_reader(validate_column_overrides(columns), parallax_zero_point)
    return _build_catalogue(reader, source, asdict(frame) if isinstance(frame, Frame) else frame)


def load_catalogue(settings: CatalogueSettings, table: Any = None) -> Catalogue:
    """Read the files of `settings.path`, or else the in-memory `table`, applying the cuts to each chunk."""
    overrides = validate_column_overrides(settings.columns)
    if settings.completeness_column is not None:
        overrides["completeness"] = settings.completeness_column
    if settings.label_column:
        overrides["label"] = settings.label_column
    reader = _create_reader(overrides, settings.parallax_zero_point)
    cuts = CatalogueCuts(settings)
    reader.row_filter = cuts.iter_chunk_masks
    reader.excluded_columns = cuts.unused_columns
    if settings.tracers != TracerMode.NONE:
        reader.single_precision_threshold = LARGE_STAR_COUNT
    return _build_catalogue(reader, settings.sources if table is None else table, vars(settings.frame))


def _create_reader(overrides: dict[str, str], zero_point: Any) -> CatalogueReader:
    if hasattr(zero_point, "unit") and zero_point.unit.is_equivalent("mas"):
        zero_point = zero_point.to_value("mas")
    if not isinstance(zero_point, str):
        limit = MAX_ZERO_POINT_MAS
        zero_point = validate_number("data.parallax_zero_point", zero_point, -limit, limit, "mas")
    elif zero_point not in (AUTO, LINDEGREN):
        overrides["zero_point"] = zero_point
    return CatalogueReader(overrides, zero_point, single_precision_threshold=VERY_LARGE_STAR_COUNT)


def _build_catalogue(
    reader: CatalogueReader, source: Any, frame_values: Mapping[str, Any] | None
) -> Catalogue:
    override_frame(frame_values, Frame())  # validate the frame before a long read
    reader.read(source)
    stated_frame, stated_volume = _parse_survey_metadata(reader.surveys)
    frame = override_frame(frame_values, stated_frame)
    if any(reader.surveys) and not all(reader.surveys):
        reader.notes.append(
            f"Only some of the files record a frame, so all were read with R0 = {frame.R0:g} kpc and "
            f"v_sun = {list(frame.v_sun)} km/s. If they share another frame, set data.frame."
        )
    values = {name: x for name, x in reader.store.release().items() if name not in reader.excluded_columns}
    extras = _pop_extras(values, reader)
    sky = None if "z" in values else Sky(**values)
    stars = _build_galactocentric_stars(values, reader, frame) if sky is None else SkyStars(sky, frame)
    for warning in detect_velocity_cut(stars, frame):
        reader.warn(warning)
    return Catalogue(
        stars=stars,
        frame=frame,
        row_count=reader.row_count,
        dropped=dict(+reader.dropped_counts),
        columns={quantity: column.display_name for quantity, column in reader.columns.items()},
        sky=sky,
        extras=extras,
        stated_volume=stated_volume if frame == stated_frame else None,
        notes=tuple(dict.fromkeys(reader.notes)),
        bands=next(iter(reader.bands)) if len(reader.bands) == 1 else None,
        labels=tuple(sorted(reader.label_codes)),
        cuts=dict(reader.cut_counts),
        warnings=tuple(reader.warnings.values()),
        is_snapshot=sky is None and (reader.has_particles or is_around_galactic_centre(stars.phi)),
    )


def _pop_extras(values: StarColumns, reader: CatalogueReader) -> StarColumns:
    """Remove the quantities that are not coordinates from `values`, and return them."""
    extras = {quantity: values.pop(quantity) for quantity in EXTRAS if quantity in values}
    if reader.label_codes:
        codes = [*map(sorted(reader.label_codes).index, reader.label_codes), NO_LABEL]
        extras["label"] = np.array(codes, np.int32)[extras["label"]]
    for quantity in filter(extras.__contains__, PHOTOMETRY):
        cells = extras[quantity]
        if reader.columns[quantity].is_optional and len(cells) and np.isnan(cells).all():
            del extras[quantity]
            reader.notes.append(
                f"Column {reader.columns.pop(quantity).name} holds no {quantity}, so it was not used. "
                f"To name another, set data.columns.{quantity}."
            )
    return extras


def _build_galactocentric_stars(values: StarColumns, reader: CatalogueReader, frame: Frame) -> Stars:
    row_count = count_rows(values)
    if "x" in values:
        axes = CartesianAxes.from_columns(subsample_columns(values, MAX_AXES_SAMPLE_SIZE))
        reader.notes.append(axes.describe(reader.columns))
        for rows in iter_slices(row_count, TRANSFORM_CHUNK_SIZE):  # in place
            chunk = take_rows(values, rows)
            for old, new in zip(CARTESIAN, list(axes.to_cylindrical(chunk, frame).values()), strict=True):
                chunk[old][:] = new
        values = {new: values[old] for old, new in zip(CARTESIAN, GALACTOCENTRIC, strict=True)}
    if "phi" in values and row_count and not ("x" in reader.columns and axes.has_heliocentric_positions):
        reader.notes += normalise_azimuth(values, reader.columns.get("phi"))
    return Stars(**({"phi": np.zeros_like(values["R"])} | values))


def _parse_survey_metadata(records: list[str | None]) -> tuple[Frame, Volume | None]:
    """Parse the frame and volume that galaccel-mock recorded. The volume is None unless all files agree."""
    if not all(records):
        return Frame(), None
    try:
        surveys = [json.loads(record) for record in records if record]
        frames = {override_frame(survey["frame"], Frame()) for survey in surveys}
        names = [field.name for field in fields(Volume)]
        volumes = {
            Volume(**{name: float(limits[name]) for name in names if limits.get(name) is not None})
            for limits in (survey["volume"] for survey in surveys)
        }
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(f"The table's `galaccel` metadata is damaged ({error}). Remove it.") from error
    if len(frames) > 1:
        raise UserError("The files record different frames. Read them separately.")
    return frames.pop(), volumes.pop() if len(volumes) == 1 else None

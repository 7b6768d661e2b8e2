"""The user's cuts on quality, luminosity and membership. Each tests every star independently."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from galaccel.coordinates.phase_space import Array, StarColumns
from galaccel.errors import UserError
from galaccel.io.column_names import EXTRAS
from galaccel.io.rows import count_rows, hash_to_unit_interval
from galaccel.io.settings import CatalogueSettings, SampleSettings
from galaccel.io.sources import read_identifiers
from galaccel.io.values import NO_IDENTIFIER, parse_identifiers

REQUIRED_QUANTITIES = {
    "max_ruwe": ("ruwe",),
    "min_parallax_over_error": ("parallax", "parallax_error"),
    "absolute_magnitude": ("phot_g_mean_mag", "parallax"),
    "exclude_ids": ("source_id",),
}
# Stars are retained beyond data.max_distance: by a factor, so that the survey's own edge can be detected,
# and by some parallax errors, so that a draw of the errors can scatter a star into the volume.
DISTANCE_MARGIN_FACTOR, DISTANCE_MARGIN_SIGMA = 1.3, 4


@dataclass(frozen=True)
class CatalogueCuts:
    """The cuts that the `data` settings enable."""

    settings: SampleSettings

    @property
    def _enabled_keys(self) -> list[str]:
        return [key for key in REQUIRED_QUANTITIES if getattr(self.settings, key) not in (None, (), "")]

    @property
    def unused_columns(self) -> set[str]:
        """The extra quantities that only disabled cuts need."""
        disabled_keys = REQUIRED_QUANTITIES.keys() - self._enabled_keys
        return {quantity for key in disabled_keys for quantity in REQUIRED_QUANTITIES[key]} & EXTRAS.keys()

    def iter_masks(self, values: StarColumns, strict: bool = True) -> Iterator[tuple[str, Array]]:
        """Yield the key of each enabled cut, and a mask of the stars that pass it. A missing value fails.

        If a cut's column is absent, raise a UserError if `strict`, and skip the cut otherwise.
        """
        if "magnitude" in values:
            values = {"phot_g_mean_mag": values["magnitude"]} | values
        for key in self._enabled_keys:
            limit = getattr(self.settings, key)
            if absent := [quantity for quantity in REQUIRED_QUANTITIES[key] if quantity not in values]:
                if strict:
                    raise _build_missing_column_error(key, absent[0])
            elif key == "max_ruwe":  # a star that fails it loses only its velocity, when the sample is built
                yield key, np.ones(count_rows(values), dtype=bool)
            elif key == "min_parallax_over_error":
                yield key, values["parallax"] >= limit * values["parallax_error"]
            elif key == "absolute_magnitude":
                magnitude = values["phot_g_mean_mag"] - 5 * np.log10(1 / values["parallax"]) - 10
                yield key, (magnitude >= limit[0]) & (magnitude <= limit[1])
            else:
                if strict:
                    _require_identifiers("The catalogue's", values["source_id"])
                yield key, ~np.isin(values["source_id"], self._excluded_identifiers)

    def iter_chunk_masks(self, values: StarColumns, is_large: bool) -> Iterator[tuple[str, Array]]:
        """Yield the key and mask of each cut that can be applied before the frame and volume are known.

        If `is_large`, stars far beyond `data.max_distance` are cut too.
        """
        assert isinstance(self.settings, CatalogueSettings)
        if self.settings.max_magnitude is not None:
            if "magnitude" not in values:
                raise _build_missing_column_error("max_magnitude", "magnitude")
            yield "max_magnitude", values["magnitude"] <= np.float32(self.settings.max_magnitude)
        if self.settings.fraction is not None:
            yield "fraction", hash_to_unit_interval(values) < self.settings.fraction
        if "parallax" not in values:
            return
        yield from self.iter_masks(values, strict=False)
        if is_large and self.settings.max_distance:
            margin = DISTANCE_MARGIN_SIGMA * values.get("parallax_error", np.float32(0))
            min_parallax = 1 / (DISTANCE_MARGIN_FACTOR * self.settings.max_distance)
            yield "far_beyond_volume", values["parallax"] + margin >= min_parallax

    @cached_property
    def _excluded_identifiers(self) -> Array:
        identifiers = _load_identifiers(self.settings.exclude_ids)
        _require_identifiers("The listed", identifiers)
        return identifiers[identifiers != NO_IDENTIFIER]


def _build_missing_column_error(key: str, quantity: str) -> UserError:
    return UserError(f"data.{key} needs the column {quantity}. Set data.columns.{quantity}, or drop the cut.")


def _require_identifiers(description: str, identifiers: Array) -> None:
    if np.count_nonzero(identifiers == NO_IDENTIFIER) > len(identifiers) / 2:
        raise UserError(
            f"{description} identifiers are missing, or were rounded by being stored as floats, "
            "so data.exclude_ids cannot match them. Save source_id as integers or as text."
        )


def _load_identifiers(source: tuple[int | str, ...] | str) -> Array:
    """Load identifiers from a tuple, a text file that lists them, or any table with a source_id column."""
    if isinstance(source, str):
        path = Path(source).expanduser()
        if not path.is_file():
            raise UserError(f"No such file: {source}. Check data.exclude_ids.")
        with path.open("rb") as stream:
            if not re.fullmatch(rb"[\s,\d]*", _strip_non_identifiers(stream.read(4096))):
                return read_identifiers(path)
        source = tuple(map(bytes.decode, re.findall(rb"\d+", _strip_non_identifiers(path.read_bytes()))))
        if not source:
            raise UserError(f"{path} lists no identifiers. Check data.exclude_ids.")
    return parse_identifiers(np.array([str(identifier) for identifier in source]), "data.exclude_ids")


def _strip_non_identifiers(text: bytes) -> bytes:
    """Remove comments, a header line, quotes and designation prefixes from UTF-8 or UTF-16 text."""
    text = re.sub(rb"\x00|^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\"", b"", text)
    text = re.sub(rb"(?i)#.*|Gaia E?DR\d ", b"", text)
    return re.sub(rb"(?i)^\s*[a-z_][\w ]*\r?\n", b"", text)

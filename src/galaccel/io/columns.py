"""Decide which column of a table holds each quantity, from the names, the units and the first rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.errors import UserError
from galaccel.io import column_names as names
from galaccel.io.column_names import CARTESIAN, COLUMN_SPECS, EXTRAS, GALACTOCENTRIC, PHOTOMETRY, SKY
from galaccel.io.formats.raw import RawTable
from galaccel.io.rows import ColumnMapping, Columns, read_numbers
from galaccel.io.validation import MIN_STAR_COUNT_FOR_MEDIAN, find_validation_error, is_plausible
from galaccel.io.values import coerce_numbers
from galaccel.io.zero_point import AUTO, DR4_HINT, LINDEGREN
from galaccel.utils.statistics import compute_robust_std

MAX_LISTED_NAME_COUNT = 12
MAX_COMPARED_ROW_COUNT = 20_000
OPTIONAL_COORDINATES = ("phi", "radial_velocity")
# Limits on `_compute_relative_difference`, for two columns to be copies, or measurements of one quantity.
MAX_COPY_DIFFERENCE, MAX_SAME_QUANTITY_DIFFERENCE = 0.01, 0.5
MAX_SAME_BAND_DIFFERENCE_MAG = 0.1  # Gaia's releases differ in G by 0.02, and Sloan's g differs by about 0.5
MIN_PARALLAX_SHIFT_MAS, MAX_PARALLAX_SHIFT_MAS = 0.002, 0.15  # that a zero point can cause
MAX_EQUAL_MASS_RATIO = 1.01  # of the heaviest particle to the lightest
MIN_STELLAR_MASS_MSUN, MAX_STELLAR_MASS_MSUN = 0.05, 100  # of the median of real stars


def validate_column_overrides(overrides: Mapping[str, Any] | None) -> dict[str, str]:
    """Check the keys of `data.columns`, and return the entries that are not None."""
    if not isinstance(overrides, Mapping | None):
        raise UserError("data.columns takes a name for each quantity, as in data.columns.parallax=Plx.")
    for quantity in overrides or {}:
        if quantity not in COLUMN_SPECS:
            hint = f"The keys are: {', '.join(COLUMN_SPECS)}."
            if matches := get_close_matches(str(quantity), COLUMN_SPECS, n=1):
                hint = f"Did you mean data.columns.{matches[0]}?"
            raise UserError(f"There is no key data.columns.{quantity}. {hint}")
    return {quantity: str(name) for quantity, name in (overrides or {}).items() if name is not None}


def build_column_mapping(
    quantity: str, name: str, table: RawTable, override: str | None = None
) -> ColumnMapping:
    """Describe how to read `quantity` from the column `name`.

    The unit comes from `override`, which is `[-]NAME[:UNIT]`, else from the metadata, else from the name.
    """
    sign, _, user_unit = names.parse_override(override or name, table.names)
    mask_name = f"{name}.mask" if f"{name}.mask" in table.names else None
    if (target_unit := COLUMN_SPECS[quantity].unit) is None:
        is_magnitude = quantity in ("magnitude", "phot_g_mean_mag")
        return ColumnMapping(name, sign, mask_name=mask_name, is_magnitude=is_magnitude)
    unit = names.clean_unit(user_unit) or names.get_stated_unit(name, table.units)
    if not unit and names.IN_PARSECS & names.get_untagged_spellings(name):
        unit = "pc"
    exponent = names.get_error_exponent(name) if quantity.endswith("_error") else 1
    scale = sign * names.compute_unit_factor(unit, target_unit, quantity, name, exponent)
    return ColumnMapping(name, scale, bool(unit), bool(user_unit), mask_name, exponent=exponent)


@dataclass
class ColumnMatcher:
    """Finds the columns of one table. Where the names are ambiguous, it compares the first rows."""

    table: RawTable
    overrides: Mapping[str, str]  #: the user's `[-]NAME[:UNIT]`, by quantity
    zero_point: float | str  #: `match` resolves "auto", which remains only if the table offers no zero point
    notes: list[str] = field(default_factory=list)
    has_particles: bool = False  #: the masses are a simulation's: all equal, or not stellar
    _first_rows: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        column_names = self.table.names
        self.candidates = {quantity: names.rank_columns(quantity, column_names) for quantity in COLUMN_SPECS}
        for quantity, override in self.overrides.items():
            self.candidates[quantity] = {names.resolve_override(quantity, override, column_names): (0,)}
        assigned = {name for quantity in self.overrides for name in self.candidates[quantity]}
        for quantity in self.candidates.keys() - self.overrides.keys() - EXTRAS.keys():
            for name in assigned:
                self.candidates[quantity].pop(name, None)
        self.parallax_names = names.find_parallax_columns(column_names)
        if not self.candidates["parallax"] and not self.candidates["distance"]:
            corrected_names = filter(names.is_corrected_parallax, self.parallax_names)
            self.candidates["parallax"] = dict.fromkeys(corrected_names, (0,))
        self.is_dr4 = any(names.DR4_NAMES & names.get_spellings(name) for name in column_names)

    def match(self) -> Columns:
        """Return the column for each quantity that will be read, and append any assumptions to `notes`."""
        columns = self._match_coordinates()
        if "parallax" in columns:
            columns["parallax"] = self._select_parallax(columns["parallax"])
        self._resolve_gaia_magnitude()
        for quantity in names.MEASURED.keys() & columns.keys():
            if error := self._match_error(quantity, columns[quantity]):
                columns[f"{quantity}_error"] = error
        optional = [*EXTRAS, *self._resolve_zero_point(columns.get("parallax"))]
        optional += [q for q in SKY if q.endswith("_corr") and set(q.split("_")[:2]) <= columns.keys()]
        if "parallax" in columns and "parallax_error" not in columns:
            optional.append("parallax_over_error")
        columns |= {q: self._build_mapping(q) for q in optional if self.candidates[q]}
        if "radial_velocity" not in columns and columns.keys() & SKY:
            self._report_velocity_candidates()
        for quantity in columns.keys() & {"pmra", "pml"} - self.overrides.keys():
            if columns[quantity].name in ("pm_ra", "pm_l"):
                self.notes.append(
                    f"{columns[quantity].name} was assumed to include the cosine of the latitude, though "
                    "astropy uses that name for a rate without it."
                )
        if "z" in columns:
            self._inspect_masses()
        columns |= self._match_photometry(columns)
        self._first_rows = {}
        return {quantity: columns[quantity] for quantity in COLUMN_SPECS if quantity in columns}

    def _build_mapping(self, quantity: str, name: str | None = None) -> ColumnMapping:
        name = name or next(iter(self.candidates[quantity]))
        return build_column_mapping(quantity, name, self.table, self.overrides.get(quantity))

    def _read_cells(self, name: str) -> Any:
        """Return a subsample of a column's first chunk. All columns that may be compared are read at once."""
        if name not in self._first_rows:
            quantities = [*SKY, *GALACTOCENTRIC, *CARTESIAN, "phot_g_mean_mag"]
            needed = sorted({name, *self.parallax_names}.union(*(self.candidates[q] for q in quantities)))
            self._first_rows = next(self.table.read_chunks(needed), dict.fromkeys(needed, np.empty(0)))
        cells = self._first_rows[name]
        return cells[:: 1 + len(cells) // MAX_COMPARED_ROW_COUNT]

    def _read_values(self, quantity: str, column: ColumnMapping | str | None = None) -> Array:
        """Parse the first rows of `column`, a mapping or a name. The default is the best candidate."""
        if not isinstance(column, ColumnMapping):
            column = self._build_mapping(quantity, column)
        chunk = {column.name: self._read_cells(column.name)}
        return read_numbers(chunk, quantity, replace(column, mask_name=None, is_optional=True), {})

    def _find_missing(self, quantities: list[str]) -> list[str]:
        return [q for q in quantities if not self.candidates[q] and q not in OPTIONAL_COORDINATES]

    def _has_tagged_names(self, quantities: list[str]) -> bool:
        """Return whether the best candidate of any required quantity has a tag such as `_dr2`."""
        return any(min(self.candidates[q].values())[0] for q in quantities if q not in OPTIONAL_COORDINATES)

    def _match_coordinates(self) -> Columns:
        """Match the first complete coordinate system whose stars are plausible."""
        systems = [self._select_sky_quantities(), list(GALACTOCENTRIC), list(CARTESIAN)]
        if self.overrides.keys() & (GALACTOCENTRIC | CARTESIAN):
            systems = [*sorted(systems[1:], key=lambda s: -len(self.overrides.keys() & s)), systems[0]]

        def compute_cost(system: list[str]) -> tuple[bool, bool, bool]:
            lacks_velocity = "radial_velocity" in system and not self.candidates["radial_velocity"]
            return not self.overrides.keys() & system, lacks_velocity, self._has_tagged_names(system)

        complete = sorted((system for system in systems if not self._find_missing(system)), key=compute_cost)
        if not complete:
            raise self._build_missing_error(min(map(self._find_missing, systems), key=len))
        errors, matches = [], []
        for system in complete[:1] if self.overrides.keys() & complete[0] else complete:
            notes: list[str] = []
            try:
                columns = {q: self._select_column(q, notes) for q in system if self.candidates[q]}
                if "R" in columns and "R" not in self.overrides:
                    self._reject_spherical(columns)
            except UserError as error:
                errors.append(error)
                continue
            matches.append((columns, notes))
            if len(complete) == 1 or self._is_plausible_system(columns):
                if errors or len(matches) > 1:
                    listed = ", ".join(column.name for column in columns.values())
                    notes.append(f"The stars were read from {listed}: the other coordinates failed a check.")
                break
        else:
            if errors:
                raise errors[0]
            columns, notes = matches[0]  # `validate_stars` rejects it, with the cause, once it is all read
        self.notes += notes
        return columns

    def _is_plausible_system(self, columns: Columns) -> bool:
        return not find_validation_error({q: self._read_values(q, column) for q, column in columns.items()})

    def _select_sky_quantities(self) -> list[str]:
        def score(quantities: list[str]) -> tuple[bool, ...]:
            if self._find_missing(quantities):
                return ()
            return bool(self.overrides.keys() & quantities), not self._has_tagged_names(quantities)

        motion = max(["pmra", "pmdec"], ["pml", "pmb"], key=score)
        positions = [["ra", "dec"], ["l", "b"]]
        if "pml" in motion and self.candidates["l"] and self.candidates["b"]:
            positions.reverse()
        depth = max(["parallax"], ["distance"], key=score)
        return [*max(positions, key=score), *depth, *motion, "radial_velocity"]

    def _build_missing_error(self, quantities: list[str]) -> names.MissingColumnsError:
        listed = ", ".join(name[:30] for name in self.table.names[:MAX_LISTED_NAME_COUNT])
        if len(self.table.names) > MAX_LISTED_NAME_COUNT:
            listed += " …"
        message = (
            f"These columns are missing: {', '.join(quantities)}. It has {listed}. "
            f"If they have other names, give them, as in data.columns.{quantities[0]}=NAME."
        )
        if similar := names.find_similar_columns(quantities[0], self.table.names):
            message += f" Names like {quantities[0]}: {', '.join(similar[:MAX_LISTED_NAME_COUNT])}."
        if set(quantities) & {"R", "v_R", "v_phi"}:
            message += " R and v_R are cylindrical; x, y, z, v_x, v_y and v_z can be read instead."
        return names.MissingColumnsError(message)

    def _select_column(self, quantity: str, notes: list[str]) -> ColumnMapping:
        """Select the candidate with the best name, unless another has different, more plausible values."""
        ranks = self.candidates[quantity]
        columns, unit_errors = [], []
        for name in ranks:
            try:
                columns.append(self._build_mapping(quantity, name))
            except UserError as error:
                if not columns and not names.is_ambiguous_name(name):
                    raise
                unit_errors.append(error)
        if not columns:
            raise unit_errors[0]
        best, *alternatives = columns
        for other in alternatives:
            best_values, other_values = self._read_values(quantity, best), self._read_values(quantity, other)
            counts = {best: np.isfinite(best_values).sum(), other: np.isfinite(other_values).sum()}
            difference = _compute_relative_difference(best_values, other_values)
            adds_values = (np.isfinite(other_values) & np.isnan(best_values)).any()
            if difference < MAX_COPY_DIFFERENCE and not adds_values:
                continue
            if ranks[best.name] == ranks[other.name] and difference > MAX_COPY_DIFFERENCE:
                raise names.build_ambiguity_error(quantity, [best.name, other.name])
            if not counts[best]:
                best, other = other, best
            elif difference > MAX_SAME_QUANTITY_DIFFERENCE:
                margin = self._score_column(quantity, best, other) - self._score_column(quantity, other, best)
                if not margin and bool(ranks[best.name][0]) == bool(ranks[other.name][0]):
                    raise names.build_ambiguity_error(quantity, [best.name, other.name])
                if margin < 0:
                    best, other = other, best
            note = f"For {quantity}, the column {best.name} was used, and not {other.name}"
            if counts[other] > counts[best]:
                note += f", which has more values: {counts[other]:,} against {counts[best]:,}"
            notes.append(f"{note}. To choose, set {names.get_config_key(quantity)}=NAME.")
        return best

    def _score_column(self, quantity: str, column: ColumnMapping, other: ColumnMapping) -> int:
        """Count a point each for a stated unit, plausible values, an unambiguous name, and `R` over `r`."""
        ranks = self.candidates[quantity]
        has_same_spelling = names.get_spellings(column.name) == names.get_spellings(other.name)
        has_better_case = has_same_spelling and ranks[column.name] < ranks[other.name]
        is_in_range = is_plausible(quantity, self._read_values(quantity, column))
        return column.has_unit + is_in_range + (not names.is_ambiguous_name(column.name)) + has_better_case

    def _reject_spherical(self, columns: Columns) -> None:
        spellings = {spelling for name in self.table.names for spelling in names.get_spellings(name)}
        has_two_angles = {"vtheta", "vphi"} <= spellings or {"theta", "phi"} <= spellings
        is_spherical = has_two_angles and any(
            self.candidates[q][columns[q].name][1] for q in ("R", "v_R") if q not in self.overrides
        )
        if self.candidates["x"] and self.candidates["y"] and not is_spherical:
            r, z = self._read_values("R", columns["R"]), self._read_values("z", columns["z"])
            R = np.hypot(self._read_values("x"), self._read_values("y"))
            matches_spherical = np.abs(np.hypot(R, z) - r) < np.abs(R - r) / 10
            is_spherical = len(r) >= MIN_STAR_COUNT_FOR_MEDIAN and matches_spherical.mean() > 0.5
        if is_spherical:
            raise UserError(
                f"{columns['R'].name} and {columns['v_R'].name} seem to be spherical, but R and v_R are "
                "cylindrical. Add columns x, y, z, v_x, v_y and v_z, or set data.columns.R=NAME."
            )

    def _select_parallax(self, selected: ColumnMapping) -> ColumnMapping:
        """Prefer a corrected parallax to the raw one, unless the user named a column or gave a zero point."""
        selected = replace(selected, is_corrected=names.is_corrected_parallax(selected.name))
        for name in self.parallax_names:
            if selected.is_corrected or name == selected.name:
                continue
            try:
                other = build_column_mapping("parallax", name, self.table)
            except UserError:  # its unit is not an angle
                continue
            other = replace(other, scale=other.scale if other.has_unit else selected.scale, is_corrected=True)
            parallax = self._read_values("parallax", selected)
            shift = self._read_values("parallax", other) - parallax
            offset = float(np.nanmedian(shift))
            # A column of the offsets themselves, or a new measurement, differs by more, or scatters more.
            max_offset = min(MAX_PARALLAX_SHIFT_MAS, np.nanmedian(np.abs(parallax)) / 2)
            has_corrected_name = names.is_corrected_parallax(name)
            is_noisy = not has_corrected_name and compute_robust_std(shift) > abs(offset)
            if is_noisy or not MIN_PARALLAX_SHIFT_MAS < abs(offset) < max_offset:
                continue
            if offset < 0 and not has_corrected_name:
                self.notes.append(f"{selected.name} was assumed to be {name} with its zero point removed.")
                selected = replace(selected, is_corrected=True)
            elif "parallax" in self.overrides:
                continue
            elif has_corrected_name and self.zero_point in (0, AUTO):
                self.notes.append(
                    f"For parallax, the corrected column {name} was used, and not {selected.name}. No other "
                    "zero point was applied. To choose, set data.columns.parallax=NAME."
                )
                selected = other
            else:
                self.notes.append(
                    f"For parallax, the column {selected.name} was used, and not {name}, which seems to "
                    f"have its zero point removed. To use that, set data.columns.parallax={name}."
                )
        return selected

    def _resolve_zero_point(self, parallax: ColumnMapping | None) -> list[str]:
        """Resolve `zero_point`, and return the quantities that it needs."""
        if self.zero_point == AUTO:
            self.zero_point = 0 if parallax is None or parallax.is_corrected else self._detect_zero_point()
        elif self.zero_point and parallax and parallax.is_corrected:
            self.notes.append(
                f"{parallax.name} seems to be corrected already, and data.parallax_zero_point was subtracted "
                "as well. To correct it once, set that key to 0."
            )
        if self.zero_point == LINDEGREN:
            if self.is_dr4:
                self.notes.append(f"The zero point of Lindegren et al. was made for DR3. {DR4_HINT}")
            return list(names.ZERO_POINT_INPUTS)
        return ["zero_point"] if isinstance(self.zero_point, str) and self.zero_point != AUTO else []

    def _detect_zero_point(self) -> float | str:
        """Prefer DR4's column, since a DR4 table may also have the inputs of the formula for DR3."""
        for name in self.candidates["zero_point"]:
            if np.isfinite(self._read_values("zero_point")).any():
                self.notes.append(f"The zero point in {name} was subtracted from each parallax.")
                return name
        if not self.is_dr4 and not self._find_missing([*names.ZERO_POINT_INPUTS, "phot_g_mean_mag"]):
            self.notes.append("The zero point of Lindegren et al. (2021) was subtracted from each parallax.")
            return LINDEGREN
        return 0 if self.table.survey else AUTO  # a mock's parallaxes have no offset

    def _resolve_gaia_magnitude(self) -> None:
        """Leave at most one candidate for Gaia's G. Other surveys have a `gmag` too."""
        quantity = "phot_g_mean_mag"
        if quantity in self.overrides:
            return
        candidates = names.find_band_columns(COLUMN_SPECS[quantity].aliases, self.table.names)
        if user_named := [name for name in candidates if name in self.candidates["magnitude"]]:
            candidates = user_named
        elif len(candidates) > 1 and names.split_tag(candidates[0])[0] == names.split_tag(candidates[1])[0]:
            first, second = (self._read_values(quantity, name) for name in candidates[:2])
            if np.nanmedian(np.abs(first - second)) > MAX_SAME_BAND_DIFFERENCE_MAG:
                raise names.build_ambiguity_error(quantity, candidates[:2])
        elif candidates and names.is_sloan_g(candidates[0], self.table.names):
            self.notes.append(
                f"{candidates[0]} was assumed to be Sloan's g, and not used. If it is Gaia's G, set "
                f"data.columns.{quantity}={candidates[0]}."
            )
            candidates = []
        self.candidates[quantity] = dict.fromkeys(candidates[:1], (0,))

    def _inspect_masses(self) -> None:
        name = next(iter(names.rank_columns("mass", self.table.names, names.MASS_ALIASES)), None)
        masses = coerce_numbers(self._read_cells(name)) if name else np.empty(0)
        masses = masses[masses > 0]
        if not len(masses):
            return
        are_unequal = masses.max() > MAX_EQUAL_MASS_RATIO * masses.min()
        are_stellar = MIN_STELLAR_MASS_MSUN < np.median(masses) < MAX_STELLAR_MASS_MSUN
        self.has_particles = not (are_unequal and are_stellar)
        if are_unequal:
            self.notes.append(
                f"The masses in {name} differ, and are not used: each row counts as one star. If "
                "particles of different mass sample one population, draw them in proportion to mass."
            )

    def _match_error(self, quantity: str, value: ColumnMapping) -> ColumnMapping | None:
        """Find the error of the column `value`. It inherits that column's unit unless it states one."""
        key = f"{quantity}_error"
        column_names = self.table.names

        def build_error(name: str | None = None) -> ColumnMapping:
            column = self._build_mapping(key, name)
            return column if column.has_unit else replace(column, scale=abs(value.scale))

        if key in self.overrides:
            return build_error()
        if name := names.find_error_column(value.name, column_names):
            return build_error(name)
        if bounds := names.find_bound_columns(value.name, column_names):
            lower, upper = (replace(bound, scale=bound.scale / 2) for bound in map(build_error, bounds))
            return replace(upper, subtrahend=lower)
        value_names = names.rank_columns(quantity, column_names)
        owners = {names.find_error_column(name, column_names): name for name in value_names}
        for name in self.candidates[key]:
            if name not in owners:
                return build_error(name)
            # A corrected copy of a column differs by less than its errors; a new measurement, by more.
            error = self._build_mapping(key, name)
            owner = build_column_mapping(quantity, owners[name], self.table)
            change = self._read_values(quantity, value) - self._read_values(quantity, owner)
            sigma = self._read_values(key, error)
            if value.is_corrected or compute_robust_std(change / np.where(sigma > 0, sigma, np.nan)) < 0.8:
                return error
        if unused := next(iter(self.candidates[key]), None):
            self.notes.append(
                f"{value.name} has no errors, since {unused} belongs to {owners[unused]}. "
                f"To give it some, set data.columns.{key}=NAME."
            )
        return None

    def _report_velocity_candidates(self) -> None:
        similar = [*names.find_similar_columns("radial_velocity", self.table.names), *self.candidates["v_R"]]
        for name in self.table.names:
            if names.clean_unit(self.table.units.get(name, "")).replace(" ", "") == "km/s":
                similar.append(name)
        if listed := ", ".join(list(dict.fromkeys(similar))[:MAX_LISTED_NAME_COUNT]):
            self.notes.append(
                f"No column was used as radial_velocity. If one of {listed} "
                "is the heliocentric line-of-sight velocity, set data.columns.radial_velocity=NAME."
            )

    def _match_photometry(self, columns: Columns) -> Columns:
        """Match a magnitude, colour and extinction of one system, including any that the user named."""

        def score(system: Columns) -> tuple[int, int]:
            pair = [system[quantity] for quantity in ("magnitude", "colour") if quantity in system]
            return len(pair), sum(column.bands is not None for column in pair)

        return max((self._match_bands(bands, columns) for bands in names.BANDS), key=score)

    def _match_bands(self, bands: str, columns: Columns) -> Columns:
        system = {}
        for key, aliases in names.BANDS[bands].items():
            candidates = names.find_band_columns(aliases, self.table.names)
            if (bands, key) == ("gaia", "magnitude"):
                candidates = list(self.candidates["phot_g_mean_mag"])
            if candidates:
                quantity = key if key in PHOTOMETRY else "magnitude"
                column = build_column_mapping(quantity, candidates[0], self.table)
                system[key] = replace(column, bands=bands, is_optional=True)
        if "colour" not in system and {"blue", "red"} <= system.keys():
            system["colour"] = replace(system["blue"], subtrahend=system["red"])
        if bands == "gaia" and "phot_g_mean_mag" in self.overrides:
            system["magnitude"] = replace(columns["phot_g_mean_mag"], bands=bands)
        for quantity in self.overrides.keys() & PHOTOMETRY:
            is_in_system = quantity in system and system[quantity].display_name == columns[quantity].name
            system[quantity] = replace(columns[quantity], bands=bands if is_in_system else None)
        if "extinction" not in self.overrides and not ("magnitude" in system and system["magnitude"].bands):
            system.pop("extinction", None)  # it belongs to the magnitude's band
        return {quantity: system[quantity] for quantity in PHOTOMETRY if quantity in system}


def _compute_relative_difference(first: Array, second: Array) -> float:
    """Return the median |difference| in the rows where both columns are finite, over the values' scale."""
    pair = np.array([first, second])[:, np.isfinite(first) & np.isfinite(second)]
    if not pair.size:
        return 0.0
    # The stars of a cluster have almost no scatter, so the scale has a floor.
    scale = max(min(map(compute_robust_std, pair)), 0.3 * np.median(np.abs(pair), axis=1).min(), 1e-30)
    return float(np.median(np.abs(pair[0] - pair[1])) / scale)

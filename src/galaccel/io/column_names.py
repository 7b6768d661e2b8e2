"""The quantities that a catalogue can give, and how to recognise each, and its unit, from a column's name."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache

from galaccel.errors import UserError


@dataclass(frozen=True)
class ColumnSpec:
    """One quantity that can be read from a catalogue."""

    unit: str | None  #: the internal unit, which is also assumed where a file states none
    aliases: tuple[str, ...]  #: best first, in lower case with no punctuation
    median_range: tuple[float, float] = (0, math.inf)  #: of |value|, in any sample of the disc


def _build_spec(unit: str | None, aliases: str = "", low: float = 0, high: float = math.inf) -> ColumnSpec:
    return ColumnSpec(unit, tuple(aliases.split()), (low, high))


def _build_position_spec(axis: str, high: float) -> ColumnSpec:
    aliases = "# #gal #gc #helio pos# position# positions# coordinates# coords# xyz#"
    return _build_spec("kpc", aliases.replace("#", axis), 0, high)


def _build_velocity_spec(axis: str, letter: str) -> ColumnSpec:
    aliases = f"v# v#gal v#gc {letter} {letter}helio vel# velocity# velocities# vxyz# uvw#"
    return _build_spec("km/s", aliases.replace("#", axis), 0, MAX_MEDIAN_SPEED_KM_S)


MAX_MEDIAN_DISTANCE_KPC = 40.0
MAX_MEDIAN_SPEED_KM_S = 1500.0
MAX_MEDIAN_HEIGHT_KPC = 6.0  # several times the thick disc's height, and below any apparent magnitude

# The aliases are from Gaia DR2, EDR3 and DR3; VizieR; the distances of Bailer-Jones et al. and StarHorse;
# astropy; APOGEE, GALAH, LAMOST and RAVE; and common usage.
DISTANCE_ALIASES = "distance dist rmedphotogeo rpgeo rmedgeo rgeo rest distancegspphot d dist50"
RV_ALIASES = "radialvelocity dr2radialvelocity rv rvdr2 vlos vrad hrv vhelio vhelioavg rvcomp1 rvhelio vhel"
MEASURED = {
    "parallax": _build_spec("mas", "parallax plx", 1 / MAX_MEDIAN_DISTANCE_KPC),
    "distance": _build_spec("kpc", DISTANCE_ALIASES, 0, MAX_MEDIAN_DISTANCE_KPC),
    "pmra": _build_spec("mas/yr", "pmracosdec pmra mura"),
    "pmdec": _build_spec("mas/yr", "pmdec pmde mudec"),
    "pml": _build_spec("mas/yr", "pmlcosb pml pmglon mul"),
    "pmb": _build_spec("mas/yr", "pmb pmglat mub"),
    "radial_velocity": _build_spec("km/s", RV_ALIASES, 0, MAX_MEDIAN_SPEED_KM_S),
}
# Patterns for the name of a value's error, best first, and the exponent that turns the column into the error.
ERROR_FORMS = {
    **dict.fromkeys(("{}error", "e{}", "{}err", "err{}", "error{}"), 1.0),
    **dict.fromkeys(("{}uncertainty", "{}unc", "{}sigma", "sigma{}"), 1.0),
    **dict.fromkeys(("{}ivar", "ivar{}", "{}invvar", "{}inversevariance"), -0.5),
    **dict.fromkeys(("{}variance", "{}var"), 0.5),
}
SKY = {
    "ra": _build_spec("deg", "ra raicrs radeg rightascension raj2000 ra2000"),
    "dec": _build_spec("deg", "dec deicrs decicrs dedeg de declination dej2000 decj2000 dec2000", 0, 90),
    "l": _build_spec("deg", "l glon"),
    "b": _build_spec("deg", "b glat", 0, 90),
    **MEASURED,
    **{
        f"{key}_error": ColumnSpec(spec.unit, tuple(f.format(a) for a in spec.aliases for f in ERROR_FORMS))
        for key, spec in MEASURED.items()
    },
    "parallax_pmra_corr": _build_spec(None, "parallaxpmracorr plxpmracor"),
    "parallax_pmdec_corr": _build_spec(None, "parallaxpmdeccorr plxpmdecor"),
    "pmra_pmdec_corr": _build_spec(None, "pmrapmdeccorr pmrapmdecor"),
    "parallax_over_error": _build_spec(None, "parallaxovererror rplx"),
}
GALACTOCENTRIC = {
    "R": _build_spec("kpc", "r rgal rgc rcyl", 0.1, MAX_MEDIAN_DISTANCE_KPC),
    "phi": _build_spec("rad", "phi phigal azimuth"),
    "z": _build_position_spec("z", MAX_MEDIAN_HEIGHT_KPC),
    "v_R": _build_spec("km/s", "vr vrgal vrho", 0, MAX_MEDIAN_SPEED_KM_S),
    "v_phi": _build_spec("km/s", "vphi vphigal vt vtheta vrot", 10, MAX_MEDIAN_SPEED_KM_S),
    "v_z": _build_velocity_spec("z", "w"),
}
CARTESIAN = {
    "x": _build_position_spec("x", MAX_MEDIAN_DISTANCE_KPC),
    "y": _build_position_spec("y", MAX_MEDIAN_DISTANCE_KPC),
    "z": GALACTOCENTRIC["z"],
    "v_x": _build_velocity_spec("x", "u"),
    "v_y": _build_velocity_spec("y", "v"),
    "v_z": GALACTOCENTRIC["v_z"],
}
# The inputs, beside G, of the parallax zero point of Lindegren et al. (2021).
ZERO_POINT_INPUTS = {
    "nu_eff_used_in_astrometry": _build_spec(None, "nueffusedinastrometry nueff"),
    "pseudocolour": _build_spec(None, "pseudocolour pscol"),
    "astrometric_params_solved": _build_spec(None, "astrometricparamssolved solved astrometricparams"),
    "ecl_lat": _build_spec("deg", "ecllat elat"),
}
PHOTOMETRY = ("magnitude", "colour", "extinction")
# The aliases in each photometric system. A colour that has no column is blue − red.
BANDS: dict[str, dict[str, tuple[str, ...]]] = {
    "gaia": {
        "magnitude": ("photgmeanmag", "gmag"),
        "colour": ("bprp",),
        "extinction": ("aggspphot", "ag", "agval"),
        "blue": ("photbpmeanmag", "bpmag"),
        "red": ("photrpmeanmag", "rpmag"),
    },
    "johnson": {
        "magnitude": ("vmag",),
        "colour": ("bv",),
        "extinction": ("av",),
        "blue": ("bmag",),
        "red": ("vmag",),
    },
}
EXTRAS = {
    "source_id": _build_spec(
        None,
        "sourceid source gaiadr3 gaiaedr3 gaiadr2 dr3sourceid dr2sourceid gaiadr3id gaiadr2id gaiaid "
        "designation dr3name edr3name dr2name",
    ),
    "ruwe": _build_spec(None, "ruwe"),
    "phot_g_mean_mag": _build_spec(None, "photgmeanmag gmag"),
    "completeness": _build_spec(None, "completeness"),
    **dict.fromkeys(("label", *PHOTOMETRY), _build_spec(None)),
}
COLUMN_SPECS = SKY | GALACTOCENTRIC | CARTESIAN | EXTRAS | ZERO_POINT_INPUTS
COLUMN_SPECS["zero_point"] = _build_spec("mas", "tentativeparallaxbias")
KNOWN_NAMES = {alias for spec in COLUMN_SPECS.values() for alias in spec.aliases}
DR4_NAMES = {"tentativeparallaxbias", "astrometricparams"}  # in DR4's draft data model and no earlier release
MASS_ALIASES = ("mass", "masses", "particlemass", "mstar", "m")  # of a snapshot's particles
# The quantities whose columns are named by a key outside data.columns.
CONFIG_KEYS = {
    "completeness": "data.completeness_column",
    "label": "data.tracers",
    "zero_point": "data.parallax_zero_point",
}
IN_PARSECS = {"rmedphotogeo", "rpgeo", "rmedgeo", "rgeo", "rest", "distancegspphot"}
# Names that often mean something else: a magnitude, a redshift, a separation, a rate with no cosine.
AMBIGUOUS_NAMES = {*"bdlrxyzuvw", "de", "dist", "distance", "phi", "pml", "pmra"}
AMBIGUOUS_NAMES |= {"rv", "vr", "vt", "vtheta", "vrot"}
# Prefixes and suffixes that joins and surveys add to a name, best first.
TAGS = (
    *("gaiadr4", "dr4", "gaiadr3", "dr3", "gaiaedr3", "edr3", "gaia", "gaiadr2", "dr2"),
    *("apogee", "galah", "lamost", "rave", "sparv", "desi", "ges", "segue", "sdss"),
    *("x", "y", "1", "2", "3", "left", "right"),
)
TAGGED_NAME = re.compile(rf"(.+?)[_ .]({'|'.join(TAGS)})|({'|'.join(TAGS)})[_ .](.+)", re.IGNORECASE)
# The prefix that a join or a struct adds to a name.
TABLE_PREFIX = re.compile(r"^([a-z]\w*\.)+(?=[a-z_])|^gaia_?(e?dr\d)?_", re.IGNORECASE)
IRREGULAR_ERROR_NAMES = {"vhelioavg": "verr"}  # APOGEE
# A pattern in a value's name, and its replacements in the names of the 16th and 84th percentiles.
BOUND_PATTERNS = (
    ("med", "lo", "hi"),
    ("est$", "lo", "hi"),
    ("(50)?$", "16", "84"),
    ("$", "lower", "upper"),
    ("$", "lo", "hi"),
)
PARALLAX = re.compile("parallax|plx|varpi")
# The rest of the name of a parallax's error, bound or correlation.
NOT_A_PARALLAX = re.compile(
    r"err|var|sig|unc(?!or|al)|^[ber]$|^(ra|dec?)cor|pm|colou?r|ps?col|lo(wer)?$|hi$|upper"
)
CORRECTED_PARALLAX = re.compile(r"(?!.*(un|no|raw|orig|before)).*(cor|zp|zero|debias|cal|adj|l21|lindegren)")
# Bands that differ only by case: Gaia's G from Sloan's g, and Johnson's V from Strömgren's v.
CASE_SENSITIVE_BANDS = {"gmag", "rpmag", "vmag", "bmag", "ag", "av", "bv"}
UNAMBIGUOUS_BAND = re.compile(r"(G|RP|V|B)_?mag|A_?[GV]|B.?V|(?i:gaia)")
SEXAGESIMAL_SUFFIXES = {
    "sign": "[-−+]+|sign|sgn",
    "hours": "h|hrs?|hours?",
    "degrees": "d|deg|degrees?",
    "minutes": "m|(arc)?min(utes?)?",
    "seconds": "s|(arc)?sec(onds?)?",
}
NO_UNIT = {"", "-", "--", "---", "none", "nan", "null", "h:m:s", "d:m:s"}  # sexagesimal text needs no unit
UNIT_SPELLINGS = {
    r"deg(rees?)?|°": "deg",
    r"rad(ians?)?": "rad",
    r"h|hours?": "hourangle",
    r"km[ ._/]?s|km[ ._]?s(\*\*|\^)?-1|km/sec": "km/s",
    r"mas[ ._/]?y(ea)?r|mas[ ._]?y(ea)?r(\*\*|\^)?-1|mas/a": "mas/yr",
    r"parsecs?": "pc",
    r"(kpc|pc|mas|arcsec|m/s|arcsec/yr)": r"\1",
}
UNIT_IN_NAME = re.compile(
    r"(.+?)\s*[\[(]((?:[^\]()]|\([^()]*\))*)[\])]"
    r"|(.+?)[_ /](deg|rad|hours?|k?pc|[mu]as|arcsec|km[_/]?s|mas[_/]?yr)",
    re.IGNORECASE,
)


class MissingColumnsError(UserError):
    """A table lacks the columns of a star catalogue. Another table in the same file may have them."""


def split_unit(name: str) -> tuple[str, str]:
    """Split a column name from its unit: `R [kpc]`, `R (kpc)` and `R_kpc` each give `R` and `kpc`."""
    match = UNIT_IN_NAME.fullmatch(name.strip())
    return (match[1] or match[3], match[2] or match[4] or "") if match else (name, "")


def clean_unit(unit: str) -> str:
    """Convert a unit to astropy's spelling. Return "" if the text states no unit."""
    # Gaia DR2's archive wrote units as `Angle[deg]` and `Velocity[km/s]`.
    unit = re.sub(r"^[A-Za-z ]*\[(.*)\]$|^\((.*)\)$", r"\1\2", unit.strip(" \"'"))
    if unit.lower() in NO_UNIT:
        return ""
    for spelling, standard in UNIT_SPELLINGS.items():
        if match := re.fullmatch(spelling, unit.lower()):
            return match.expand(standard)
    return re.sub("[µμ]", "u", unit).replace("year", "yr")


def get_stated_unit(name: str, units: Mapping[str, str]) -> str:
    """Return a column's unit from the table's metadata `units`, else from its name, else ""."""
    return clean_unit(units.get(name, "")) or clean_unit(split_unit(name)[1])


def compute_unit_factor(unit: str, target_unit: str, quantity: str, name: str, exponent: float = 1) -> float:
    """Return the factor that converts a column to `target_unit`, once it is raised to `exponent`.

    `unit` may be that of the column or of its power. `quantity` and `name` serve only the error message.
    """
    if unit in ("", target_unit):
        return 1.0
    from astropy import units

    try:
        with warnings.catch_warnings(action="ignore"):
            # astropy cannot parse a power of a bracket.
            squared = re.fullmatch(r"(?:1\s*/\s*)?\((.+)\)\s*(?:\^|\*\*)-?2", unit)
            stated = units.Unit(squared[1] if squared else unit)
            return float((stated if stated.is_equivalent(target_unit) else stated**exponent).to(target_unit))
    except ValueError as error:
        raise UserError(
            f"Column {name} is in {unit!r}, which cannot be converted to {target_unit}. "
            f"Give its true unit, as in data.columns.{quantity}={name}:{target_unit}, or name another column."
        ) from error


def _normalise_name(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower().replace("φ", "phi").replace("θ", "theta"))


def _strip_table_prefix(name: str) -> str:
    """Normalise a name without its unit and table prefix: `astrometry.ra` is ra, but `pm.ra` is pmra."""
    stem = split_unit(name)[0]
    suffixes = [_normalise_name(stem.split(".", count)[-1]) for count in range(stem.count(".") + 1)]
    known = [suffix for suffix in suffixes if suffix in KNOWN_NAMES] if TABLE_PREFIX.match(stem) else []
    return known[0] if known else _normalise_name(TABLE_PREFIX.sub("", stem))


@lru_cache(maxsize=1 << 12)
def get_spellings(name: str) -> frozenset[str]:
    """Return a name in lower case with no punctuation, with and without its unit and its table's prefix."""
    return frozenset({_normalise_name(name), _normalise_name(split_unit(name)[0]), _strip_table_prefix(name)})


@lru_cache(maxsize=1 << 12)
def split_tag(name: str) -> tuple[str, str]:
    """Split a name from its tag: `rv_galah` gives `rv` and `galah`. A known name such as `v_x` has no tag."""
    match = None if get_spellings(name) & KNOWN_NAMES else TAGGED_NAME.fullmatch(split_unit(name)[0])
    if match is None:
        return _strip_table_prefix(name), ""
    return _normalise_name(match[1] or match[4]), (match[2] or match[3]).lower()


def get_untagged_spellings(name: str) -> frozenset[str]:
    """Return the spellings of a name, including the one without its tag."""
    return get_spellings(name) | {split_tag(name)[0]}


def is_known_column(name: str, overrides: Mapping[str, str] = {}) -> bool:
    """Return whether `name` is an alias of any quantity, or is named in the user's `overrides`."""
    is_named = any(name == parse_override(override, [name])[1] for override in overrides.values())
    return is_named or not KNOWN_NAMES.isdisjoint(get_untagged_spellings(name))


def is_ambiguous_name(name: str) -> bool:
    """Return whether a name often means something other than a coordinate."""
    return not AMBIGUOUS_NAMES.isdisjoint(get_spellings(name))


def get_config_key(quantity: str) -> str:
    """Return the config key that names the column of `quantity`."""
    return CONFIG_KEYS.get(quantity, f"data.columns.{quantity}")


def parse_override(override: str, names: list[str]) -> tuple[int, str, str]:
    """Parse `[-]NAME[:UNIT]` into a sign, a name and a unit, unless it is literally one of `names`."""
    if override in names:
        return 1, override, ""
    name, _, unit = override.removeprefix("-").partition(":")
    return -1 if override.startswith("-") else 1, name, unit


def resolve_override(quantity: str, override: str, names: list[str]) -> str:
    """Return the one of `names` that the user's `override` for `quantity` refers to."""
    requested = parse_override(override, names)[1]
    if requested in names:
        return requested
    matches = [name for name in names if _normalise_name(requested) in get_spellings(name)]
    if not matches:
        closest = get_close_matches(requested, names, n=3)
        hint = f" The closest: {', '.join(closest)}." if closest else ""
        if quantity == "label":
            hint += " That key takes auto, none or a column's name."
        key = get_config_key(quantity)
        raise MissingColumnsError(f"It has no column {requested}, which {key} names.{hint}")
    if len(matches) > 1:
        raise build_ambiguity_error(quantity, matches)
    return matches[0]


def build_ambiguity_error(quantity: str, names: list[str]) -> UserError:
    """Build the error for several columns that could each hold `quantity`."""
    key = get_config_key(quantity)
    return UserError(f"Columns {' and '.join(names)} could each be {quantity}. Choose with {key}=NAME.")


def rank_columns(
    quantity: str, names: list[str], aliases: tuple[str, ...] = ()
) -> dict[str, tuple[int, ...]]:
    """Rank the `names` that match `aliases`, by default those of `quantity`, best first.

    A rank's first entry is 0 if the name has no tag. Its second is 1 for a lower-case r, which is often the
    spherical radius.
    """
    aliases = aliases or COLUMN_SPECS[quantity].aliases
    ranks = {}
    for name in names:
        if indices := [aliases.index(alias) for alias in get_untagged_spellings(name) if alias in aliases]:
            tag = split_tag(name)[1]
            stem = split_unit(name)[0]
            ranks[name] = (
                TAGS.index(tag) + 1 if tag else 0,
                quantity in ("R", "v_R") and is_ambiguous_name(name) and "R" not in stem,
                min(indices),
                stem != quantity,
                stem.startswith("_"),  # a column that VizieR computed
            )
    return dict(sorted(ranks.items(), key=lambda item: item[1]))


def find_error_column(name: str, names: list[str]) -> str | None:
    """Find the error of the column `name` among `names`: `e_RV` for `RV`, `rv_err_x` for `rv_x`."""
    for stem, tag in ((_normalise_name(split_unit(name)[0]), None), split_tag(name)):
        for form in (*(form.format(stem) for form in ERROR_FORMS), IRREGULAR_ERROR_NAMES.get(stem)):
            for other in names:
                if split_tag(other) == (form, tag) or (tag is None and form in get_spellings(other)):
                    return other
    return None


def get_error_exponent(name: str) -> float:
    """Return the exponent that turns a column into an error: ½ for a variance, −½ for its inverse, else 1."""
    for form, exponent in ERROR_FORMS.items():
        if exponent != 1 and any(re.fullmatch(form.format(".+"), s) for s in get_untagged_spellings(name)):
            return exponent
    return 1.0


def find_bound_columns(name: str, names: list[str]) -> tuple[str, str] | None:
    """Find the lower and upper bounds of the column `name`: `r_lo_geo` and `r_hi_geo` for `r_med_geo`."""
    if {f"b_{name}", f"B_{name}"} <= set(names):  # VizieR
        return f"b_{name}", f"B_{name}"
    stem, tag = split_tag(name)
    by_stem_and_tag = {split_tag(other): other for other in names}
    for pattern, *suffixes in BOUND_PATTERNS:
        lower, upper = (by_stem_and_tag.get((re.sub(pattern, s, stem, count=1), tag)) for s in suffixes)
        if lower and upper and lower != upper:
            return lower, upper
    return None


def find_parallax_columns(names: list[str]) -> list[str]:
    """Find every column that may hold a parallax, raw or corrected."""
    remainders = {name: PARALLAX.subn("", _strip_table_prefix(name)) for name in names}
    return [name for name, (rest, count) in remainders.items() if count and not NOT_A_PARALLAX.search(rest)]


def is_corrected_parallax(name: str) -> bool:
    """Return whether a parallax's name says that its zero point is removed."""
    return bool(CORRECTED_PARALLAX.match(_strip_table_prefix(name)))


def find_band_columns(aliases: tuple[str, ...], names: list[str]) -> list[str]:
    """Find the columns of a photometric band, best first. `gmag` counts only where there is no `Gmag`."""
    candidates = list(rank_columns("Gmag", names, aliases))
    return list(filter(_is_unambiguous_band, candidates)) or candidates


def _is_unambiguous_band(name: str) -> bool:
    return split_tag(name)[0] not in CASE_SENSITIVE_BANDS or bool(UNAMBIGUOUS_BAND.search(name))


def is_sloan_g(name: str, names: list[str]) -> bool:
    """Return whether a `gmag` has Sloan's other bands beside it, and not Gaia's, in the same letter case."""
    stems = {split_tag(other)[0] for other in names if other.islower() == name.islower()}
    has_sloan_bands = bool(stems & {"umag", "rmag", "imag", "zmag"}) and "bpmag" not in stems
    return not _is_unambiguous_band(name) and ("sdss" in name.lower() or has_sloan_bands)


def find_sexagesimal_columns(names: list[str]) -> dict[str, dict[str, str]]:
    """Find RA and Dec that come only in separate fields, as in journals. Return each field's column."""
    angles = {}
    for angle, stem in (("RA", "ra"), ("Dec", "dec?")):
        fields = {}
        for field, suffix in SEXAGESIMAL_SUFFIXES.items():
            pattern = re.compile(rf"(?i){stem}[_ .]?({suffix})(\s*[\[(].*)?")
            if matches := list(filter(pattern.fullmatch, names)):
                fields[field] = min(matches, key=len)
        if "hours" in fields:
            fields.pop("degrees", None)  # RAdeg is then the complete angle
        minutes = fields.get("minutes", "").lower()
        # Without seconds, ra_min is more likely a bound.
        has_fraction = minutes.endswith("m") or (minutes and "seconds" in fields)
        others = [name for name in names if name not in fields.values()]
        if has_fraction and fields.keys() & {"hours", "degrees"} and not rank_columns(angle.lower(), others):
            angles[angle] = fields
    return angles


def find_similar_columns(quantity: str, names: list[str]) -> list[str]:
    """Find the names that contain an alias of `quantity` as a word, except errors and flags."""
    aliases = "|".join("_?".join(alias) for alias in COLUMN_SPECS[quantity].aliases if len(alias) > 1) or "$^"
    matches = filter(re.compile(rf"(?i)(^|[\W_])({aliases})($|[\W_])").search, names)
    return [name for name in matches if not re.search(r"(?i)^[a-z]_|err|corr|flag|sig|template|_nb_", name)]

"""The `data` keys that say how a catalogue is read and which of its stars are used."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Annotated, Any, TypedDict

from pydantic import AfterValidator, BeforeValidator, Field, StrictInt, StrictStr

from galaccel.coordinates.phase_space import Frame, VelocityMask
from galaccel.errors import UserError
from galaccel.settings import Between, Expect, Settings, StrictBool, validate_value

MAX_TRACER_EDGE_COUNT = 12
MAX_DISTANCE_SETTING_KPC = 50.0  # a larger distance is probably in pc
MIN_SOLAR_SPEED_KM_S = 100.0  # a smaller v_sun[1] is only the peculiar motion


class SelectionMode(StrEnum):
    """What is assumed about the stars that are missing."""

    COMPLETE = "complete"  # no star is missing
    COLUMN = "column"  # each star's completeness is given in a column
    INFER = "infer"  # the completeness is a function of distance, fitted to the counts
    UNKNOWN = "unknown"  # nothing, so the counts are not used


class TracerMode(StrEnum):
    """How the stars are split into tracers."""

    AUTO = "auto"  # by their photometry
    NONE = "none"  # they are one population
    LABELS = "labels"  # by a column that the user names


class StarTotals(TypedDict):
    """The row counts of a catalogue after the cuts: rows = stars + dropped + cuts."""

    rows: int
    stars: int
    with_radial_velocity: int
    dropped: dict[str, int]  # by reason
    cuts: dict[str, int]  # by key


def _require_ascending(limits: tuple[float, ...]) -> tuple[float, ...]:
    if list(limits) != sorted(set(limits)):
        raise ValueError("the limits are not in ascending order")
    return limits


def _wrap_in_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


Distance = Annotated[float | None, Between(0, MAX_DISTANCE_SETTING_KPC, "kpc")]
Latitude = Annotated[float | None, Between(0, 90, "degrees")]
Speed = Annotated[float, Between(-500, 500, "km/s")]
Limit = Annotated[float, Between(-1e4, 1e4)]
Range = Annotated[tuple[Limit, Limit], AfterValidator(_require_ascending), Expect("a range [low,high]")]
TracerEdges = Annotated[
    tuple[Annotated[float, Between(-20, 20)], ...],
    Field(max_length=MAX_TRACER_EDGE_COUNT),
    AfterValidator(_require_ascending),
    Expect(f"a list of up to {MAX_TRACER_EDGE_COUNT} ascending magnitudes, such as [-1.2,0.4,2.0]"),
]
Identifiers = Annotated[
    StrictStr | Annotated[tuple[StrictInt | StrictStr, ...], BeforeValidator(_wrap_in_list)],
    Expect("a list of source_id values, or the name of a file of them"),
]


def _parse_velocity_mask(ranges: Any) -> VelocityMask:
    annotation = Annotated[dict[Annotated[str, Field(pattern="^v_(R|phi|z)$")], Range], Field(min_length=1)]
    return VelocityMask(**validate_value("", ranges, annotation))


VelocityMasks = Annotated[
    tuple[Annotated[VelocityMask, BeforeValidator(_parse_velocity_mask)], ...],
    BeforeValidator(_wrap_in_list),
    Expect("a list of ranges of v_R, v_phi and v_z in km/s, such as [{v_R:[15,50],v_phi:[180,205]}]"),
]


@dataclass(frozen=True)
class SampleSettings(Settings):
    """The selection of stars from a catalogue or a mock. No cut is on by default."""

    GROUP = "data"
    SHARES_GROUP = True

    selection: SelectionMode | None = None  #: None: inferred from the catalogue
    min_distance: Distance = None  #: from the Sun
    max_distance: Distance = None
    min_latitude: Latitude = None  #: |b|
    max_latitude: Latitude = None
    max_ruwe: Annotated[float | None, Between(0, 1000)] = None  #: stars that fail it lose their velocities
    min_parallax_over_error: Annotated[float | None, Between(0, 10_000)] = None
    absolute_magnitude: Range | None = None  #: brightest and faintest, in G
    tracers: str | None = None  #: auto, none, or a column of labels
    tracer_edges: TracerEdges = ()  #: the faint limit in W of each tracer
    reddening_ratio: Annotated[float | None, Between(0, 10)] = None  #: extinction over colour excess
    correlations: StrictBool = True  #: of parallax and proper motion, in the error draws
    exclude_ids: Identifiers = ()  #: the identifiers, or a file of them
    exclude_velocities: VelocityMasks = ()  #: regions that the estimator avoids
    completeness_column: str | None = None  #: implies selection=column

    def __post_init__(self) -> None:
        for name, upper_limit in (("distance", MAX_DISTANCE_SETTING_KPC), ("latitude", 90)):
            low, high = getattr(self, f"min_{name}"), getattr(self, f"max_{name}")
            if (low or 0) >= (upper_limit if high is None else high):
                raise UserError(f"data.max_{name} must be above 0 and above data.min_{name}.")
        if self.completeness_column is not None:
            if self.selection not in (None, SelectionMode.COLUMN):
                raise UserError("data.completeness_column is used only with data.selection=column.")
            object.__setattr__(self, "selection", SelectionMode.COLUMN)

    @property
    def label_column(self) -> str | None:
        return None if self.tracers in (None, TracerMode.AUTO, TracerMode.NONE, "null") else self.tracers


@dataclass(frozen=True)
class FrameSettings(Settings):
    """The Sun's position and velocity. None selects the file's value, or else the default of `Frame`."""

    GROUP = "data.frame"

    R0: Annotated[float | None, Between(2, 30, "kpc")] = None
    z0: Annotated[float | None, Between(-1, 1, "kpc")] = None
    v_sun: Annotated[
        tuple[Speed, Speed, Speed] | None, Expect("three velocities in km/s, such as [12.9,245.6,7.78]")
    ] = None

    def __post_init__(self) -> None:
        if self.v_sun and self.v_sun[1] < MIN_SOLAR_SPEED_KM_S:
            raise UserError("data.frame.v_sun must include the Galaxy's rotation, as in [12.9,245.6,7.78].")


@dataclass(frozen=True)
class CatalogueSettings(SampleSettings):
    """All the keys of `data=catalogue` that the prepared stars depend on."""

    #: files, directories or globs; none for a table in memory
    path: Annotated[tuple[str, ...], BeforeValidator(_wrap_in_list), Expect("a path or a list of paths")] = ()
    frame: FrameSettings = FrameSettings()
    columns: dict[str, str] = field(default_factory=dict)  #: for a quantity: NAME, NAME:UNIT or -NAME
    #: mas, subtracted from each parallax; or a column, lindegren, or auto for whichever the table allows
    parallax_zero_point: Annotated[
        Annotated[float, Field(strict=True)] | StrictStr,
        Expect("a number in mas, a column, lindegren or auto"),
    ] = "auto"
    fraction: Annotated[float | None, Between(1e-6, 1)] = None  #: a reproducible random subset of rows
    max_magnitude: Annotated[float | None, Between(-2, 40, "mag")] = None  #: the faintest apparent one

    @property
    def sources(self) -> list[str]:
        if not self.path or not all(self.path):
            raise UserError("data=catalogue needs data.path=, a file, a directory, a glob or a list of them.")
        return list(self.path)


def validate_number(key: str, value: Any, low: float, high: float, unit: str = "") -> float:
    """Check that the argument `key` is a number from `low` to `high`, and return it."""
    return validate_value(key, value, Annotated[float, Between(low, high, unit)])


def override_frame(values: Mapping[str, Any] | None, base: Frame) -> Frame:
    """Return `base` with the `data.frame` keys that are set in `values`."""
    overrides = vars(FrameSettings.from_plain(values))
    return replace(base, **{key: value for key, value in overrides.items() if value is not None})

"""The settings of a mock: the galaxy, the volume to draw, and the observation. Units are kpc and km/s.

The field names of Galaxy and its parts are hashed into the seed of the draw, so they must not change.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from galaccel.coordinates.phase_space import Frame
from galaccel.coordinates.volume import Volume
from galaccel.errors import UserError
from galaccel.settings import Between, Settings, StrictBool, validate_value

MAX_STAR_COUNT = 10**8
MAX_HEIGHT_KPC = 30.0  # represents no limit in z
MAX_DISTANCE_KPC = 7.0
SUN_HEIGHT_KPC = 0.01  # Naik et al. 2022
SOLAR_MOTION_KM_S = (11.1, 12.24, 7.25)  # Schönrich, Binney & Dehnen 2010
KICKED_RADII_KPC = (1.0, 16.0)  # Naik et al. 2022
PADDING_SIGMAS = 3.0
PADDING_HEIGHT_KPC = 1.5  # a taller volume is padded for stars at this height
MAX_PADDING_FRACTION = 1.0  # of the distance from the Sun
MIN_PADDED_RADIUS_KPC = 0.5

# The galpy potentials that a configuration may name, without "Potential", and their parameters.
COMPONENT_KINDS = {
    "MiyamotoNagai": ("a", "b"),
    "NFW": ("a",),
    "Hernquist": ("a",),
    "Plummer": ("b",),
    "LogarithmicHalo": ("core", "q"),
    "PowerSphericalwCutoff": ("alpha", "rc"),
    "SoftenedNeedleBar": ("a", "b", "c", "pa"),
}
BAR_KIND = "SoftenedNeedleBar"
MAX_ENTRY_COUNT = 20  # in a list of components or populations

Length = Annotated[float, Between(0.02, 100, "kpc")]
Weight = Annotated[float, Between(1e-4, 100)]
# The types of the keys in an entry of `data.potential`. Any other parameter is a Length.
COMPONENT_KEYS = {
    "share": Annotated[float, Between(1e-4, 1)],
    "dark": StrictBool,
    "alpha": Annotated[float, Between(0, 2)],
    "q": Annotated[float, Between(0.75, 1)],
    "pa": Annotated[float, Between(-math.pi, math.pi, "radians")],
}


@dataclass(frozen=True)
class MassComponent:
    """A galpy potential that gives `share` of the radial force at R0. Lengths in kpc, `pa` in radians."""

    kind: str
    share: float
    parameters: dict[str, float] = field(hash=False)
    dark: bool = False


@dataclass(frozen=True)
class QuasiIsothermalPopulation(Settings):
    """A quasi-isothermal population (Binney 2010), in kpc and km/s. Dispersions are those at R0."""

    weight: Weight
    h_R: Annotated[float, Between(1, 20, "kpc")]
    sigma_R: Annotated[float, Between(10, 100, "km/s")]
    sigma_z: Annotated[float, Between(5, 80, "km/s")] = 0.0  #: by default, σ_R / √3
    h_sigma: Annotated[float, Between(4, 100, "kpc")] = 8.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "sigma_z", self.sigma_z or self.sigma_R / 3**0.5)


@dataclass(frozen=True)
class IsothermalPopulation(Settings):
    """f ∝ exp(−E_J / σ²), with σ in km/s. `weight` is its fraction of the density at (R0, 0, 0)."""

    weight: Weight
    sigma: Annotated[float, Between(10, 200, "km/s")]


Populations = tuple[QuasiIsothermalPopulation, ...] | tuple[IsothermalPopulation, ...]


@dataclass(frozen=True)
class Galaxy:
    """A potential, and the stellar populations in equilibrium in it."""

    components: tuple[MassComponent, ...]
    populations: Populations
    v_c: float = 220.0  # km/s, at R0
    R0: float = 8.0  # kpc
    pattern_speed: float = 0.0  # km/s/kpc

    @property
    def is_isothermal(self) -> bool:
        return isinstance(self.populations[0], IsothermalPopulation)

    @property
    def is_barred(self) -> bool:
        return any(component.kind == BAR_KIND for component in self.components)


def _make_disc(share: float, a: float, b: float, dark: bool = False) -> MassComponent:
    return MassComponent("MiyamotoNagai", share, {"a": a, "b": b}, dark)


def _make_populations(*rows: tuple[float, ...]) -> Populations:
    return tuple(QuasiIsothermalPopulation(*row) for row in rows)


# Each row is weight, h_R, sigma_R, and optionally sigma_z and h_sigma.
POPULATIONS: dict[str, Populations] = {
    # Naik et al. 2022, table 1
    "paper": _make_populations(
        (0.10, 2.0, 60.0),
        (0.15, 2.0, 52.0),
        (0.25, 2.6, 52.0),
        (0.25, 2.6, 44.0),
        (0.15, 3.2, 44.0),
        (0.10, 3.2, 36.0),
    ),
    "dark_disc": _make_populations(
        (0.25, 3.0, 32.0, 18.0, 9.0), (0.45, 2.5, 45.0, 27.0, 9.0), (0.30, 2.2, 62.0, 40.0, 9.0)
    ),
    "heavy": _make_populations(
        (0.25, 3.5, 30.0, 19.0, 10.0), (0.45, 2.8, 38.0, 25.0, 10.0), (0.30, 2.3, 50.0, 33.0, 7.0)
    ),
    # For data=sky: the ages are 0.8, 2.4, 6 and 12 Gyr.
    "ages": _make_populations(
        (0.10, 3.2, 22.0, 8.0, 10.0),
        (0.25, 2.9, 30.0, 14.0, 9.0),
        (0.45, 2.6, 39.0, 22.0, 9.0),
        (0.20, 2.2, 55.0, 38.0, 8.0),
    ),
    # Near corotation the centrifugal term flattens the density in R, so a cool disc fills the volume.
    "isothermal": (IsothermalPopulation(0.6, 28.0), IsothermalPopulation(0.4, 42.0)),
    # Without rotation, the velocity dispersion alone supports the stars.
    "hot": (IsothermalPopulation(0.6, 90.0), IsothermalPopulation(0.4, 120.0)),
}

_BULGE = MassComponent("PowerSphericalwCutoff", 0.05, {"alpha": 1.8, "rc": 1.9})
_HEAVY_BULGE = MassComponent("Hernquist", 0.08, {"a": 0.6})
_BAR = MassComponent(BAR_KIND, 0.25, {"a": 5.0, "b": 0.1, "c": 1.0, "pa": 0.5})
_HALO = MassComponent("NFW", 0.35, {"a": 16.0}, dark=True)
_HEAVY_HALO = MassComponent("NFW", 0.42, {"a": 19.0}, dark=True)
GALAXIES = {
    # MWPotential2014 (Bovy 2015)
    "paper": Galaxy((_BULGE, _make_disc(0.6, 3.0, 0.28), _HALO), POPULATIONS["paper"]),
    "dark_disc": Galaxy(
        (_BULGE, _make_disc(0.52, 3.0, 0.28), _make_disc(0.08, 3.0, 0.1, dark=True), _HALO),
        POPULATIONS["dark_disc"],
    ),
    "heavy": Galaxy(
        (_HEAVY_BULGE, _make_disc(0.38, 3.8, 0.35), _make_disc(0.12, 2.6, 0.9), _HEAVY_HALO),
        POPULATIONS["heavy"],
        v_c=240.0,
    ),
    "barred": Galaxy(
        (_BAR, _make_disc(0.4, 3.5, 0.28), _HALO), POPULATIONS["isothermal"], pattern_speed=27.5
    ),
}


def _parse_potential(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _validate_choice("data.potential", value, GALAXIES)
    components = tuple(_parse_component(*entry) for entry in _iterate_entries("data.potential", value))
    total = sum(component.share for component in components)
    if abs(total - 1) > 1e-6:
        raise UserError(f"The shares in data.potential add up to {total:.7g}: make them add up to 1.")
    return components


def _parse_component(key: str, entry: dict[str, Any]) -> MassComponent:
    kind = _validate_choice(f"{key}.kind", entry.pop("kind", None), COMPONENT_KINDS)
    entry.setdefault("dark", False)
    names = ("share", "dark", *COMPONENT_KINDS[kind])
    if unknown := sorted(entry.keys() - names):
        raise UserError(f"There is no key {key}.{unknown[0]}. Choose from kind, {', '.join(names)}.")
    values = {
        name: validate_value(f"{key}.{name}", entry.get(name), COMPONENT_KEYS.get(name, Length))
        for name in names
    }
    return MassComponent(kind, share=values.pop("share"), dark=values.pop("dark"), parameters=values)


def _parse_populations(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return _validate_choice("data.populations", value, POPULATIONS)
    entries = list(_iterate_entries("data.populations", value))
    kind = IsothermalPopulation if "sigma" in entries[0][1] else QuasiIsothermalPopulation
    return tuple(validate_value(key, {"weight": 1} | entry, kind) for key, entry in entries)


def _validate_choice(key: str, value: Any, names: Mapping[str, Any]) -> str:
    return validate_value(key, value, Literal[tuple(names)])


def _iterate_entries(key: str, entries: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the full key of each entry, and its mapping without the null values."""
    if not 1 <= len(entries) <= MAX_ENTRY_COUNT:
        raise UserError(f"{key} must list 1 to {MAX_ENTRY_COUNT} entries, not {len(entries)}.")
    for index, entry in enumerate(entries):
        if not isinstance(entry, Mapping):
            raise UserError(f"{key}[{index}] must be a mapping of keys to values, not {entry!r}.")
        yield f"{key}[{index}]", {name: value for name, value in entry.items() if value is not None}


# Each is a name or a list. For a union type, pydantic would report an error for every branch.
PotentialKey = Annotated[str | tuple[MassComponent, ...], PlainValidator(_parse_potential)]
PopulationsKey = Annotated[str | Populations, PlainValidator(_parse_populations)]
CompletenessLaw = Literal["exponential", "gaussian", "logistic", "magnitude"]
Fraction = Annotated[float, Between(0, 1)]


@dataclass(frozen=True)
class KickSettings(Settings):
    """A `fraction` of the disc gained `v_z`, `time` ago (Naik et al. 2022, section 4.2)."""

    fraction: Fraction = 0.0
    v_z: Annotated[float, Between(-100, 100, "km/s")] = 20.0
    time: Annotated[float, Between(0, 5000, "Myr")] = 0.0


@dataclass(frozen=True)
class MeasurementErrorSettings(Settings):
    """Gaussian standard errors. With data=sky, they are those at the magnitude limit."""

    parallax: Annotated[float, Between(0, 1, "mas")] = 0.0
    parallax_fraction: Annotated[float, Between(0, 0.3)] = 0.0  #: of the parallax, added in quadrature
    proper_motion: Annotated[float, Between(0, 10, "mas/yr")] = 0.0
    radial_velocity: Annotated[float, Between(0, 50, "km/s")] = 0.0
    applied: StrictBool = True  #: if false, the errors are quoted but the values stay exact

    def __bool__(self) -> bool:
        return any((self.parallax, self.parallax_fraction, self.proper_motion, self.radial_velocity))


@dataclass(frozen=True)
class DistanceCompletenessSettings(Settings):
    """The completeness as a function of distance."""

    law: CompletenessLaw | None = None
    scale: Annotated[float, Between(0.05, 100, "kpc")] = 1.0


@dataclass(frozen=True)
class DustCloudSettings(Settings):
    """A round cloud at (l, b) that hides a `fraction` of the stars beyond `distance`."""

    fraction: Fraction = 0.0
    l: Annotated[float, Between(-360, 360, "degrees")] = 60.0
    b: Annotated[float, Between(-90, 90, "degrees")] = 10.0
    radius: Annotated[float, Between(1, 90, "degrees")] = 30.0
    distance: Annotated[float, Between(0, 100, "kpc")] = 0.2


@dataclass(frozen=True)
class SkySettings(Settings):
    """A magnitude limit and a layer of dust. The defaults resemble Gaia DR3's radial velocities."""

    limit: Annotated[float, Between(8, 25, "mag")] = 14.0  #: in G − colour_term × (BP − RP)
    colour_term: Fraction = 0.8  #: 0.8 gives about G_RVS
    hot_limit: Annotated[float, Between(5, 25, "mag")] = 12.0  #: for hot stars, if it is the brighter
    softness: Annotated[float, Between(0.001, 1, "mag")] = 0.1  #: the Gaussian width of the limit
    dust: Annotated[float, Between(0, 5, "mag/kpc")] = 0.8  #: the mean A_G in the plane
    dust_height: Annotated[float, Between(0.03, 1, "kpc")] = 0.1
    clumpiness: Annotated[float, Between(0, 2)] = 1.0  #: the standard deviation of ln(dust density)
    reddening_ratio: Annotated[float, Between(1, 6)] = 1.9  #: A_G / E(BP − RP)
    extinction_column: StrictBool = True
    gap: Annotated[float | None, Between(5, 20, "mag")] = None  #: the G where a brighter catalogue joins
    binaries: Fraction = 0.0  #: the fraction of the stars that have an unresolved companion
    keep_hot: StrictBool = False  #: hot stars beyond `hot_limit` stay, with no radial velocity


@dataclass(frozen=True)
class MockSettings(Settings):
    """The keys of ``data=mock`` and ``data=sky``.

    ``MockSettings.from_plain(keys)`` validates a mapping of them. An absent key takes its default.

    Examples
    --------
    >>> from galaccel.mock.settings import MockSettings
    >>> MockSettings.from_plain({"potential": "heavy", "n_stars": 1e5}).galaxy.v_c
    240.0
    """

    GROUP = "data"
    SHARES_GROUP = True

    n_stars: Annotated[int, Between(1, MAX_STAR_COUNT)] = 10**6
    seed: Annotated[int, Between(0, 2**32 - 1)] = 0
    sampler: Literal["exact", "emcee"] = "exact"
    # A value of None comes from the galaxy that `potential` names or, for a list, from the paper's galaxy.
    potential: PotentialKey = "paper"
    populations: PopulationsKey | None = None
    v_c: Annotated[float | None, Between(100, 400, "km/s")] = None
    R0: Annotated[float | None, Between(4, 15, "kpc")] = None
    pattern_speed: Annotated[float | None, Between(-100, 100, "km/s/kpc")] = None
    # A wedge or, given `max_distance`, a sphere round the Sun.
    R_min: Annotated[float | None, Between(1, 20, "kpc")] = None  #: None: R0 − 1
    R_max: Annotated[float | None, Between(1, 20, "kpc")] = None  #: None: R0 + 1
    half_azimuth: Annotated[float, Between(0.001, math.pi, "radians")] = math.pi / 25
    z_max: Annotated[float, Between(0.05, MAX_HEIGHT_KPC, "kpc")] = MAX_HEIGHT_KPC
    max_distance: Annotated[float | None, Between(0.05, MAX_DISTANCE_KPC, "kpc")] = None
    kick: KickSettings = field(default_factory=KickSettings)
    errors: MeasurementErrorSettings = field(default_factory=MeasurementErrorSettings)
    missing_rv: Fraction = 0.0
    fading: DistanceCompletenessSettings = field(default_factory=DistanceCompletenessSettings)
    dust: DustCloudSettings = field(default_factory=DustCloudSettings)
    sky: SkySettings | None = None
    observer: Frame | None = None  #: overrides the galaxy's Sun, for a file format that records no frame

    def __post_init__(self) -> None:
        galaxy = self.galaxy
        R_min, R_max = self._radii
        if not galaxy.is_isothermal and (galaxy.is_barred or galaxy.pattern_speed):
            raise UserError("A bar or a nonzero data.pattern_speed needs data.populations=isothermal.")
        if R_max - R_min < 0.1:
            raise UserError(f"data.R_max ({R_max:g}) must exceed data.R_min ({R_min:g}) by 0.1 kpc or more.")
        if (self.max_distance or 0) > galaxy.R0 - 1:
            raise UserError(f"data.max_distance must be at most R0 - 1, which is {galaxy.R0 - 1:g} kpc.")
        if self.sky and (galaxy.is_isothermal or self.sampler != "exact" or self.has_completeness):
            raise UserError("data=sky excludes isothermal populations, data.sampler, data.fading, data.dust.")
        if self.sky and self.max_distance is None:
            raise UserError("data=sky fills a sphere round the Sun: set data.max_distance.")
        if self.kick.fraction and galaxy.is_isothermal:
            raise UserError("Isothermal populations form no disc to kick: set data.kick.fraction=0.")
        if self.kick.fraction and self.sampler != "exact":
            raise UserError("A kicked mock needs data.sampler=exact.")

    @cached_property
    def galaxy(self) -> Galaxy:
        if isinstance(self.potential, str):
            base = GALAXIES[self.potential]
        else:
            base = replace(GALAXIES["paper"], components=self.potential)
        populations = POPULATIONS[self.populations] if isinstance(self.populations, str) else self.populations
        overrides = {key: getattr(self, key) for key in ("v_c", "R0", "pattern_speed")}
        overrides["populations"] = populations
        return replace(base, **{key: value for key, value in overrides.items() if value is not None})

    @property
    def frame(self) -> Frame:
        U, V, W = SOLAR_MOTION_KM_S
        return self.observer or Frame(self.galaxy.R0, SUN_HEIGHT_KPC, (U, self.galaxy.v_c + V, W))

    @property
    def volume(self) -> Volume:
        if self.max_distance is not None:
            return _make_sphere(self.frame, self.max_distance, self.z_max)
        return _make_wedge(*self._radii, self.half_azimuth, self.z_max)

    @property
    def padded_volume(self) -> Volume:
        """The volume of all true positions that parallax errors can scatter into `volume`.

        Without the padding, stars would scatter out at every edge and none would scatter in.
        """
        volume, errors, R_sun = self.volume, self.errors, self.frame.R_sun
        if not (errors.parallax or errors.parallax_fraction):
            return volume
        half_width = max(R_sun - volume.R_min, volume.R_max - R_sun)
        corner = math.hypot(half_width, R_sun * volume.phi_max, min(volume.z_max, PADDING_HEIGHT_KPC))
        # Applied errors count twice, since each member of an ensemble resamples them.
        sigmas = PADDING_SIGMAS * (math.sqrt(2) if errors.applied else 1)
        parallax_ratio = max(1 - sigmas * errors.parallax * (volume.max_distance or corner), 1e-3)
        scale = min((1 + sigmas * errors.parallax_fraction) / parallax_ratio, 1 + MAX_PADDING_FRACTION)
        z_max = min(self.z_max * scale, MAX_HEIGHT_KPC)
        if volume.max_distance:
            radius = min(volume.max_distance * scale, R_sun - MIN_PADDED_RADIUS_KPC)
            return _make_sphere(self.frame, radius, z_max)
        padding = (scale - 1) * half_width
        R_min = max(volume.R_min - padding, MIN_PADDED_RADIUS_KPC)
        return _make_wedge(R_min, volume.R_max + padding, min(volume.phi_max * scale, math.pi), z_max)

    @property
    def has_completeness(self) -> bool:
        return self.fading.law is not None or self.dust.fraction > 0

    @property
    def _radii(self) -> tuple[float, float]:
        return self.R_min or self.galaxy.R0 - 1, self.R_max or self.galaxy.R0 + 1


def _make_wedge(R_min: float, R_max: float, half_azimuth: float, z_max: float) -> Volume:
    return Volume(R_min, R_max, -z_max, z_max, -half_azimuth, half_azimuth)


def _make_sphere(frame: Frame, radius: float, z_max: float) -> Volume:
    half_azimuth = math.asin(radius / frame.R_sun)
    z_range = max(frame.z0 - radius, -z_max), min(frame.z0 + radius, z_max)
    R_range = frame.R_sun - radius, frame.R_sun + radius
    return Volume(*R_range, *z_range, -half_azimuth, half_azimuth, max_distance=radius)

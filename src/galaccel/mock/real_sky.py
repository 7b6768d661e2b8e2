"""A magnitude-limited survey, through dust, of stars of several ages.

Most stars of a volume are too faint to detect. So each age is drawn only with the probability that its stars
are detectable without dust, and each star then takes one of the detectable luminosities. Dust and the soft
magnitude limit reject the rest. This is equivalent to drawing every star and observing it.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import ndtr

from galaccel.coordinates.phase_space import Array, Frame, Stars
from galaccel.mock.sampling import SamplingRegion, merge_streams
from galaccel.mock.settings import MockSettings, QuasiIsothermalPopulation, SkySettings
from galaccel.selection.photometry import compute_distance_modulus

# A toy colour-magnitude diagram in Gaia's bands. It has the features of a real one, but is not an isochrone.
DIAGRAM_STAR_COUNT = 200_000  # born at each age: enough to leave thousands of giants
IMF_SLOPE = 2.3  # dN/dm ∝ m^−2.3
# The zero-age main sequence.
ZAMS_MASS = np.array([0.65, 0.8, 1.0, 1.3, 1.6, 2.0, 3.0, 5.0])  # M☉
ZAMS_MAGNITUDE = (7.6, 6.1, 4.95, 3.6, 2.7, 1.9, 0.7, -0.7)  # M_G
ZAMS_COLOUR = (1.60, 1.10, 0.80, 0.53, 0.30, 0.08, -0.10, -0.25)  # BP − RP
SOLAR_LIFETIME_GYR, LIFETIME_SLOPE = 10.0, 3.0  # the main-sequence lifetime is 10 Gyr × m^−3
# Age over that lifetime at the turn-off, the start of the giant branch, the red clump, and the end.
TURN_OFF_PHASE, GIANT_PHASE, CLUMP_PHASE, END_PHASE = 1.0, 1.08, 1.16, 1.21
BRIGHTENING_MAG, REDDENING_MAG = 0.9, 0.06  # in M_G and in BP − RP, from birth to the turn-off
GIANT_TIP_MAGNITUDE = -2.5
GIANT_BRANCH = ((-2.5, 0.5, 3.5), (1.9, 1.25, 1.0))  # M_G, and BP − RP there
RED_CLUMP = (0.45, 1.2)  # M_G and BP − RP
MAGNITUDE_SCATTER, COLOUR_SCATTER = 0.13, 0.035  # mag: represents metallicity and binaries
SIGMA_Z_AT_1_GYR = 9.0  # σ_z = 9 km/s × √(age / Gyr), close to the local age-velocity relation
AGE_RANGE_GYR = (0.3, 12.0)

# The dust clouds fill a periodic cube.
CELL_SIZE_KPC = 0.05
CELL_COUNT = 64  # along each side
CLOUD_SIZE_KPC = 0.07  # the standard deviation of the Gaussian smoothing
EXTINCTION_TABLE_SHAPE = (181, 81, 64)  # longitude, latitude and distance
LATITUDE_SCALE = 0.1  # the table is uniform in arsinh(sin b / 0.1), so it is finest in the plane

HOT_STAR_COLOUR = 0.5  # intrinsic BP − RP at 6750 K: hotter stars have a brighter limit (Katz et al. 2023)
LIMIT_CUTOFF_SIGMAS = 3.0  # no star is detected more than this many times `softness` beyond the limit
# Like Tycho-2, the brighter catalogue ends at G + GAP_COLOUR_TERM × (BP − RP) = `gap` + GAP_OFFSET_MAG.
GAP_OFFSET_MAG, GAP_COLOUR_TERM, GAP_SOFTNESS_MAG = 0.3, 0.6, 0.12
MIN_COMPANION_MAGNITUDE = 3.5  # M_G
BINARY_RUWE_SCALE_KPC = 0.3  # the median binary adds this over its distance to RUWE, in quadrature
PHOTOMETRIC_ERROR_MAG = 0.005  # in G and in BP − RP
# The extinction column has the errors of a fit to one star's spectrum.
EXTINCTION_ERROR_MAG, EXTINCTION_ERROR_FRACTION = 0.12, 0.15
MISSING_EXTINCTION_FRACTION = 0.1


def compute_age(sigma_z: float) -> float:
    """Compute the age in Gyr of a population whose vertical dispersion is `sigma_z` km/s."""
    return float(np.clip((sigma_z / SIGMA_Z_AT_1_GYR) ** 2, *AGE_RANGE_GYR))


def sample_intrinsic_photometry(age: float) -> tuple[Array, Array]:
    """Return M_G and BP − RP of an unbiased, deterministic sample of the stars that are `age` Gyr old."""
    rng = np.random.default_rng(0)
    mass = np.linspace(*ZAMS_MASS[[0, -1]] ** (1 - IMF_SLOPE), DIAGRAM_STAR_COUNT) ** (1 / (1 - IMF_SLOPE))
    phase = age * mass**LIFETIME_SLOPE / SOLAR_LIFETIME_GYR
    mass, phase = mass[phase < END_PHASE], phase[phase < END_PHASE]

    evolution = np.minimum(phase, TURN_OFF_PHASE) ** 2
    magnitude = np.interp(mass, ZAMS_MASS, ZAMS_MAGNITUDE) - BRIGHTENING_MAG * evolution
    colour = np.interp(mass, ZAMS_MASS, ZAMS_COLOUR) + REDDENING_MAG * evolution
    # Subgiants redden at constant magnitude, and giants then brighten at an increasing rate.
    magnitude += (GIANT_TIP_MAGNITUDE - magnitude) * np.interp(phase, (GIANT_PHASE, CLUMP_PHASE), (0, 1)) ** 3
    giant_weight = np.interp(phase, (TURN_OFF_PHASE, GIANT_PHASE), (0, 1))
    colour += (np.interp(magnitude, *GIANT_BRANCH) - colour) * giant_weight
    magnitude[phase > CLUMP_PHASE], colour[phase > CLUMP_PHASE] = RED_CLUMP
    return rng.normal(magnitude, MAGNITUDE_SCATTER), rng.normal(colour, COLOUR_SCATTER)


class MockDustLayer:
    """dA_G/ds = dust · exp(−|z| / dust_height) · exp(c g − c²/2), tabulated to `max_distance` kpc.

    g is a unit Gaussian random field and c is the clumpiness, so the last factor has a mean of 1.
    """

    def __init__(self, sky: SkySettings, frame: Frame, max_distance: float, seed: int) -> None:
        self.frame = frame
        self.max_distance = max_distance
        noise = np.random.default_rng([seed, 4]).standard_normal((CELL_COUNT,) * 3)
        clouds = gaussian_filter(noise, CLOUD_SIZE_KPC / CELL_SIZE_KPC, mode="wrap")
        clouds = np.exp(sky.clumpiness * clouds / clouds.std() - sky.clumpiness**2 / 2)

        l = np.linspace(-np.pi, np.pi, EXTINCTION_TABLE_SHAPE[0])[:, None, None]
        latitude = np.linspace(-1, 1, EXTINCTION_TABLE_SHAPE[1])[:, None]
        sin_b = LATITUDE_SCALE * np.sinh(latitude * np.arcsinh(1 / LATITUDE_SCALE))
        s = max_distance * np.linspace(0, 1, EXTINCTION_TABLE_SHAPE[2]) ** 2
        projected = s * np.sqrt(np.maximum(1 - sin_b**2, 0))
        x, y, z = np.broadcast_arrays(projected * np.cos(l), projected * np.sin(l), frame.z0 + s * sin_b)
        density = map_coordinates(clouds, np.array([x, y, z]) / CELL_SIZE_KPC, order=1, mode="grid-wrap")
        density *= sky.dust * np.exp(-np.abs(z) / sky.dust_height)
        self.table = cumulative_trapezoid(density, s, initial=0)

    def compute_extinction(self, stars: Stars) -> Array:
        """Compute A_G in magnitudes."""
        distance = self.frame.compute_distance(stars.R, stars.phi, stars.z)
        inward, along, up = self.frame.compute_offset_from_sun(stars.R, stars.phi, stars.z)
        longitude = np.arctan2(along, inward) / np.pi
        latitude = np.arcsinh(up / distance / LATITUDE_SCALE) / np.arcsinh(1 / LATITUDE_SCALE)
        fractions = np.array([(longitude + 1) / 2, (latitude + 1) / 2, np.sqrt(distance / self.max_distance)])
        indices = fractions * (np.array(EXTINCTION_TABLE_SHAPE)[:, None] - 1)
        return map_coordinates(self.table, indices, order=1, mode="nearest")


class LuminositySample:
    """The stars of one age in Gyr, sorted by decreasing distance modulus at the survey's limit."""

    def __init__(self, age: float, sky: SkySettings, frame: Frame) -> None:
        self.age = age
        self.frame = frame
        magnitude, colour = sample_intrinsic_photometry(age)
        # A companion is a dwarf of uniform mass ratio q, whose luminosity is proportional to q⁵.
        uniform, mass_ratio = np.random.default_rng(1).random((2, len(magnitude)))
        is_binary = uniform < sky.binaries
        flux_ratio = mass_ratio**5 * 10 ** (-0.4 * np.maximum(MIN_COMPANION_MAGNITUDE - magnitude, 0))
        magnitude = np.where(is_binary, magnitude - 2.5 * np.log10(1 + flux_ratio), magnitude)

        hot_limit = sky.limit if sky.keep_hot else min(sky.hot_limit, sky.limit)
        limit = np.where(colour < HOT_STAR_COLOUR, hot_limit, sky.limit)
        max_modulus = limit - (magnitude - sky.colour_term * colour)
        order = np.argsort(-max_modulus)
        self.properties = np.array([magnitude, colour, max_modulus, is_binary])[:, order]
        cutoff = LIMIT_CUTOFF_SIGMAS * sky.softness
        self.moduli = np.linspace(max_modulus.min(), max_modulus.max(), 2000) + cutoff
        self.fractions = np.searchsorted(-max_modulus[order], cutoff - self.moduli, side="right") / len(order)

    def compute_visible_fraction(self, stars: Stars) -> Array:
        """Compute an upper bound on the leading fraction of the sample that is detectable at each star."""
        modulus = compute_distance_modulus(self.frame.compute_distance(stars.R, stars.phi, stars.z))
        index = (modulus - self.moduli[0]) / (self.moduli[1] - self.moduli[0])
        return self.fractions[np.clip(index, 0, len(self.fractions) - 1).astype(int)]

    def sample(self, stars: Stars, rng: np.random.Generator) -> Array:
        """Draw a detectable M_G, BP − RP, limiting distance modulus and binary flag for N stars: (4, N)."""
        quantile = rng.random(len(stars)) * self.compute_visible_fraction(stars)
        return self.properties[:, (quantile * self.properties.shape[1]).astype(int)]


@dataclass(frozen=True)
class DetectedStars:
    """The true stars that the survey detects."""

    stars: Stars
    age: Array  # Gyr
    limit_offset: Array  # magnitude minus data.sky.limit, so nearly always negative
    photometry: dict[str, Array]  # as measured, by Gaia's column names; with ruwe if there are binaries
    has_velocity: Array


class SkySurvey:
    """The survey of `data=sky`, whose true stars are cached below `cache`."""

    def __init__(self, settings: MockSettings, sky: SkySettings, cache: Path) -> None:
        self.settings = settings
        self.sky = sky
        volume = settings.padded_volume
        assert volume.max_distance is not None
        self.dust = MockDustLayer(sky, settings.frame, volume.max_distance, settings.seed)
        self.streams = []
        self.luminosities = []  # one for each stream
        for index, population in enumerate(settings.galaxy.populations):
            assert isinstance(population, QuasiIsothermalPopulation)
            luminosities = LuminositySample(compute_age(population.sigma_z), sky, settings.frame)
            key = [index, sky.limit, sky.hot_limit, sky.colour_term, sky.softness]
            key += [sky.binaries, sky.keep_hot] if sky.binaries or sky.keep_hot else []
            single_age = replace(settings, populations=(population,))
            keep_probability = luminosities.compute_visible_fraction
            region = SamplingRegion(single_age, cache, volume, None, keep_probability, key)
            for stream in region.build_streams():
                self.streams.append(stream)
                self.luminosities.append(luminosities)

    def draw_detected_stars(self, count: int) -> DetectedStars:
        """Draw `count` potentially detectable stars, and return those that are detected."""
        sky = self.sky
        rng = np.random.default_rng([self.settings.seed, 5])
        stars, stream_indices = merge_streams(self.streams, count)
        properties = np.empty((4, count))
        for index, luminosities in enumerate(self.luminosities):
            rows = np.flatnonzero(stream_indices == index)
            properties[:, rows] = luminosities.sample(stars.take(rows), rng)
        magnitude, intrinsic_colour, max_modulus, is_binary = properties

        distance = self.settings.frame.compute_distance(stars.R, stars.phi, stars.z)
        modulus = compute_distance_modulus(distance)
        extinction = self.dust.compute_extinction(stars)
        reddening = extinction / sky.reddening_ratio
        limit_offset = modulus + extinction - sky.colour_term * reddening - max_modulus
        sigmas_beyond_limit = limit_offset / sky.softness
        mask = (sigmas_beyond_limit < LIMIT_CUTOFF_SIGMAS) & (rng.random(count) < ndtr(-sigmas_beyond_limit))
        G = magnitude + modulus + extinction
        colour = intrinsic_colour + reddening
        if sky.gap is not None:
            completeness = ndtr((sky.gap + GAP_OFFSET_MAG - G - GAP_COLOUR_TERM * colour) / GAP_SOFTNESS_MAG)
            mask &= (sky.gap <= G) | (rng.random(count) < completeness)

        G, colour, extinction = G[mask], colour[mask], extinction[mask]
        photometry = {
            "phot_g_mean_mag": rng.normal(G, PHOTOMETRIC_ERROR_MAG),
            "bp_rp": rng.normal(colour, PHOTOMETRIC_ERROR_MAG),
        }
        if sky.extinction_column:
            error = np.hypot(EXTINCTION_ERROR_MAG, EXTINCTION_ERROR_FRACTION * extinction)
            noisy = rng.normal(extinction, error).clip(0)
            is_missing = rng.random(len(G)) < MISSING_EXTINCTION_FRACTION
            photometry["ag_gspphot"] = np.where(is_missing, np.nan, noisy)
        if sky.binaries:
            excess = is_binary[mask] * BINARY_RUWE_SCALE_KPC * rng.lognormal(0, 1, len(G)) / distance[mask]
            photometry["ruwe"] = np.hypot(rng.normal(1, 0.07, len(G)), excess)
        G_RVS = G - sky.colour_term * colour
        lacks_velocity = sky.keep_hot & (intrinsic_colour[mask] < HOT_STAR_COLOUR) & (sky.hot_limit < G_RVS)
        age = np.array([luminosities.age for luminosities in self.luminosities])[stream_indices[mask]]
        return DetectedStars(stars.take(mask), age, G_RVS - sky.limit, photometry, ~lacks_velocity)

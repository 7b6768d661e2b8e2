"""Per-star photometry, the reddening-free Wesenheit magnitude, and validation of the photometric columns."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.volume import locate_sightlines
from galaccel.errors import UserError
from galaccel.io.catalogue import Catalogue
from galaccel.utils.binning import compute_histograms

# A_G / E(BP − RP) (Wang & Chen 2019, ApJ 877, 116) and A_V / E(B − V) (Cardelli et al. 1989, ApJ 345, 245)
REDDENING_RATIOS = {"gaia": 1.9, "johnson": 3.1}
ONE_POPULATION_HINT = "or set data.tracers=none to use the stars as one population"

# Bounds that any broad-band survey of disc stars satisfies with a wide margin.
MIN_MEASURED_FRACTION = 0.5
MIN_EXPLAINED_COLOUR_VARIANCE = 0.01  # fraction explained by the luminosity; real stars give 0.2 or more


@dataclass(frozen=True)
class Photometry:
    """Arrays of shape (star,), in kpc and mag.

    `absolute_magnitude` is m − μ and includes the extinction. `extinction` is the catalogue's column, if it
    has one. `reddening_ratio` is the extinction over the colour excess.
    """

    R: Array
    z: Array
    sightline: Array
    distance: Array
    absolute_magnitude: Array
    colour: Array
    extinction: Array | None
    reddening_ratio: float

    @classmethod
    def from_catalogue(cls, catalogue: Catalogue, rows: Array | slice, reddening_ratio: float) -> Self:
        """Extract the photometry of `rows` from a catalogue that has a magnitude and a colour."""
        extras = catalogue.extras
        R, phi, z = catalogue.R[rows], catalogue.phi[rows], catalogue.z[rows]
        sightline, distance = locate_sightlines(R, phi, z, catalogue.frame)
        absolute_magnitude = extras["magnitude"][rows] - compute_distance_modulus(distance)
        extinction = extras["extinction"][rows] if "extinction" in extras else None
        colour = extras["colour"][rows]
        return cls(R, z, sightline, distance, absolute_magnitude, colour, extinction, reddening_ratio)

    @property
    def wesenheit(self) -> Array:
        """W = m − μ − k c (Madore 1982). Dust adds A to m and A / k to c, so W is unchanged."""
        return self.absolute_magnitude - self.reddening_ratio * self.colour


@dataclass(frozen=True)
class ColourMagnitudeDiagram:
    """The observed diagram. `counts` has shape (colour, absolute magnitude), and the edges are in mag."""

    colour_edges: Array
    absolute_edges: Array
    counts: Array
    reddening_ratio: float
    magnitude_column: str
    colour_column: str

    @classmethod
    def from_photometry(cls, photometry: Photometry, columns: dict[str, str]) -> Self:
        """Bin the stars. `columns` maps each quantity to its column name in the catalogue."""
        coordinates = [photometry.colour, photometry.absolute_magnitude]
        # Catalogues round to 0.01 mag, so bin widths that are multiples of 0.01 avoid aliasing.
        edges = [
            np.arange(*np.quantile(values, [2e-4, 1 - 2e-4]).round(2), step) + 0.005
            for values, step in zip(coordinates, (0.03, 0.1), strict=True)
        ]
        counts = compute_histograms(coordinates, edges, [np.ones(len(photometry.colour))])[0].astype(np.int32)
        names = columns["magnitude"], columns["colour"]
        return cls(edges[0], edges[1], counts, photometry.reddening_ratio, *names)


def compute_distance_modulus(distance: Array) -> Array:
    """Return μ = 5 log₁₀(d / 10 pc) for a `distance` in kpc."""
    return 5 * np.log10(np.maximum(distance, 1e-6)) + 10


def convert_modulus_to_distance(moduli: Array) -> Array:
    """Return the distance in kpc for each distance modulus."""
    return 10 ** (moduli / 5 - 2)


def resolve_reddening_ratio(catalogue: Catalogue, requested: float | None) -> float:
    """Return the `requested` ratio, or else that of the catalogue's bands.

    Raise UserError if the catalogue lacks a magnitude, a colour or azimuths, or its bands are unknown.
    """
    for quantity in ("magnitude", "colour"):
        if quantity not in catalogue.extras:
            raise UserError(
                f"Tracers need a magnitude and a colour, and the catalogue has no {quantity}. "
                f"Name its column with data.columns.{quantity}, {ONE_POPULATION_HINT}."
            )
    if not catalogue.has_azimuth:
        raise UserError(f"Tracers need each star's distance. Add a column phi, {ONE_POPULATION_HINT}.")
    if requested is not None:
        return requested
    if catalogue.bands not in REDDENING_RATIOS:
        raise UserError(
            f"The bands of {catalogue.columns['magnitude']} and {catalogue.columns['colour']} are not known. "
            "Set data.reddening_ratio to their extinction over colour excess (1.9 for G and BP-RP, 3.1 for V "
            f"and B-V), {ONE_POPULATION_HINT}."
        )
    return REDDENING_RATIOS[catalogue.bands]


def validate_photometry(photometry: Photometry, columns: dict[str, str]) -> None:
    """Raise UserError if the magnitudes or colours are implausible. `columns` gives their column names."""

    def make_error(quantity: str, reason: str) -> UserError:
        return UserError(
            f"Column {columns[quantity]} cannot be the stars' {quantity}: {reason}. "
            f"Name another with data.columns.{quantity}, {ONE_POPULATION_HINT}."
        )

    for quantity, values in (("magnitude", photometry.absolute_magnitude), ("colour", photometry.colour)):
        if (fraction := np.isfinite(values).mean()) < MIN_MEASURED_FRACTION:
            raise make_error(quantity, f"only {fraction:.0%} of them have a value")
    low, median, high = np.nanpercentile(photometry.colour, [5, 50, 95])
    if not (-0.3 <= median <= 3.5 and 0.02 <= high - low <= 2.0):
        raise make_error("colour", f"most of its values lie from {low:.3g} to {high:.3g}")
    if not -4 <= (median := np.nanmedian(photometry.absolute_magnitude)) <= 13:
        raise make_error("magnitude", f"it gives a median absolute magnitude of {median:.3g}")
    colour = np.clip(photometry.colour, low, high)
    if _compute_explained_variance(photometry.absolute_magnitude, colour) < MIN_EXPLAINED_COLOUR_VARIANCE:
        raise make_error("colour", "it does not change with their luminosity")


def _compute_explained_variance(absolute_magnitude: Array, colour: Array) -> float:
    """Return the variance of the mean colour between luminosity deciles, over the colour's total variance."""
    is_finite = np.isfinite(absolute_magnitude + colour)
    deciles = np.array_split(colour[is_finite][np.argsort(absolute_magnitude[is_finite])], 10)
    return float(np.var([decile.mean() for decile in deciles]) / colour[is_finite].var())

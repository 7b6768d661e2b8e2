"""Each star's parallax zero point, from a column or by Lindegren et al. (2021, A&A 649, A4)."""

import warnings
from collections import Counter

import numpy as np

from galaccel.coordinates.phase_space import Array, StarColumns
from galaccel.errors import AnalysisWarning, UserError
from galaccel.io.column_names import ZERO_POINT_INPUTS

AUTO, LINDEGREN = "auto", "lindegren"
MAX_ZERO_POINT_MAS = 0.5  # Gaia's are a few hundredths, so a larger one is in µas
DEFAULT_ZERO_POINT_MAS = -0.03  # the formula gives −0.027 to −0.038 for the stars that have radial velocities
FIVE_PARAMETERS, SIX_PARAMETERS = 31, 95  # values of astrometric_params_solved
DR4_HINT = "In the draft data model of Gaia DR4, the zero point is the column tentative_parallax_bias."


def build_no_zero_point_warning(is_dr4: bool) -> AnalysisWarning:
    """Build the warning for parallaxes from which no zero point was subtracted."""
    hint = (
        "Download the columns that galaccel-query selects, or set "
        f"data.parallax_zero_point={DEFAULT_ZERO_POINT_MAS} for Gaia DR3"
    )
    if is_dr4:
        hint = f"{DR4_HINT} Download it, or set data.parallax_zero_point to a number in mas"
    message = "No zero point was subtracted from the parallaxes, so the distances may be biased."
    return AnalysisWarning("no_zero_point", message, f"{hint}, or to 0 if they need none.")


def subtract_zero_point(
    values: StarColumns, zero_point: float | str, is_dr4: bool, note_counts: Counter[str]
) -> None:
    """Correct the parallaxes in place, and remove the columns that only the correction needs.

    Parameters
    ----------
    values : dict
        The columns of one chunk, with `parallax` in mas.
    zero_point : float or str
        An offset in mas, "lindegren", or the name of the column that was read as `zero_point`.
    is_dr4 : bool
        If True, a star with no zero point gets 0, and not DR3's typical value.
    note_counts : Counter
        Accumulates the number of stars to which each note applies.
    """
    if not zero_point:
        return
    if "parallax" not in values:
        raise UserError("data.parallax_zero_point needs parallaxes, and this table has other coordinates.")
    if not isinstance(zero_point, str):
        values["parallax"] -= zero_point
        return
    if zero_point == LINDEGREN:
        values["zero_point"] = _compute_lindegren_offsets(values, is_dr4, note_counts)
    offsets = values.pop("zero_point")
    finite = offsets[np.isfinite(offsets)]
    if len(finite) and (median := np.median(np.abs(finite))) > MAX_ZERO_POINT_MAS:
        raise UserError(
            f"The zero points in {zero_point} are typically {median:.3g} mas, but Gaia's are below 0.1. "
            "Name the column of offsets, with its unit, as in data.parallax_zero_point=NAME:uas."
        )
    is_missing = np.isnan(offsets) & np.isfinite(values["parallax"])
    default = 0 if is_dr4 else DEFAULT_ZERO_POINT_MAS
    note = f"stars have no zero point of their own, and were given {default} mas."
    note_counts[note] += int(is_missing.sum())
    values["parallax"] -= np.where(is_missing, default, offsets)


def _compute_lindegren_offsets(values: StarColumns, is_dr4: bool, note_counts: Counter[str]) -> Array:
    """Compute the offsets in mas. Inputs are clipped to the formula's range, so that no star is lost."""
    from zero_point import zpt

    if missing := [name for name in (*ZERO_POINT_INPUTS, "phot_g_mean_mag") if name not in values]:
        hint = f"Download them with galaccel-query, or set data.parallax_zero_point={DEFAULT_ZERO_POINT_MAS}."
        if is_dr4:
            hint = f"It was made for DR3. {DR4_HINT} Set data.parallax_zero_point=auto to use that."
        raise UserError(f"data.parallax_zero_point=lindegren needs the columns {', '.join(missing)}. {hint}")
    inputs = {name: values.pop(name) for name in ZERO_POINT_INPUTS}
    inputs["phot_g_mean_mag"] = values["phot_g_mean_mag"]
    solution = inputs["astrometric_params_solved"]
    # Only a six-parameter solution has a pseudocolour, and only a five-parameter one has a wavenumber.
    is_unstated = ~np.isin(solution, (FIVE_PARAMETERS, SIX_PARAMETERS))
    solution[is_unstated & (inputs["nu_eff_used_in_astrometry"] > 0)] = FIVE_PARAMETERS
    solution[is_unstated & (inputs["pseudocolour"] > 0)] = SIX_PARAMETERS
    is_solved = np.isin(solution, (FIVE_PARAMETERS, SIX_PARAMETERS))
    is_clipped = np.zeros(len(solution), dtype=bool)
    for name, low, high, applies in (  # the valid ranges: G in mag, and the wavenumbers in 1/µm
        ("phot_g_mean_mag", 6, 21, is_solved),
        ("nu_eff_used_in_astrometry", 1.1, 1.9, solution == FIVE_PARAMETERS),
        ("pseudocolour", 1.24, 1.72, solution == SIX_PARAMETERS),
    ):
        is_clipped |= applies & ((inputs[name] < low) | (inputs[name] > high))
        inputs[name] = np.clip(inputs[name], low, high)
    note = "stars lie outside the valid range of Lindegren et al., and were given the zero point at its edge."
    note_counts[note] += int(is_clipped.sum())
    offsets = np.full(len(solution), np.nan)
    mask = is_solved & np.isfinite(inputs["phot_g_mean_mag"])
    zpt.load_tables()
    with warnings.catch_warnings(action="ignore"):  # about the stars at the edge
        offsets[mask] = zpt.get_zpt(**{name: column[mask] for name, column in inputs.items()})
    return offsets

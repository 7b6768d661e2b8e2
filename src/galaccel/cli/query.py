"""galaccel-query: print the ADQL for a suitable Gaia sample, or download it."""

import argparse
import re
import shlex
from pathlib import Path

from galaccel.cli.entry import exit_on_user_error
from galaccel.errors import UserError
from galaccel.io.settings import MAX_DISTANCE_SETTING_KPC, validate_number

GAIA_ARCHIVE = "https://gea.esac.esa.int/tap-server/tap"
DR3_SOURCE_COUNT = 1_811_709_771  # random_index numbers them from 0
# The lowest zero point of Lindegren et al. (2021) for G < 14. The usual value is −0.03.
MIN_ZERO_POINT_MAS = -0.08
COLUMNS = (
    "source_id, ra, dec, parallax, pmra, pmdec, radial_velocity",
    "parallax_error, pmra_error, pmdec_error, radial_velocity_error",
    "parallax_pmra_corr, parallax_pmdec_corr, pmra_pmdec_corr",
    "ruwe, phot_g_mean_mag, bp_rp",
    "nu_eff_used_in_astrometry, pseudocolour, ecl_lat",
)
DR3_COLUMNS = "ag_gspphot, astrometric_params_solved"
# By second-hand accounts of DR4's draft data model. The last is the zero point.
DR4_COLUMNS = "ag, astrometric_params, tentative_parallax_bias"


def main(arguments: list[str] | None = None) -> None:
    """Run galaccel-query with `arguments`, or else `sys.argv`."""
    parser = argparse.ArgumentParser(
        prog="galaccel-query",
        description="Print ADQL for a Gaia DR3 sample that suits the method, or download the sample.",
        epilog="Without --download, nothing is sent anywhere. A login is read from ~/.netrc, or asked for.",
    )
    add = parser.add_argument
    add("--max-distance", type=float, default=1.5, metavar="KPC", help="radius from the Sun (default: 1.5)")
    add("--magnitude-limit", type=float, default=14.0, metavar="G", help="faintest G magnitude (default: 14)")
    add("--fraction", type=float, default=1.0, help="random fraction of the stars to take (default: all)")
    add("--table", default="gaiadr3.gaia_source", help="a table with DR3's columns (default: %(default)s)")
    add("--download", metavar="DIR", help="download into this directory; the same command resumes")
    add("--service", metavar="URL", help=f"the TAP service to download from (default: {GAIA_ARCHIVE})")
    options = parser.parse_args(arguments)
    with exit_on_user_error():
        table = quote_table_name(options.table)
        adql = build_gaia_query(options.max_distance, options.magnitude_limit, options.fraction, table)
        if options.download is None:
            if options.service is not None:
                raise UserError("--service applies only to a download. Add --download DIR.")
            print(adql)
            return
        if not options.download:
            raise UserError("--download needs the name of a directory.")
        from galaccel.io.download import download_query  # pyvo takes a second to import

        options.download = directory = Path(options.download).expanduser().absolute()
        service = GAIA_ARCHIVE if options.service is None else options.service
        row_count = download_query(adql, table, directory, service, _format_command(parser, options))
        print(f"{directory} is complete, with {row_count:,} rows.")


def build_gaia_query(max_distance: float, magnitude_limit: float, fraction: float, table: str) -> str:
    """Return ADQL for every star within a sphere around the Sun, down to one apparent magnitude.

    The tracers can determine their completeness under such a limit. They could not undo a cut in absolute
    magnitude, which dust biases, or a required radial velocity, which loses the hot stars first.
    The query ends in a WHERE clause that AND can extend.

    Parameters
    ----------
    max_distance
        The sphere's radius in kpc.
    magnitude_limit
        The faintest apparent G. DR3 has radial velocities for most stars brighter than 14.
    fraction
        The random fraction of the stars to select.
    table
        The table's name, from `quote_table_name`.
    """
    # The archive's parallaxes are raw, and the sphere must be complete after the zero point is subtracted.
    min_parallax = 1 / validate_number("--max-distance", max_distance, 0.01, MAX_DISTANCE_SETTING_KPC, "kpc")
    conditions = [
        f"parallax > {min_parallax + MIN_ZERO_POINT_MAS:.6f}",
        f"phot_g_mean_mag < {validate_number('--magnitude-limit', magnitude_limit, 3, 21):g}",
    ]
    if validate_number("--fraction", fraction, 1e-6, 1) < 1:
        conditions.append(f"random_index < {round(fraction * DR3_SOURCE_COUNT)}")
    release_columns = DR4_COLUMNS if table.lower().startswith("gaiadr4.") else DR3_COLUMNS
    columns = ",\n       ".join([*COLUMNS, release_columns])
    return f"SELECT {columns}\nFROM {table}\nWHERE " + "\n  AND ".join(conditions)


def quote_table_name(table: str) -> str:
    """Quote each part of `table` that is not a regular identifier, so that it cannot inject ADQL."""
    if not table.isprintable() or not all(table.split(".")):
        raise UserError(f"--table must name a table, such as gaiadr3.gaia_source, not {table!r}.")
    return ".".join(
        part if re.fullmatch("[A-Za-z][A-Za-z0-9_]*", part) else '"' + part.replace('"', '""') + '"'
        for part in table.split(".")
    )


def _format_command(parser: argparse.ArgumentParser, options: argparse.Namespace) -> str:
    """Return the shell command that reproduces `options`."""
    flags = [
        f"--{name.replace('_', '-')}={shlex.quote(str(value))}"
        for name, value in vars(options).items()
        if value != parser.get_default(name)
    ]
    return " ".join([parser.prog, *flags])

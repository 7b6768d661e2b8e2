"""The keys of conf/evaluate.yaml other than `run`, and the reader of the file that `points` names."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import AfterValidator, BeforeValidator, PlainValidator

from galaccel.coordinates.phase_space import Array
from galaccel.coordinates.units import MAX_UNITLESS_LENGTH_KPC
from galaccel.errors import UserError
from galaccel.estimators.field import Estimator
from galaccel.estimators.registry import get_baseline, get_estimator
from galaccel.io.sources import read_positions
from galaccel.potential.mass import SOLAR_NEIGHBOURHOOD, BaryonModel
from galaccel.settings import Between, Expect, Settings, StrictBool
from galaccel.training.settings import parse_logger_config


def _parse_baseline_names(value: Any) -> list[str]:
    names = value if isinstance(value, list | tuple) else [value]
    return list(dict.fromkeys(get_baseline(str(name)).name for name in names)) if value else []


UserPath = Annotated[Path, AfterValidator(Path.expanduser), Expect("a path")]
PatternSpeedSetting = Annotated[
    Annotated[float, Between(-1000, 1000)] | Literal["fit"],
    Expect("fit, or a number from -1000 to 1000 km/s/kpc"),
]


@dataclass(frozen=True)
class UncertaintySettings(Settings):
    """One standard deviation of what the user assumed, for the error budget.

    R0 is from the GRAVITY Collaboration (2018) and v_sun from Drimmel & Poggio (2018), the sources of
    astropy's Galactocentric frame. Their 1.4 km/s includes 1.0 from R0, which is counted under R0. The same
    team later gave R0 = 8.277 kpc (GRAVITY Collaboration 2022), and the default is wide enough to reach that.
    """

    GROUP = "uncertainty"

    R0: Annotated[float, Between(0, 2, "kpc")] = 0.155
    v_sun: Annotated[float, Between(0, 100, "km/s")] = 1.0  #: along the rotation, at the given R0
    #: A fraction at 1 kpc, so a parallax offset in mas. None: 0.01, or what the stars' motions show.
    distance_scale: Annotated[float, Between(0, 0.5)] | None = None


@dataclass(frozen=True)
class EvaluationSettings(Settings):
    out: UserPath | None = None  #: None: the run's directory `evaluation`
    points: UserPath | None = None  #: a table of R, z and perhaps phi, in place of the default grid
    direct: UserPath | None = None  #: a table of measured line-of-sight accelerations, to compare with
    #: weighted, paper, moments, or an instance of the caller's own class
    estimator: Annotated[str | Estimator, PlainValidator(get_estimator)] = "weighted"
    baselines: Annotated[tuple[str, ...], BeforeValidator(_parse_baseline_names)] = ()
    pattern_speed: PatternSpeedSetting = 0.0  #: for a non-axisymmetric run
    disequilibrium: Literal["correct", "allow"] = "correct"  #: allow: only inflate the errors for it
    symmetric: StrictBool = True  #: the fitted potential is symmetric about a fitted mid-plane
    baryons: Annotated[BaryonModel, PlainValidator(BaryonModel.from_dict)] = SOLAR_NEIGHBOURHOOD
    uncertainty: UncertaintySettings = UncertaintySettings()
    logger: Annotated[dict[str, Any], AfterValidator(parse_logger_config)] | None = None  #: its config


def read_points(path: Path) -> tuple[Array, Array, Array]:
    """Read and validate a table of positions. Return R and z in kpc, and phi in radians (default 0)."""
    if not path.is_file():
        raise UserError(f"No such file: {path}. Check points=.")
    columns = read_positions(path)
    R, z = columns["R"], columns["z"]
    phi = columns.get("phi", np.zeros_like(R))
    is_valid = np.isfinite(phi) & (R > 0) & (np.maximum(R, np.abs(z)) < MAX_UNITLESS_LENGTH_KPC)
    if not is_valid.all():
        row = np.argmin(is_valid)
        raise UserError(
            f"Row {row + 1} of {path} has R = {R[row]:g} and z = {z[row]:g}. Every row needs "
            f"numbers, in kpc, with R positive and neither beyond {MAX_UNITLESS_LENGTH_KPC:g}."
        )
    return R, z, phi

"""The effect of each warning on the results. The terminal, the files, the report and Python all follow it.

An error whose size can be bounded inflates the systematic error. Only an unbounded one suppresses a result.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Flag, auto

from galaccel.errors import AnalysisWarning

MAX_RELIABLE_RELATIVE_ERROR = 0.15  # a result is marked reliable only if its total error is smaller


class Suppression(Flag):
    """The results that a warning suppresses."""

    NOTHING = 0
    RELIABILITY = auto()  # nothing is marked reliable
    COUNTS = auto()  # the potential ignores the star counts, and no densities are given
    MASS = auto()  # no primary result is given


SUPPRESSION_MESSAGES = {
    Suppression.RELIABILITY: "Nothing is marked reliable.",
    Suppression.COUNTS: "The densities are not given, and the circular speed ignores the star counts.",
    Suppression.MASS: "The circular speed and the densities are not given.",
}


@dataclass(frozen=True)
class WarningRule:
    """The policy for one warning code. `inflates` names the source in the error budget that covers it."""

    title: str
    suppresses: Suppression = Suppression.NOTHING
    inflates: str | None = None

    @property
    def consequences(self) -> tuple[str, ...]:
        """The sentences that state this rule in the warning's message."""
        inflation = ["The systematic errors allow for that."] if self.inflates else []
        return (*inflation, *(SUPPRESSION_MESSAGES[flag] for flag in self.suppresses))


WARNING_POLICY = {
    "selection": WarningRule(
        "The survey is not as complete as assumed", Suppression.RELIABILITY | Suppression.COUNTS
    ),
    "selection_unknown": WarningRule("The star counts were not used", Suppression.COUNTS, "selection"),
    "velocity_cut": WarningRule("The stars were cut in velocity", Suppression.RELIABILITY | Suppression.MASS),
    "uneven_counts": WarningRule("The star counts are not smooth", inflates="selection"),
    "disequilibrium": WarningRule("The stars are not in equilibrium", inflates="disequilibrium"),
    "unfamiliar_stirring": WarningRule("The stars move like no simulated disc", inflates="disequilibrium"),
    "streaming": WarningRule("The stars stream in the plane", inflates="disequilibrium"),
    "large_errors": WarningRule("Measurement errors are large", inflates="measurement_errors"),
    "no_pattern_speed": WarningRule("Any bar or spiral arm is taken to stand still"),
    "no_intervals": WarningRule("The intervals cannot be measured", Suppression.RELIABILITY),
    "no_bootstrap": WarningRule("The intervals are too narrow", Suppression.RELIABILITY),
    "few_members": WarningRule("The ensemble is small"),
    "members_left_out": WarningRule("Some members were left out"),
    "few_stars": WarningRule("There are few stars"),
    "tracers_left_out": WarningRule("Some tracers were left out"),
    "no_zero_point": WarningRule("The parallaxes have no zero point", inflates="distance_scale"),
    "parallax_offset": WarningRule("The stars show an offset in the parallaxes", inflates="distance_scale"),
    "no_colour": WarningRule("The catalogue has no colour"),
    "cut_short": WarningRule("The download was cut short"),
    "too_shallow": WarningRule("The sample does not reach far from the plane"),
    "mass_not_measured": WarningRule("Some of the mass could not be measured"),
    "mass_at_one_azimuth": WarningRule("The mass is that of one azimuth"),
    "extrapolated": WarningRule("Some points lie outside the survey"),
    "baseline_not_fitted": WarningRule("A classical method could not be fitted"),
    "baseline_not_converged": WarningRule("A classical method did not converge"),
    "baseline_misfit": WarningRule("A classical method fits badly"),
    "baseline_extrapolated": WarningRule("A classical method is extrapolated"),
    "baseline_selection": WarningRule("A classical method rests on a doubtful selection"),
}


def get_warning_rule(code: str) -> WarningRule:
    """Return the rule for `code`. An unknown code, stored by another version, only gets a title."""
    return WARNING_POLICY.get(code) or WarningRule(code.replace("_", " ").capitalize())


def select_suppressing_warnings(
    suppression: Suppression, warnings: Iterable[AnalysisWarning]
) -> list[AnalysisWarning]:
    """Select the `warnings` that suppress any of the flags in `suppression`."""
    return [warning for warning in warnings if suppression & get_warning_rule(warning.code).suppresses]

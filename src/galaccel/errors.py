"""The two ways in which galaccel tells its user that something is wrong."""

from dataclasses import dataclass


class UserError(ValueError):
    """Bad input. The message names the cause and the remedy, and commands print it with no traceback.

    Examples
    --------
    >>> import galaccel
    >>> try:
    ...     galaccel.fit("gaia.fits", data={"max_distance": 1500})
    ... except galaccel.UserError as error:
    ...     print(error)
    data.max_distance must be a number from 0 to 50 kpc, not 1500.
    """


@dataclass(frozen=True)
class AnalysisWarning:
    """A warning about a result: one entry of `warnings` in summary.json.

    The terminal shows the `summary` and the `hint`, and as many `details` as it has room for.
    """

    code: str
    summary: str
    hint: str = ""
    details: tuple[str, ...] = ()

    @property
    def message(self) -> str:
        return " ".join(filter(None, (self.summary, *self.details, self.hint)))

    def to_dict(self) -> dict[str, str]:
        return {"code": self.code, "message": self.message, "remedy": self.hint}

    @staticmethod
    def from_dict(stored: dict[str, str]) -> AnalysisWarning:
        hint = stored["remedy"]
        return AnalysisWarning(stored["code"], stored["message"].removesuffix(hint).strip(), hint)

"""Map the Milky Way's gravitational acceleration from a star catalogue.

`fit` trains an ensemble, `load_ensemble` opens one that is trained, and `read_catalogue` shows what
galaccel makes of a table of stars. Bad input raises `UserError`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from galaccel.errors import UserError

if TYPE_CHECKING:
    from galaccel.ensemble import load_ensemble
    from galaccel.fitting import fit
    from galaccel.io.catalogue import read_catalogue
    from galaccel.training.module import DistributionModule

__version__ = "0.3.0"
__all__ = ["DistributionModule", "UserError", "fit", "load_ensemble", "read_catalogue"]

# Imported on first use, so that reading a catalogue never pays for torch.
_MODULE_NAMES = {
    "fit": "fitting",
    "load_ensemble": "ensemble",
    "read_catalogue": "io.catalogue",
    "DistributionModule": "training.module",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_NAMES:
        return getattr(import_module(f"galaccel.{_MODULE_NAMES[name]}"), name)
    raise AttributeError(f"module 'galaccel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

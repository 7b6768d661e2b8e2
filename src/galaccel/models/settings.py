"""The `model` keys, and the registry of built-in models. The defaults are those of model=factorised."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

from pydantic import Field

from galaccel.errors import UserError
from galaccel.settings import Between, Expect, Settings, StrictBool, find_nearest_key

# The only classes that a stored run can select.
BUILT_IN_MODELS = {
    "factorised": "galaccel.models.factorised.FactorisedModel",
    "paper": "galaccel.models.paper.JointFlowModel",
    "two_flows": "galaccel.models.paper.TwoFlowModel",
}

Positive = Annotated[float, Field(gt=0, strict=True, allow_inf_nan=False), Expect("a positive number")]


@dataclass(frozen=True)
class ModelSettings(Settings):
    GROUP = "model"

    kind: str = "factorised"
    target: str = ""  #: `_target_`, the dotted path of the class. Empty: the built-in model `kind`
    options: dict[str, Any] = field(default_factory=dict)  #: the further keys of a user's own class
    transforms: Annotated[int, Between(1, 32)] = 3  #: layers of the flow
    hidden: Annotated[int, Between(2, 256)] = 16  #: units in each layer
    learning_rate: Positive = 0.02
    batch_size: Annotated[int | None, Between(16, 10**6)] = None  #: None: from the number of stars
    steps: Annotated[int | None, Between(1, 10**8)] = None  #: None: from the number of stars
    components: Annotated[int, Between(1, 64)] = 6  #: Gaussians in the flow's base distribution
    context_terms: Annotated[int, Between(1, 32)] = 2  #: functions of z that resolve the thin disc
    fine_structure: StrictBool = False  #: the whole flow may vary quickly with z, as the phase spiral does
    axisymmetric: StrictBool = True  #: false learns f(R, φ, z, v)
    marginalise: StrictBool = True  #: over a missing radial velocity, which only `factorised` can do
    max_epochs: Annotated[int, Between(1, 10**5)] = 500  #: of `paper`

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> ModelSettings:
        """Validate the `model` group. Keys that are not fields become `options`, which no built-in takes."""
        known_keys = {item.name for item in fields(cls)} - {"target", "options"}
        options = {key: value for key, value in config.items() if key not in {*known_keys, "_target_"}}
        values = {key: value for key, value in config.items() if key in known_keys}
        settings = cls.from_plain(values | {"target": config.get("_target_"), "options": options})
        if settings.is_built_in and options:
            key = next(iter(options))
            nearest = find_nearest_key(key, known_keys)
            raise UserError(
                f"There is no key model.{key}." + (f" Did you mean model.{nearest}?" if nearest else "")
            )
        return settings

    @property
    def is_built_in(self) -> bool:
        return self.target in BUILT_IN_MODELS.values()

    def import_model_class(self) -> Any:
        """Import the class `target`. For stored settings, call it only if `is_built_in`."""
        return import_object(self.target, "model._target_")

    def __post_init__(self) -> None:
        built_in_target = BUILT_IN_MODELS.get(self.kind, "")
        object.__setattr__(self, "target", self.target or built_in_target)
        if not self.target or (self.is_built_in and self.target != built_in_target):
            raise UserError(
                f"model.kind={self.kind} cannot be set. Choose model={' or '.join(BUILT_IN_MODELS)}."
            )
        if self.kind != "factorised":
            if self.is_built_in and not self.axisymmetric:
                raise UserError("model.axisymmetric=false needs model=factorised.")
            object.__setattr__(self, "marginalise", False)


def import_object(dotted_path: str, key: str) -> Any:
    """Import `module.name`, which the user gave as the config `key`. Never pass a stored value."""
    try:
        return pkgutil.resolve_name(dotted_path)
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(f"{key}={dotted_path} cannot be imported ({error}). Add it to PYTHONPATH.") from error

"""The config files say what the classes declare, and a bad value gets one sentence."""

from dataclasses import dataclass, fields
from typing import Annotated

import pytest
import yaml

from galaccel.errors import UserError
from galaccel.evaluation.settings import EvaluationSettings
from galaccel.io.settings import CatalogueSettings, SampleSettings
from galaccel.models.settings import ModelSettings
from galaccel.settings import Between, Settings, StrictBool, get_conf_directory, load_group_options
from galaccel.training.settings import DrawSettings, TrainerSettings


def get_field_names(*kinds):
    return {field.name for kind in kinds for field in fields(kind)}


@pytest.mark.parametrize(
    ("group", "option", "kinds"),
    [
        ("data", "catalogue", [CatalogueSettings, DrawSettings]),
        ("data", "mock", [SampleSettings, DrawSettings]),
        ("trainer", "default", [TrainerSettings]),
    ],
)
def test_the_files_have_the_defaults_of_the_classes(group, option, kinds):
    values = load_group_options(group)[option]
    for kind in kinds:
        assert kind.from_plain(values) == kind()
    if option == "catalogue":
        assert set(values) - {"kind"} == get_field_names(*kinds)


def test_evaluation_and_model_files_have_the_defaults_of_the_classes():
    values = yaml.safe_load((get_conf_directory() / "evaluate.yaml").read_text())
    values = {key: values[key] for key in values.keys() - {"defaults", "run", "model_class", "hydra"}}
    assert EvaluationSettings.from_plain(values) == EvaluationSettings.from_plain({"estimator": "weighted"})
    assert set(values) == get_field_names(EvaluationSettings) - {"logger"}
    assert set(values["uncertainty"]) == get_field_names(EvaluationSettings().uncertainty)
    assert ModelSettings.from_config(load_group_options("model")["factorised"]) == ModelSettings()


@dataclass(frozen=True)
class Inner(Settings):
    height: Annotated[float, Between(0, 2, "kpc")] = 1.0


@dataclass(frozen=True)
class Outer(Settings):
    GROUP = "toy"

    count: Annotated[int | None, Between(1)] = None
    on: StrictBool = True
    inner: Inner = Inner()


def test_null_is_the_default_and_an_integer_may_have_an_exponent():
    settings = Outer.from_plain({"count": 1e3, "on": None, "inner": {"height": None}})
    assert settings == Outer(count=1000)
    assert type(settings.count) is int


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"count": 1.5}, "toy.count must be an integer from 1 up, not 1.5."),
        ({"count": True}, "toy.count must be an integer from 1 up, not True."),
        ({"on": "no"}, "toy.on must be true or false, not 'no'."),
        ({"inner": {"height": float("nan")}}, "toy.inner.height must be a number from 0 to 2 kpc, not nan."),
        ({"inner": 3}, "toy.inner must be a mapping of keys to values, not 3."),
        ({"inner": {"depth": 1}}, "There is no key toy.inner.depth. Run with --help to list the keys."),
    ],
)
def test_a_bad_value_gets_one_sentence(values, message):
    with pytest.raises(UserError) as raised:
        Outer.from_plain(values)
    assert str(raised.value) == message

"""If one of these fails after an upgrade of Hydra, update the private calls in src/galaccel/config.py."""

import argparse

import hydra

from galaccel.config import compose_config, create_config_loader, expand_sweep, parse_hydra_flags


def test_parser_has_the_flags_that_are_read_and_restores_argparse():
    check_help = argparse.ArgumentParser._check_help
    flags = vars(parse_hydra_flags(["a=1", "-m", "b=2"]))
    assert (flags["overrides"], flags["multirun"]) == (["a=1", "b=2"], True)
    assert {"help", "hydra_help", "cfg", "info", "shell_completion"} <= set(flags)
    assert {"config_path", "config_name", "config_dir"} <= set(flags)
    assert argparse.ArgumentParser._check_help is check_help


def test_sweep_expands_to_the_product_of_its_values():
    jobs = expand_sweep(["seed=range(2)", "model=glob(*a*)", "name=x"], create_config_loader(), 10)
    assert jobs == [[f"seed={s}", f"model={m}", "name=x"] for s in (0, 1) for m in ("factorised", "paper")]


def test_composition_does_not_disturb_the_callers_own_hydra(tmp_path):
    (tmp_path / "own.yaml").write_text("value: 3\n")
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert compose_config("train", ["seed=5"]).seed == 5
        assert hydra.compose("own").value == 3

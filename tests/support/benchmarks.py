"""A dataset as its YAML file describes it, without a run."""

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from hbench.cli.build import build
from tests.support import ROOT


def dataset(option, seed=0, **settings):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = OmegaConf.to_container(compose("config", [f"dataset={option}"]).dataset, resolve=True)
    config.pop("evaluator", None)
    if "path" in settings:
        settings["path"] = str(settings["path"])
    return build(config | settings, "dataset", seed)

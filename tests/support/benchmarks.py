"""A dataset as its YAML file describes it, without a run."""

from functools import cache

from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from hbench.config.instantiate import instantiate
from tests.support import ROOT


@cache
def _settings(option):
    with initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        config = OmegaConf.to_container(compose("config", [f"dataset={option}"]).dataset, resolve=True)
    return {key: value for key, value in config.items() if key != "evaluator"}


def dataset(option, seed=0, **settings):
    settings |= {key: str(settings[key]) for key in ("path", "data_root") if key in settings}
    return instantiate(_settings(option) | settings, "dataset", seed)

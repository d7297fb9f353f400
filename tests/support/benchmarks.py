"""A dataset as its YAML file describes it, without a run."""

from functools import cache

from hbench.config.catalogue import stated
from hbench.config.command import Command
from hbench.config.compose import Composer
from hbench.config.data import placed
from hbench.config.instantiate import instantiate, parameters, resolved
from tests.support import ROOT

_FILES = sorted(ROOT.glob("conf/dataset/[!_]*.yaml"))
STATED = {path.stem: stated(path, path.parent) for path in _FILES}
BENCHMARKS = [name for name, settings in STATED.items() if "splits" in settings]


@cache
def _composer():
    return Composer(Command())


@cache
def config_of(option):
    return resolved(_composer().compose([f"dataset={option}"]).settings)


def dataset(option, seed=0, **settings):
    settings |= {key: str(settings[key]) for key in ("path", "data_root") if key in settings}
    data_root = settings.pop("data_root", None)
    given = {
        key: value for key, value in config_of(option)["dataset"].items() if key != "evaluator"
    } | settings
    return instantiate(placed(given, data_root, parameters(given["_target_"], "dataset")), "dataset", seed)


def usual_evaluator(option):
    config = config_of(option)
    return instantiate(config.get("evaluator") or config["dataset"]["evaluator"], "evaluator", 0)

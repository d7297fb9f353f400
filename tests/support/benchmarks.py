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
def _usual():
    return Composer(Command()).compose([]).settings


@cache
def config_of(option):
    """Without Hydra, which would take most of the time of a test over every benchmark."""
    own = {key: value for key, value in STATED[option].items() if key != "defaults"}
    return resolved({"dataset": own, "sandbox": _usual()["sandbox"], "model": {}})


def dataset(option, seed=0, **settings):
    settings |= {key: str(settings[key]) for key in ("path", "data_root") if key in settings}
    data_root = settings.pop("data_root", None)
    given = {
        key: value for key, value in config_of(option)["dataset"].items() if key != "evaluator"
    } | settings
    return instantiate(placed(given, data_root, parameters(given["_target_"], "dataset")), "dataset", seed)


def usual_evaluator(option):
    return instantiate(config_of(option)["dataset"]["evaluator"], "evaluator", 0)

"""`python -m bench [SUITE ...]`. A suite is a module of `bench.suites` whose `measure()` yields targets."""

import pkgutil
import sys
from importlib import import_module

from bench import suites
from bench.targets import WORK


def main(chosen: list[str]) -> int:
    known = [module.name for module in pkgutil.iter_modules(suites.__path__)]
    if unknown := set(chosen) - set(known):
        sys.exit(f"No suite is named {', '.join(unknown)}. Choose from: {', '.join(known)}.")
    WORK.mkdir(exist_ok=True)
    missed = 0
    for name in chosen or known:
        print(f"\n{name}", flush=True)
        for target in import_module(f"bench.suites.{name}").measure():
            verdict = {True: "met", False: "MISSED", None: ""}[target.met]
            wanted = f" (target: {target.wanted})" if target.wanted else ""
            print(f"  {verdict:7}{target.what}: {target.measured}{wanted}", flush=True)
            missed += target.met is False
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

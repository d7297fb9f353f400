"""Builds hbench-lite from the same source as hbench."""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class SharedSource(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        # The source is two folders up in a checkout, and beside this file in an sdist.
        here = Path(self.root)
        source = here if (here / "hbench").is_dir() else here.parents[1]
        conf = "hbench/conf" if self.target_name == "wheel" else "conf"
        build_data["force_include"] |= {str(source / "hbench"): "hbench", str(source / "conf"): conf}

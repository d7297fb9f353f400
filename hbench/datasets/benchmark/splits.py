"""Which of a source's files hold a split."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import yaml

from hbench._settings import as_list
from hbench.datasets.benchmark.sources import Folder
from hbench.errors import InputError
from hbench.files import read_text

_TABLE = re.compile(r"\.(parquet|jsonl|json|csv|tsv)(\.gz)?$")
_METADATA = ("dataset_infos.json", "dataset_info.json", "dataset_dict.json", "state.json")
_SHARD = re.compile(r"-\d{5}-of-(\d{5})")
_SPLIT_WORDS = {"train", "test", "validation", "valid", "val", "dev"}


def _is_table(name: str) -> bool:
    return bool(_TABLE.search(name.lower())) and PurePosixPath(name).name not in _METADATA


class SplitFinder:
    """Tries the dataset card, then the authors' file names, then the hub's naming conventions."""

    def __init__(self, source: Folder) -> None:
        self.source = source

    def find(self, split: str, config: str | None, patterns: Sequence[str]) -> list[str]:
        names = self._declared(split, config) or self.named(patterns) or self._conventional(split, config)
        if names and (shard := _SHARD.search(names[0])) and len(names) < int(shard[1]):
            raise InputError(
                f"{self.source.label} has {len(names)} of the {int(shard[1])} parts of its {split} split "
                f"({names[0]}). Download the rest."
            )
        return names

    def named(self, patterns: Sequence[str]) -> list[str]:
        """The file that the first matching pattern names, in the root or the nearest folder below it."""
        for pattern in patterns:
            found = [name for name in self.source.names if fnmatchcase(f"/{name}", f"*/{pattern}")]
            nearest = min((name.count("/") for name in found), default=0)
            found = [name for name in found if name.count("/") == nearest]
            if len(found) > 1:
                raise self._ambiguity(found)
            if found:
                return found
        return []

    @cached_property
    def _tables(self) -> list[str]:
        return list(filter(_is_table, self.source.names))

    @cached_property
    def _configs(self) -> dict[str, Any]:
        if "README.md" not in self.source.names:
            return {}
        card = re.match(r"\s*---\r?\n(.*?)\n---", read_text(self.source.fetch(["README.md"])[0]), re.DOTALL)
        try:
            configs = (
                yaml.load(card[1], getattr(yaml, "CSafeLoader", yaml.SafeLoader))["configs"] if card else []
            )
            return {str(config["config_name"]): config for config in configs}
        except (yaml.YAMLError, KeyError, TypeError):
            return {}

    def _declared(self, split: str, config: str | None) -> list[str]:
        declared = self._configs.get(config or "default", {}).get("data_files", [])
        if isinstance(declared, dict):
            declared = [{"split": name, "path": path} for name, path in declared.items()]
        patterns = []
        for entry in as_list(declared):
            if not isinstance(entry, dict):
                entry = {"split": "train", "path": entry}
            if entry.get("split") == split:
                patterns += as_list(entry.get("path", []))
        return [name for name in self._tables if any(fnmatchcase(name, str(each)) for each in patterns)]

    def _conventional(self, split: str, config: str | None) -> list[str]:
        """Such as `<config>/test-00000-of-00001.parquet`, `data/test/0.parquet` or `test.jsonl`."""
        folders = (
            ("default/", "data/", "") if config in (None, "default") else (f"{config}/", f"data/{config}/")
        )
        for folder in folders:
            words = {
                name: set(re.split(r"[-_./]", name.removeprefix(folder)))
                for name in self._tables
                if re.fullmatch(rf"{re.escape(folder)}({re.escape(split)}/)?[^/]+", name)
            }
            found = [name for name in words if split in words[name]]
            if split == "train" and len(words) == 1 and not _SPLIT_WORDS & set.union(*words.values()):
                found = list(words)  # the hub calls a lone file the train split
            # A repository may keep one split in two formats, which must not be read twice.
            found = [name for name in found if name.endswith(".parquet")] or found
            if len(set(map(_without_shard, found))) > 1:
                raise self._ambiguity(found)
            if found:
                return found
        return []

    def _ambiguity(self, names: Sequence[str]) -> InputError:
        return InputError(f"{self.source.label} has both {names[0]} and {names[1]}. Set dataset.path to one.")


def _without_shard(name: str) -> str:
    return re.sub(r"\d{4,}(-of-\d+.*)?|(?<=/)\d+", "", name)

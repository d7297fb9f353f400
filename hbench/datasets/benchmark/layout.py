"""Which of a source's files hold a split."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import yaml

from hbench.datasets.benchmark.sources import Archive, Folder
from hbench.errors import InputError
from hbench.files import read_text

_TABLE = re.compile(r"\.(parquet|jsonl|json|csv|tsv)(\.gz)?$")
_METADATA = ("dataset_infos.json", "dataset_info.json", "dataset_dict.json", "state.json")
_SHARD = re.compile(r"-\d{5}-of-(\d{5})")
_SPLIT_WORDS = {"train", "test", "validation", "valid", "val", "dev"}


def is_table(name: str) -> bool:
    return bool(_TABLE.search(name.lower())) and PurePosixPath(name).name not in _METADATA


class Layout:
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
                raise InputError(
                    f"{self.source.label} has both {found[0]} and {found[1]}. Set dataset.path to one."
                )
            if found:
                return found
        return []

    def unpacked(self) -> "Layout | None":
        """The contents of the source's one archive."""
        archives = [name for name in self.source.names if name.endswith(".zip") and "/" not in name]
        return Layout(Archive(self.source.fetch(archives)[0])) if len(archives) == 1 else None

    @cached_property
    def tables(self) -> list[str]:
        return list(filter(is_table, self.source.names))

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
        for entry in _listed(declared):
            if not isinstance(entry, dict):
                entry = {"split": "train", "path": entry}
            if entry.get("split") == split:
                patterns += _listed(entry.get("path", []))
        return [name for name in self.tables if any(fnmatchcase(name, str(each)) for each in patterns)]

    def _conventional(self, split: str, config: str | None) -> list[str]:
        """Such as `<config>/test-00000-of-00001.parquet`, `data/test/0.parquet` or `test.jsonl`."""
        for folder in (
            (config, f"data/{config}") if config not in (None, "default") else ("default", "data", "")
        ):
            inside = {
                name: set(re.split(r"[-_./]", rest))
                for name in self.tables
                if name.startswith(f"{folder}/" if folder else "")
                and PurePosixPath(rest := name[len(folder or "") :].lstrip("/")).parent.name in ("", split)
                and rest.count("/") <= 1
            }
            found = [name for name, words in inside.items() if split in words]
            if split == "train" and len(inside) == 1 and not _SPLIT_WORDS & set.union(*inside.values()):
                found = list(inside)  # the hub calls a lone file the train split
            # A repository may keep one split in two formats, which must not be read twice.
            found = [name for name in found if name.endswith(".parquet")] or found
            if len(found) > 1 and len({re.sub(r"\d+", "", _SHARD.split(name)[0]) for name in found}) > 1:
                raise InputError(
                    f"{self.source.label} has both {found[0]} and {found[1]}. Set dataset.path to one."
                )
            if found:
                return found
        return []


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def surroundings(file: Path, folders: Sequence[str]) -> Folder:
    """The folder that holds a file's other splits: above any of `folders` that the file is in."""
    root = file.absolute().parent
    while root.name in folders and root != root.parent:
        root = root.parent
    return Folder(root)

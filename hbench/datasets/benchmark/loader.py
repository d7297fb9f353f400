import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from msgspec import Struct, convert

from hbench._settings import derive_seed, suggest
from hbench.datasets.base import Dataset
from hbench.datasets.benchmark.columns import Column, Gold, cell, options_of, shuffled
from hbench.datasets.benchmark.layout import Layout, surroundings
from hbench.datasets.benchmark.sources import Archive, Folder, HubRepository
from hbench.errors import InputError
from hbench.files import Row, read_rows
from hbench.records import Sample


class Hub(Struct, forbid_unknown_fields=True):
    id: str
    config: str | None = None  # may hold {subset}
    revision: str | None = None


@dataclass(kw_only=True)
class Benchmark(Dataset):
    """A public benchmark, from the hub or from `path`. docs/benchmarks.md describes each setting.

    What its YAML cannot say goes in a `convert` function, or else in a subclass's `sample`, `read` or `rows`.
    """

    hub: Hub | None = None
    splits: dict[str, str | None] = field(default_factory=lambda: {"test": "test"})
    files: str | list[str] | dict[str, str | list[str]] = field(default_factory=list)
    header: list[str] | None = None
    all_subsets: list[str] | dict[str, str] = field(default_factory=list)
    convert: str | None = None
    id_column: str | None = None
    subset_column: str | None = None
    fields: dict[str, Column] | None = None
    options: Column | None = None
    gold: Gold | None = None
    shuffle_options: bool = False
    examples_optional: bool = False
    groups: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A library's caller may give these as the YAML does.
        self.hub, self.gold = convert(self.hub, Hub | None), convert(self.gold, Gold | None)
        self._notes: dict[str, None] = {}
        self._splits: dict[tuple[str, str | None], list[Sample] | None] = {}
        for role in self.splits:
            if role not in ("test", "examples"):
                raise InputError(f"dataset.splits.{role} is not known. {suggest(role, ('test', 'examples'))}")

    def load(self) -> list[Sample]:
        for subset in self.subsets or []:
            if self.all_subsets and subset not in self.all_subsets:
                raise InputError(
                    f"{self.label} has no subset {subset!r}. {suggest(subset, self.all_subsets)}"
                )
        parts = self._parts()
        self._prefetch(self._test_split, parts)
        found = {
            part: samples for part in parts if (samples := self._split(self._test_split, part)) is not None
        }
        # A local copy may hold some of the subsets. What was asked for by name must be there.
        if not found or (len(found) < len(parts) and (self.subsets or not self.path)):
            raise self._absent(self._test_split, next(part for part in parts if part not in found))
        samples = [sample for part in found.values() for sample in part]
        held = len({sample.subset for sample in samples})
        if not self.subsets and held < len(self.all_subsets):
            self._note(
                f"{self.path or 'The hub'} holds {held} of {self.label}'s {len(self.all_subsets)} subsets."
            )
        return samples

    def examples(self, subset: str | None) -> list[Sample] | None:
        split = self.splits.get("examples")
        if split in (None, self._test_split):
            return None
        assert split
        part = subset if self._file_per_subset else None
        if not any(loaded == split for loaded, _ in self._splits):
            self._prefetch(split, self._parts())
        samples = self._split(split, part)
        if samples is None and self.examples_optional:
            self._note(f"No {split} split was found, so the prompts have no examples, unlike the paper's.")
            return []
        if samples is None:
            raise self._absent(split, part, "Add it, or go without examples with retriever=zero.")
        return [sample for sample in samples if sample.subset == subset]

    def notes(self, *, load_run: bool) -> list[str]:
        return list(self._notes)

    def rows(self, split: str, subset: str | None) -> list[Row] | None:
        """None if the source lacks them. `subset` is None unless each subset has files of its own."""
        if self._file and split == self._test_split:
            return self.read(self._file)
        layout, names = self._find(split, subset)
        return [row for path in layout.source.fetch(names) for row in self.read(path)] if names else None

    def read(self, path: Path) -> list[Row]:
        """The rows of one file."""
        return read_rows(path, header=self.header if path.suffix == ".csv" else None)

    def file(self, *patterns: str) -> Path | None:
        """Another file of the same source, by the first of these names that it has."""
        names = self._layout.named(patterns)
        return self._layout.source.fetch(names)[0] if names else None

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        """`row` has been through `convert`."""
        if self.fields is None:
            hidden = [self.gold.column if self.gold else [], self.options or []]
            names = {name for each in hidden for name in ([each] if isinstance(each, str) else each)}
            fields = {name: value for name, value in row.values.items() if name not in names}
        else:
            fields = {name: cell(row, column) for name, column in self.fields.items()}
        if subset:
            titles = self.all_subsets if isinstance(self.all_subsets, dict) else {}
            fields.setdefault("subject", titles.get(subset, subset.replace("_", " ")))
        options = options_of(row, self.options)
        gold = self.gold.of(row, len(options)) if self.gold else None
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset)

    def __getstate__(self) -> dict[str, Any]:
        """A worker opens the source for itself, since an unpacked archive is this process's own."""
        return {key: value for key, value in vars(self).items() if key not in ("_layout", "_inner", "_file")}

    def _split(self, split: str, part: str | None) -> list[Sample] | None:
        if (split, part) not in self._splits:
            rows = self.rows(split, part)
            self._splits[split, part] = None if rows is None else self._samples(rows, split, part)
        return self._splits[split, part]

    def _samples(self, rows: Sequence[Row], split: str, part: str | None) -> list[Sample]:
        samples = []
        seen: Counter[str] = Counter()
        for index, row in enumerate(map(self._converted, rows)):
            own_id = row.values.get(self.id_column) if self.id_column else None
            id = str(own_id) if own_id not in (None, "") else f"{part}/{index}" if part else str(index)
            seen[id] += 1
            id = id if seen[id] == 1 else f"{id}#{seen[id]}"  # public sets do repeat rows
            subset = str(row.require(self.subset_column)) if self.subset_column else part
            sample = self.sample(row, id if split == self._test_split else f"{split}/{id}", subset)
            if self.shuffle_options:
                sample = shuffled(sample, derive_seed(self.seed, "options", sample.id))
            samples.append(sample)
        return samples

    def _converted(self, row: Row) -> Row:
        if not self.convert:
            return row
        try:
            return dataclasses.replace(row, values=row.values | self._converter(row))
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise row.error(f"not a row of {self.label} ({error!r}). Check dataset.path.") from None

    @cached_property
    def _converter(self) -> Callable[[Row], dict[str, Any]]:
        try:
            function: Callable[[Row], dict[str, Any]] = resolve_name(self.convert or "")
        except (AttributeError, ImportError, ValueError) as error:
            raise InputError(
                f"Cannot import dataset.convert={self.convert} ({error}). "
                "Check the name, and put the module in the working folder or the --config-dir."
            ) from None
        return function

    @property
    def _test_split(self) -> str:
        return self.splits.get("test") or "test"

    @property
    def _file_per_subset(self) -> bool:
        return bool(self.all_subsets) and not self.subset_column

    def _parts(self) -> list[str | None]:
        """The subsets to read one by one, or None for the whole."""
        if not self._file_per_subset:
            return [None]
        chosen: list[str | None] = [name for name in self.all_subsets if name in (self.subsets or [name])]
        if self._file is None:
            return chosen
        named: list[str | None] = [
            subset
            for subset in self.all_subsets
            if subset == self._file.absolute().parent.name
            or any(
                fnmatchcase(self._file.name, Path(p).name) for p in self._patterns(self._test_split, subset)
            )
        ]
        if len(named or chosen) > 1:
            raise InputError(
                f"Cannot tell which subset of {self.label} {self.path} holds. "
                "Name it with dataset.subsets, or set dataset.path to the benchmark's folder."
            )
        return named or chosen

    def _config(self, subset: str | None) -> str | None:
        return self.hub.config.replace("{subset}", subset or "") if self.hub and self.hub.config else subset

    def _patterns(self, split: str, subset: str | None) -> list[str]:
        files = self.files.get(split, []) if isinstance(self.files, dict) else self.files
        return [
            pattern.replace("{split}", split)
            .replace("{subset}", subset or "")
            .replace("{config}", self._config(subset) or "")
            for pattern in ([files] if isinstance(files, str) else files)
        ]

    def _find(self, split: str, subset: str | None) -> tuple[Layout, list[str]]:
        wanted = split, self._config(subset), self._patterns(split, subset)
        if (names := self._layout.find(*wanted)) or self._file or not self._inner:
            return self._layout, names
        return self._inner, self._inner.find(*wanted)

    def _prefetch(self, split: str, parts: Sequence[str | None]) -> None:
        """Download the files side by side."""
        if not self.path:
            found = [self._find(split, part) for part in parts]
            self._layout.source.fetch([n for layout, names in found if layout is self._layout for n in names])

    def _absent(self, split: str, subset: str | None, remedy: str | None = None) -> InputError:
        config = self._config(subset)
        expected = [*self._patterns(split, subset)[:1], f"{config or 'data'}/{split}-*.parquet"]
        return InputError(
            f"{self._layout.source.label} has no {split} split of {subset or self.label} "
            f"(such as {' or '.join(expected)}). "
            + (remedy or "Set dataset.path to the authors' folder, a download from the hub, or one file.")
        )

    def _note(self, text: str) -> None:
        self._notes[text] = None

    @cached_property
    def _file(self) -> Path | None:
        """`path`, if it is the test split itself."""
        path = Path(self.path).expanduser() if self.path else None
        return path if path and path.is_file() and path.suffix != ".zip" else None

    @cached_property
    def _layout(self) -> Layout:
        if not self.path:
            if self.hub is None:
                raise InputError(f"{self.label} is not on the hub. Set dataset.path to a local copy.")
            return Layout(HubRepository(self.hub.id, self.hub.revision))
        path = Path(self.path).expanduser()
        if self._file:
            return Layout(surroundings(path, [self._test_split, self.label, *self.all_subsets]))
        if not path.exists():
            raise InputError(f"{path} does not exist. Correct dataset.path, or leave it out to use the hub.")
        return Layout(Folder(path) if path.is_dir() else Archive(path))

    @cached_property
    def _inner(self) -> Layout | None:
        return self._layout.unpacked()

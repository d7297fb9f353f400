"""`Benchmark`: reads a public benchmark's rows, and makes samples of their columns."""

import dataclasses
import random
import shlex
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name
from string import ascii_uppercase
from typing import Any

from msgspec import Struct, convert

from hbench._settings import as_list, derive_seed
from hbench._text import suggest
from hbench.datasets.base import Dataset
from hbench.datasets.benchmark.sources import Hub, Origin, Wanted
from hbench.errors import InputError, MissingDataError
from hbench.files import Row, read_rows
from hbench.records import Sample

Column = str | list[str]  # of several names, the first that the row has
Size = int | list[int]  # several, where editions differ

_EVERY_SUBSET = "all"  # the hub's usual name for a config that joins the others


def cell(row: Row, column: Column) -> Any:
    names = [column] if isinstance(column, str) else column
    return row.require(next((name for name in names if row.values.get(name) is not None), names[0]))


class Gold(Struct, forbid_unknown_fields=True):
    column: Column
    after: str | None = None  # keep what follows the last occurrence of this
    labels: list[Any] | None = None  # what stands for each option; by default its letter, or its index from 0
    unlabelled: list[Any] = []  # rows with one of these values are left out

    def of(self, row: Row, option_count: int) -> Any:
        value = cell(row, self.column)
        if self.after:
            value = str(value).rpartition(self.after)[2].strip()
        if not option_count:
            return value
        if isinstance(value, list):
            return [self._letter(row, each, option_count) for each in value]
        return self._letter(row, value, option_count)

    def _letter(self, row: Row, value: Any, option_count: int) -> str:
        letters = ascii_uppercase[:option_count]
        for labels in [self.labels] if self.labels else [letters, range(option_count)]:
            for letter, label in zip(letters, labels, strict=False):
                if str(value).strip() in map(str, as_list(label)):
                    return letter
        raise row.error(
            f"the answer {value!r} names none of its {option_count} options. "
            "Correct it, or choose a split whose answers are public."
        )


def options_of(row: Row, columns: Column | None) -> tuple[str, ...]:
    """A row's options, from one column that holds a list or from a column each."""
    if columns is None:
        return ()
    options = row.require(columns) if isinstance(columns, str) else [row.require(name) for name in columns]
    if not isinstance(options, list) or not 0 < len(options) <= len(ascii_uppercase):
        raise row.error(f"the options ({columns}) must be a list of 1 to 26 texts. Correct the row.")
    return tuple(map(str, options))


def shuffled(sample: Sample, seed: int) -> Sample:
    order = random.Random(seed).sample(range(len(sample.options)), len(sample.options))
    moved = {ascii_uppercase[old]: ascii_uppercase[new] for new, old in enumerate(order)}
    gold = (
        sorted(map(moved.__getitem__, sample.gold))
        if isinstance(sample.gold, list)
        else moved.get(sample.gold)
    )
    return sample.replace(options=tuple(sample.options[old] for old in order), gold=gold)


@dataclass(kw_only=True)
class Benchmark(Dataset):
    """A public benchmark, from `path`, the data folder or the hub. See docs/adding-benchmarks.md.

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
    fixed_options: list[str] = field(default_factory=list)  # the same for every row
    shuffle_options: bool = False
    examples_optional: bool = False
    groups: dict[str, Any] = field(default_factory=dict)
    data_root: str | None = None
    data_place: str | list[str] | None = None  # in `data_root`; by default the benchmark's name
    full_size: Size | dict[str, Size] | None = None  # in all, or by subset or hub config; `*` is any other
    about: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        # A library's caller may give these as the YAML does.
        self.hub, self.gold = convert(self.hub, Hub | None), convert(self.gold, Gold | None)
        self._notes: dict[str, None] = {}
        self._splits: dict[tuple[str, str | None], list[Sample] | None] = {}
        self._last_read: tuple[Path | None, list[Row]] = None, []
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
        self._origin.prefetch(self._wanted(self._test_split, part) for part in parts)
        found = {
            part: samples for part in parts if (samples := self._split(self._test_split, part)) is not None
        }
        # A local copy may hold some of the subsets. What was asked for by name must be there.
        if not found or (len(found) < len(parts) and (self.subsets or not self.local_path)):
            raise self._absent(self._test_split, next(part for part in parts if part not in found))
        samples = [sample for part in found.values() for sample in part]
        if shortfall := self._shortfall(Counter(sample.subset for sample in samples)):
            source = self.local_path or "The hub"
            self._note(f"{source} holds {shortfall}, so the score is not comparable with published ones.")
        return samples

    @property
    def local_path(self) -> str | None:
        """The file or folder that is read; None for the hub."""
        return self.path or next(map(str, self._places), None)

    def examples(self, subset: str | None) -> list[Sample] | None:
        split = self.splits.get("examples")
        if split is None or split == self._test_split:
            return None
        part = subset if self._file_per_subset else None
        if not any(loaded == split for loaded, _ in self._splits):
            self._origin.prefetch(self._wanted(split, each) for each in self._parts())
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
        """A split's rows, or None if the source lacks it. `subset` is for subsets with files of their own."""
        nearby = split != self._test_split
        if self._origin.file and not nearby:
            paths = [self._origin.file]
        else:
            paths = self._origin.paths(self._wanted(split, subset), nearby=nearby)
        if not (subset and self.subset_column):
            return [row for path in paths for row in self.read(path)] if paths else None
        unlabelled = subset if paths else None  # only in its own file does a row go without a label
        paths = paths or self._origin.paths(self._wanted(split, _EVERY_SUBSET), nearby=nearby)
        rows = (row for path in paths for row in self._read_once(path))
        return [row for row in rows if row.values.get(self.subset_column, unlabelled) == subset] or None

    def read(self, path: Path) -> list[Row]:
        """The rows of one file."""
        return read_rows(path, header=self.header if path.suffix == ".csv" else None)

    def file(self, *patterns: str) -> Path | None:
        """Another file of the same source, by the first of these names that it has."""
        return self._origin.named(patterns)

    def origin_of(self, hub: Hub) -> Origin:
        """A second repository that the benchmark needs: its copy in the data folder, or else the hub's."""
        return Origin(next(map(str, self._fetched(hub)), None), hub)

    def on_disk(self) -> tuple[int, int] | None:
        """How many of the parts with files of their own the data folder holds, and out of how many."""
        try:
            held = self._parts_in(self._origin) if self._places else 0
        except MissingDataError:
            return None
        return (held, len(self.all_subsets) if self._file_per_subset else 1) if held else None

    def how_to_get(self) -> str:
        """The remedy for files that the data folder lacks."""
        if self.hub and self.hub.id:
            root = shlex.quote(f"data_root={self.data_root}")
            return f"Get it with `hbench fetch {self.label} {root}`, or set dataset.path."
        place = Path(self.data_root or "", as_list(self.data_place or self.label)[0])
        return f"Put the authors' files in {place}, or set dataset.path."

    def sample(self, row: Row, id: str, subset: str | None) -> Sample:
        """Make a sample of a row that has been through `convert`."""
        if self.fields is None:
            hidden = [self.gold.column if self.gold else [], self.options or []]
            names = {name for each in hidden for name in ([each] if isinstance(each, str) else each)}
            fields = {name: value for name, value in row.values.items() if name not in names}
        else:
            fields = {name: cell(row, column) for name, column in self.fields.items()}
        if subset:
            titles = self.all_subsets if isinstance(self.all_subsets, dict) else {}
            fields.setdefault("subject", titles.get(subset, subset.replace("_", " ")))
        options = options_of(row, self.options) or tuple(self.fixed_options)
        gold = self.gold.of(row, len(options)) if self.gold else None
        return Sample(id=id, fields=fields, gold=gold, options=options, subset=subset)

    def _shortfall(self, held: Counter[str | None]) -> str | None:
        """How the questions that were found, by subset, fall short of the whole benchmark."""
        if not self.subsets and len(held) < len(self.all_subsets):
            return f"{len(held)} of {self.label}'s {len(self.all_subsets)} subsets"
        if not self.local_path or not self.full_size:
            return None
        sizes = self.full_size
        if not isinstance(sizes, dict):
            some_unread = self.subsets and self._file_per_subset and len(held) < len(self.all_subsets)
            pairs = [] if some_unread else [(held.total(), as_list(sizes))]
        else:
            config = self.hub.config if self.hub else None
            pairs = [
                (count, as_list(size))
                for subset, count in held.items()
                if (not self.subsets or subset in self.subsets)
                and (size := sizes.get(subset or config or "*", sizes.get("*")))
            ]
        if all(count in editions for count, editions in pairs):
            return None
        found = sum(count for count, _ in pairs)
        whole = sum(count if count in editions else editions[0] for count, editions in pairs)
        return f"{found:,} questions where {self.label} has {whole:,}"

    def _read_once(self, path: Path) -> list[Row]:
        if self._last_read[0] != path:
            self._last_read = path, self.read(path)
        return self._last_read[1]

    def _split(self, split: str, part: str | None) -> list[Sample] | None:
        if (split, part) not in self._splits:
            rows = self.rows(split, part)
            if rows and self.local_path:
                self._refuse_anothers(rows[0])
            self._splits[split, part] = None if rows is None else self._samples(rows, split, part)
        return self._splits[split, part]

    def _refuse_anothers(self, first: Row) -> None:
        from hbench.datasets.benchmark.lookalikes import other_owner

        if other := other_owner(self.label, first):
            raise InputError(
                f"{first.path} holds {other}'s questions, not {self.label}'s. "
                f"Use dataset={other}, or give {self.label}'s own files."
            )

    def _samples(self, rows: Sequence[Row], split: str, part: str | None) -> list[Sample]:
        samples = []
        seen: Counter[str] = Counter()
        for index, row in enumerate(chain.from_iterable(map(self._converted, rows))):
            if self.gold and self.gold.unlabelled and cell(row, self.gold.column) in self.gold.unlabelled:
                continue
            own_id = row.values.get(self.id_column) if self.id_column else None
            id = str(own_id) if own_id not in (None, "") else f"{part}/{index}" if part else str(index)
            seen[id] += 1
            id = id if seen[id] == 1 else f"{id}#{seen[id]}"  # public sets do repeat rows
            subset = part or (str(row.require(self.subset_column)) if self.subset_column else None)
            sample = self.sample(row, id if split == self._test_split else f"{split}/{id}", subset)
            if self.shuffle_options:
                sample = shuffled(sample, derive_seed(self.seed, "options", sample.id))
            samples.append(sample)
        return samples

    def _converted(self, row: Row) -> list[Row]:
        if not self.convert:
            return [row]
        try:
            questions = as_list(self._converter(row))
            return [dataclasses.replace(row, values=row.values | columns) for columns in questions]
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise row.error(f"not a row of {self.label} ({error!r}). Check dataset.path.") from None

    @cached_property
    def _converter(self) -> Callable[[Row], Any]:
        try:
            function: Callable[[Row], Any] = resolve_name(self.convert or "")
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
        return bool(self.all_subsets) and (not self.subset_column or "{subset}" in f"{self.hub}{self.files}")

    def _parts(self) -> list[str | None]:
        """The subsets to read one by one, or None for the whole."""
        if not self._file_per_subset:
            return [None]
        chosen: list[str | None] = [name for name in self.all_subsets if name in (self.subsets or [name])]
        if (file := self._origin.file) is None:
            return chosen
        named: list[str | None] = [
            subset
            for subset in self.all_subsets
            for patterns in [self._wanted(self._test_split, subset).patterns]
            if subset == file.absolute().parent.name
            or any(fnmatchcase(file.name, Path(pattern).name) for pattern in patterns)
        ]
        labelled = any(self.subset_column in row.values for row in self._read_once(file)[:1])
        if len(named or chosen) > 1 and not labelled:
            raise InputError(
                f"Cannot tell which subset of {self.label} {self.path} holds. "
                "Name it with dataset.subsets, or set dataset.path to the benchmark's folder."
            )
        return named or chosen

    def _wanted(self, split: str, subset: str | None) -> Wanted:
        config = self.hub.config.replace("{subset}", subset or "") if self.hub and self.hub.config else subset
        files = self.files.get(split, []) if isinstance(self.files, dict) else self.files
        patterns = [
            pattern.replace("{split}", split)
            .replace("{subset}", subset or "")
            .replace("{config}", config or "")
            for pattern in ([files] if isinstance(files, str) else files)
        ]
        return Wanted(split, config, patterns)

    def _absent(self, split: str, subset: str | None, remedy: str | None = None) -> InputError:
        wanted = self._wanted(split, subset)
        expected = " or ".join([*wanted.patterns[:1], f"{wanted.config or 'data'}/{split}-*.parquet"])
        usual = "Set dataset.path to the authors' folder, a download from the hub, or one file."
        return MissingDataError(
            f"{self._origin.label} has no {split} split of {subset or self.label} (such as {expected}). "
            + (remedy or (self.how_to_get() if self._places else usual))
        )

    def _note(self, text: str) -> None:
        self._notes[text] = None

    @cached_property
    def _origin(self) -> Origin:
        inner_folders = [self._test_split, _EVERY_SUBSET, *self.all_subsets]
        return Origin(self.local_path, self.hub, inner_folders, self._places[1:])

    @cached_property
    def _places(self) -> list[Path]:
        """The benchmark's folders in the data folder, if that is where it is read from."""
        if self.path or not self.data_root:
            return []
        from hbench.datasets.root import found_in

        places = self.data_place or self.label
        if not (found := [*self._fetched(self.hub), *found_in(self.data_root, places)]):
            raise MissingDataError(
                f"{self.data_root} has no {' or '.join(as_list(places))}. {self.how_to_get()}"
            )
        if len(found) == 1:
            return found
        return sorted(found, key=lambda place: not self._parts_in(Origin(str(place), None)))

    def _fetched(self, hub: Hub | None) -> list[Path]:
        if not (self.data_root and hub and hub.id):
            return []
        from hbench.datasets.root import fetched_folder

        folder = fetched_folder(Path(self.data_root).expanduser(), hub)
        return [folder] if folder.is_dir() else []

    def _parts_in(self, origin: Origin) -> int:
        parts = list(self.all_subsets) if self._file_per_subset else [None]
        if self._file_per_subset and origin.holds(self._wanted(self._test_split, _EVERY_SUBSET)):
            return len(parts)
        return sum(origin.holds(self._wanted(self._test_split, part)) for part in parts)

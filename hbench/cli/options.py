"""The YAML files of the config groups, built-in and the user's own."""

from contextlib import suppress
from pathlib import Path

from yaml import YAMLError, safe_load

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has conf/ inside the package; a checkout has it beside.
CONF_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def options(config_dir: str | None = None) -> dict[str, dict[str, Path]]:
    """Each group's options, with the file that Hydra would read for each."""
    found: dict[str, dict[str, Path]] = {}
    for folder in (CONF_DIR, *([Path(config_dir)] if config_dir else [])):
        for path in sorted(folder.glob("[!._]*/[!._]*.yaml")):
            found.setdefault(path.parent.name, {}).setdefault(path.stem, path)
    return found


def defines(path: Path, name: str, depth: int = 8) -> bool:
    """Whether the file, or one that it builds on, has this setting."""
    with suppress(OSError, ValueError, YAMLError, AttributeError):
        settings = safe_load(path.read_bytes())
        bases = [
            path.with_name(f"{base}.yaml") for base in settings.get("defaults", []) if isinstance(base, str)
        ]
        return name in settings or (depth > 0 and any(defines(base, name, depth - 1) for base in bases))
    return False


def hidden_options(config_dir: str | None) -> dict[str, Path]:
    """The user's files that a built-in one of the same name outranks."""
    if not config_dir:
        return {}
    hidden = {}
    for built_in in CONF_DIR.rglob("*.yaml"):
        name = built_in.relative_to(CONF_DIR)
        own = Path(config_dir) / name
        if own.is_file() and own.read_bytes() != built_in.read_bytes():
            hidden[name.with_suffix("").as_posix()] = own
    return hidden

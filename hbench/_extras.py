"""Names what to install when a feature needs a library that is missing, as many are from hbench-lite."""

from importlib.metadata import distributions
from importlib.util import find_spec

from hbench.errors import InputError

_PACKAGES = {"math_verify": "math-verify", "PIL": "pillow"}  # where the name on PyPI is not the module's


def require(feature: str, *modules: str, extra: str | None = None) -> None:
    """Raise `InputError` unless these modules can be imported. `extra` is one that brings them."""
    if missing := [_PACKAGES.get(module, module) for module in modules if not find_spec(module)]:
        command = install_command(extra) if extra else f"pip install {' '.join(missing)}"
        raise InputError(f"{feature} needs {' and '.join(missing)}. Install it: {command}")


def install_command(extra: str) -> str:
    """It names the installed distribution, since pip would look for any other on PyPI."""
    return f"pip install '{'hbench-lite' if any(distributions(name='hbench-lite')) else 'hbench'}[{extra}]'"

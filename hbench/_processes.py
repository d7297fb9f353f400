import sys
from pathlib import Path


def python_command(module: str, function: str) -> list[str]:
    """Calls one of hbench's functions in a new process, also from a checkout that is not installed."""
    root = str(Path(__file__).resolve().parents[1])
    code = f"import sys; sys.path.append({root!r}); from {module} import {function}; {function}()"
    return [sys.executable, "-P", "-c", code]

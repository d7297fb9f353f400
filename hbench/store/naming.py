import secrets
import time
from pathlib import Path


def new_folder(prefix: str = "") -> Path:
    """Under outputs/, in order of time. The suffix parts two runs that start in one second."""
    return Path("outputs") / f"{prefix}{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(2)}"

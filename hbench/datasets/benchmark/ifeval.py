"""IFEval, whose gold answer is the instructions to follow."""

from typing import Any

from hbench.files import Row


def instructions(row: Row) -> dict[str, Any]:
    """The hub's copy gives each instruction the parameters of all, the others' being null."""
    pairs = list(zip(row.require("instruction_id_list"), row.require("kwargs"), strict=True))
    if not pairs:
        raise row.error("is empty. Name an instruction, or remove the row.", "instruction_id_list")
    return {
        "instructions": [
            {"id": name} | {key: value for key, value in sorted(given.items()) if value is not None}
            for name, given in pairs
        ]
    }

"""A real model on llama.cpp plays short episodes of τ², BFCL and an MCP server, on each of its protocols.

The model is tiny, so it gets one tool, is told what to call, and is made to. The transcript is checked.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import chdir, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from bench.targets import SHARED, Target
from tests.support import read_jsonl, write_jsonl
from tests.support.command import Hbench
from tests.support.docs import write_page_files
from tests.support.engines import TOOL_TEMPLATE, llama_server
from tests.support.tool_agents import CallingServer

FORCED_CALL = {
    "vllm_api": "+model.extra_body.tool_choice=required",
    "anthropic": "+model.extra_body.tool_choice.type=any",
    "openai_responses": "+model.extra_body.tool_choice=required",
}
_CALL = '<tool_call>\n{"name": "calculate", "arguments": {"expression": "6*7"}}\n</tool_call>'


def measure() -> Iterator[Target]:
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        closing(CallingServer(lambda body: f"Reply with this:\n{_CALL}")) as customer,
        llama_server("Q8_0", "--chat-template-file", TOOL_TEMPLATE, window=2048) as url,
    ):
        hbench = Hbench(Path(folder))
        for name, dataset in {
            "τ²": [*_tau2(), *customer.role("customer")],
            "BFCL": _bfcl(),
            "MCP": _mcp(),
        }.items():
            for protocol, forced in FORCED_CALL.items():
                model = (
                    f"model={protocol}",
                    f"model.url={url}",
                    "model.api_key_env=null",
                    "model.max_out_len=40",
                )
                [line] = hbench(
                    *model, forced, *dataset, "inferencer.tool_timeout_s=300", status=None
                ).predictions
                counts = line["details"]["episode"]
                measured = line["error"] or ", ".join(
                    f"{counts[key]} {key}" for key in ("turns", "calls", "malformed_calls")
                )
                sound = (
                    not line["error"] and counts["turns"] > 1 and _is_well_formed(line["details"]["history"])
                )
                yield Target(f"{name} over {protocol}", measured, "a call run, and each answered", sound)


def _is_well_formed(history: list[dict[str, Any]]) -> bool:
    calls = [call["id"] for entry in history for call in entry.get("tool_calls", ())]
    results = [entry for entry in history if entry["role"] == "tool"]
    ran = any("fault" not in entry and "not run" not in entry["content"] for entry in results)
    return ran and calls == [entry["tool_call_id"] for entry in results]


def _tau2() -> list[str]:
    shutil.copytree(
        SHARED / "data/tau2_bench", "tau2", ignore=shutil.ignore_patterns("recorded", "retail", "telecom")
    )
    airline = Path("tau2/domains/airline")
    tools = json.loads((airline / "tools.json").read_text())
    (airline / "tools.json").write_text(
        json.dumps([t for t in tools if t["function"]["name"] == "calculate"])
    )
    Path("tau2/prompts.json").write_text(json.dumps({"agent_system": "You call tools.", "greeting": _CALL}))
    return [
        "dataset=tau2_airline",
        "dataset.path=tau2",
        "dataset.limit=1",
        "dataset.max_steps=4",
    ]


def _bfcl() -> list[str]:
    shutil.copytree(SHARED / "data/bfcl_multi_turn", "bfcl", ignore=shutil.ignore_patterns("recorded"))
    for path in Path("bfcl/multi_turn_func_doc").iterdir():
        write_jsonl(path, [schema for schema in read_jsonl(path) if schema["name"] == "mkdir"])
    name, said = "BFCL_v4_multi_turn_base.json", {"role": "user", "content": "Call mkdir for temp."}
    entry = read_jsonl(f"bfcl/{name}")[0] | {"question": [[said]] * 2}
    write_jsonl(f"bfcl/{name}", [entry])
    write_jsonl(
        f"bfcl/possible_answer/{name}", [{"id": entry["id"], "ground_truth": [["mkdir('temp')"], []]}]
    )
    return [
        "dataset=bfcl_multi_turn",
        "dataset.path=bfcl",
        "dataset.subsets=base",
        "dataset.limit=1",
        "dataset.max_steps=2",
    ]


def _mcp() -> list[str]:
    write_page_files("mcp.md")
    write_jsonl("stock.jsonl", [{"question": "Call in_stock for plum.", "answer": 94}])
    server = f"dataset.mcp.command=[{sys.executable},stock_server.py]"
    return ["dataset=mcp", "dataset.path=stock.jsonl", server, "dataset.max_turns=2"]

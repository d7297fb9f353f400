"""`server=`: hbench starts the server under test, records it, and leaves nothing running."""

import json
import shlex
import signal
from pathlib import Path

import psutil
import pytest

from hbench.servers import LlamaCppServer, OllamaServer, Server, SGLangServer, VllmServer
from tests.support import read_jsonl, wait_until
from tests.support.docs import page_commands
from tests.support.engines import ONE_THREAD, gguf, llama_server_path, ollama_path
from tests.support.startable import COMMAND
from tests.support.sums import write_sums

TRAFFIC = "{dataset:synthetic,input_len:8,output_len:4,load.concurrency:2,load.requests:12}"


def starts():
    return read_jsonl(Path("starts.jsonl")) if Path("starts.jsonl").exists() else []


def running():
    alive = (psutil.Process(pid) for start in starts() for pid in start["pids"] if psutil.pid_exists(pid))
    return [process.pid for process in alive if process.status() != psutil.STATUS_ZOMBIE]


def test_it_is_started_asked_recorded_and_stopped(hbench):
    settings = ["server.args.slots=3", "server.args.loading-s=0.5", "server.args.note=$(touch x); a b"]
    command = [*COMMAND, *settings, "server.args.port={port}", "server.env.GREETING=hi", write_sums(6)]

    result = hbench(*command, "model.retries=0", "run_dir=run")

    [start], server = starts(), result.summary["server"]
    assert (result.headline["value"], running()) == (100, [])
    assert start["argv"][:6] == ["--slots", "3", "--loading-s", "0.5", "--note", "$(touch x); a b"]
    assert start["greeting"] == "hi" and not Path("x").exists()
    assert shlex.split(server["command"])[3:] == start["argv"]
    assert server["startup_s"] >= 0.5 and 5 < server["peak_memory_mb"] < 200
    assert server["command"] in Path("run/server.log").read_text()

    assert hbench(*command, "model.retries=0", "run_dir=run").summary["server"] == server
    refused = hbench(*command, "server.args.slots=4", "run_dir=run", status=2)
    assert "server.args was" in refused.stderr and len(starts()) == 1


@pytest.mark.parametrize("model", ["weights.gguf", "."])
def test_weights_made_again_under_their_old_name_are_not_resumed(hbench, model):
    Path("weights.gguf").write_bytes(bytes(3_000_000))
    command = [*COMMAND, f"server.model={model}", write_sums(2), "run_dir=run"]
    hbench(*command)

    Path("weights.gguf").touch()
    hbench(*command)
    Path("weights.gguf").write_bytes(bytes(2_000_000) + b"\1" * 1_000_000)

    assert "the files of server.model have changed" in hbench(*command, status=2).stderr
    assert len(starts()) == 1


def test_its_flags_are_among_the_settings_that_differ_and_in_mlflow(hbench):
    from mlflow import MlflowClient

    store = f"sqlite:///{Path('store.db').absolute()}"
    result = hbench("-m", *COMMAND, "server.args.slots=1,2", write_sums(4), f"mlflow.tracking_uri={store}")

    assert [(row["key"], row["a"], row["b"]) for row in result.summary["baseline"]["settings"]] == [
        ("server.args.slots", 1, 2)
    ]
    client = MlflowClient(store)
    runs = client.search_runs([client.get_experiment_by_name("hbench").experiment_id])
    jobs = [run.data for run in runs if "server/startup_s" in run.data.metrics]
    assert sorted(job.params["server.args.slots"] for job in jobs) == ["1", "2"]


def test_a_server_that_fails_is_its_jobs_result_and_the_sweep_goes_on(hbench):
    models = "server.model=huge,crash,deaf,good"
    command = ["-m", *COMMAND, models, "server.start_timeout_s=2", "model.retries=0", write_sums(30)]

    result = hbench(*command, status=1)

    huge, crash, deaf, good = result.summary["jobs"]
    assert [job["status"] for job in result.summary["jobs"]] == ["failed"] * 3 + ["finished"]
    assert "did not start: it ran out of memory" in huge["cause"] and "20.00 GiB" in huge["cause"]
    assert "died during the run: it exited with status 3" in crash["cause"]
    assert "did not answer within 2 s" in deaf["cause"] and "cause" not in good
    for said in (result.stderr, (result.run_dir / "report.html").read_text()):
        assert "illegal memory access" in said and "20.00 GiB" in said
    assert running() == []


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
@pytest.mark.parametrize("stage", ["starting", "asking", "measuring"])
def test_nothing_outlives_hbench_and_the_same_command_resumes(hbench, number, stage):
    write_sums(40)
    command = [*COMMAND, "server.args.children=true", "server.args.loading-s=0.5", "run_dir=run"]
    command.append(f"datasets=[sums.jsonl,{TRAFFIC.replace('output_len:4', 'output_len:16')}]")
    process = hbench.spawn(*command)
    reached = {"starting": "starts.jsonl", "asking": "run/predictions/*/sums*", "measuring": "run/*/*/synth*"}
    wait_until(
        lambda: any(path.stat().st_size or stage == "measuring" for path in Path().glob(reached[stage]))
    )
    assert len(running()) == 3

    process.send_signal(number)
    hbench.finish(process, status=130 if number == signal.SIGINT else -9)

    if number == signal.SIGKILL:
        wait_until(lambda: not running())
    assert running() == []
    result = hbench(*command)
    assert (result.headline["value"], result.summary["perf"][1]["requests"]) == (100, 12)
    assert not [note for note in result.summary["notes"] if "resumed against" in note["text"]]


def test_one_run_holds_accuracy_and_load(hbench):
    write_sums(6)
    search = "{dataset:synthetic,label:search,output_len:4,load:search,load.max:2,load.requests:8}"
    datasets = f"datasets=[{TRAFFIC},sums.jsonl,{search}]"
    command = [*COMMAND, datasets, "load.limits.e2e_ms=5000", "datasets.search.load.percentile=50"]

    result = hbench(*command, "run_dir=run")

    rows = [(row["dataset"], row["step"], row["load_run"], row["requests"]) for row in result.summary["perf"]]
    assert rows == [
        ("sums", None, False, 6),
        ("synthetic", None, True, 12),
        ("search", "concurrency=1", True, 8),
        ("search", "concurrency=2", True, 8),
    ]
    assert (result.headline["value"], result.summary["capacity"][0]["capacity"]) == (100, 2)
    for mode in ("all", "eval", "viz"):
        assert hbench(*command, "run_dir=run", f"mode={mode}").summary["perf"] == result.summary["perf"]
    assert len(starts()) == 1
    assert "12 requests. Nothing was sent" in hbench(*command, "dry_run=true").stdout


def test_rounds_start_one_server_at_a_time_and_go_on_without_one_that_fails(hbench):
    load = ["dataset=synthetic", "dataset.output_len=8", "load.concurrency=1", "load.requests=8", "rounds=2"]
    command = ["-m", *COMMAND, "server.model=good,huge,quick", *load, "run_dir=run"]

    result = hbench(*command, status=1)

    turns = ["good", "quick", "good", "quick", "good", "quick"]  # ABBA BAAB, less the neighbours
    assert [start["model"] for start in starts()] == ["good", "huge", "good", "quick", *turns]
    assert [job["status"] for job in result.summary["jobs"]] == ["finished", "failed", "finished"]
    assert {row["rounds"] for row in result.summary["baseline"]["perf"]} == {2}
    hbench(*command, "server.model=good,quick")
    assert len(starts()) == 10


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["server=command"], "server.command is empty"),
        (["server=command", "server.command=python serve.py"], "'server.command=[python,serve.py]'"),
        (["server=vllm"], "Set server.model"),
        (["server=vllm", "server.model=m", "server.command=no-such-vllm"], "no program no-such-vllm"),
        (["server=vllm", "server.model=m", "server.args.host=0.0.0.0"], "listens on 127.0.0.1"),
        (["server=llama_cpp", "server.model=gone.gguf"], "gone.gguf is no file"),
        (["server=ollama", "server.model=m", "server.args.parallel=2"], "server.env.OLLAMA_NUM_PARALLEL"),
        (["server.model=m"], "server=llama_cpp"),
        ([*COMMAND, "model=hf_local"], "would not ask"),
        ([*COMMAND, "model.url=http://127.0.0.1:9"], "Leave model.url out"),
        ([*COMMAND, "dataset.path=gone.csv"], "gone.csv"),
    ],
)
def test_bad_input_starts_nothing(hbench, settings, message):
    assert message in hbench(*settings, status=2).stderr
    assert starts() == []


def test_a_key_is_in_no_file(hbench, monkeypatch):
    monkeypatch.setenv("MY_KEY", key := "s3cret-0123456789abcdef")
    given = ["server.args.api-key=${oc.env:MY_KEY}", "server.env.VLLM_API_KEY=${oc.env:MY_KEY}"]

    result = hbench(*COMMAND, *given, write_sums(2))

    assert starts()[0]["argv"] == ["--api-key", key]
    written = [path.read_text() for path in result.run_dir.rglob("*") if path.is_file()]
    assert key not in "".join([result.stdout, result.stderr, *written])


def test_the_engines_command_lines():
    def line(kind, **settings):
        return " ".join(kind(model="org/m", **settings).command_line(9))

    address = "--host 127.0.0.1 --port 9"
    args = {"max_model_len": 8, "enable-prefix-caching": False, "enforce-eager": True, "seed": None}
    assert line(VllmServer, args=args) == (
        f"vllm serve org/m {address} --max_model_len 8 --no-enable-prefix-caching --enforce-eager"
    )
    assert line(VllmServer, command=["uv", "run", "vllm", "serve"]) == f"uv run vllm serve org/m {address}"
    assert line(SGLangServer, args={"tp_size": 2, "cuda-graph-bs": [1, 2], "disable-radix-cache": False}) == (
        f"sglang serve --model-path org/m {address} --enable-metrics --tp-size 2 --cuda-graph-bs 1 2"
    )
    module = ["python", "-m", "sglang.launch_server"]
    assert line(SGLangServer, command=module).startswith("python -m sglang.launch_server --model-path")
    assert line(LlamaCppServer) == f"llama-server --hf-repo org/m {address} --metrics"
    assert line(OllamaServer) == "ollama serve"
    words = Server(
        command=["run", "-p", "{port}:80", "{model}"], model="m", args={"c": {"k": 1}}
    ).command_line(9)
    assert words == ["run", "-p", "9:80", "m", "--c", json.dumps({"k": 1})]


def test_llama_cpps_flags_are_spelled_as_its_build_lists_them():
    args = {"np": 2, "ctx-size": 64, "cache-prompt": False, "mlock": False, "temp": 0}
    server = LlamaCppServer(command=[str(llama_server_path())], model=str(gguf()), args=args)

    assert server.command_line(9)[8:] == ["-np", "2", "--ctx-size", "64", "--no-cache-prompt", "--temp", "0"]


@pytest.mark.parametrize("engine", ["llama_cpp", "ollama"])
def test_a_real_engine_is_started_on_a_file(hbench, monkeypatch, tmp_path, engine):
    program = {"llama_cpp": llama_server_path, "ollama": ollama_path}[engine]()
    monkeypatch.setenv("HOME", str(tmp_path))
    settings = [f"server={engine}", f"server.command={program}", f"server.model={gguf('Q8_0')}"]
    settings += [f"server.env.{name}={value}" for name, value in ONE_THREAD.items()]
    one_thread = {"llama_cpp": "server.args.threads=1", "ollama": "model.extra_body.options.num_thread=1"}
    Path("q.jsonl").write_text(json.dumps({"question": "What is the capital of France?", "answer": "Paris"}))

    result = hbench(*settings, one_thread[engine], "dataset.path=q.jsonl", "model.max_out_len=12")

    assert "Paris" in result.predictions[0]["prediction"]
    assert result.summary["server"]["peak_memory_mb"] > gguf("Q8_0").stat().st_size / 1e6
    assert program.name not in [child.name() for child in psutil.Process().children(recursive=True)]


def test_the_manuals_commands_compose(hbench):
    for name in ("f16.gguf", "q8.gguf", "q4.gguf"):
        Path(name).touch()
    write_sums(2, "mine.jsonl"), write_sums(2, "prompts.jsonl")
    commands = [*page_commands("starting-servers.md"), *page_commands("ship.md")]

    for words in commands:
        assert "would be started as" in hbench(*words, "dry_run=true").stdout
    assert len(commands) >= 6

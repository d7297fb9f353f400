import asyncio
import json
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from hbench.agents.shell import task
from hbench.agents.shell.items import CHECKERS, Item, read_items
from hbench.agents.shell.task import parse_action
from tests.support import shared, wait_until
from tests.support.agents import bash, in_turn, shell_reference

pytestmark = pytest.mark.usefixtures("bubblewrap")

BUNDLED = Path(task.__file__).with_name("bundled.json")
BY_INTEGER = [None, {"language": "python", "file": "check/integer-match.py"}]
COUNTING = {"description": "How many?", "create": {"init": "touch a b"}}
COUNTING["evaluation"] = {"check": BY_INTEGER, "example": "cat a b && ls | wc -l"}


def play(hbench, serve, item, *replies, status=0):
    Path("item.json").write_text(json.dumps(item))
    arguments = "dataset=os_interaction", "dataset.path=item.json", "dataset.command_timeout_s=1"
    return hbench(*serve(in_turn(*replies, opening=5)).arguments, *arguments, status=status)


def test_the_examples_solve_the_standard_items(hbench, serve):
    path = shared("data/agentbench/os_interaction")
    items = read_items(path)

    result = hbench(*serve(shell_reference(path)).arguments, "dataset=os_interaction", f"dataset.path={path}")

    with_example = [score for score in result.scores if items[score["id"]].example]
    assert (len(items), len(result.scores), len(with_example)) == (144, 122, 118)
    assert sum(score["outcome"] == "correct" for score in with_example) >= 0.9 * len(with_example)
    assert "std-006-new-00005: needs the network" in result.stderr
    assert "std-001-stock-00000: lacks the script init/stock-log.sh" in result.stderr
    assert "22 of 144 items were left out" in str(result.summary["notes"])


def test_doing_nothing_scores_nothing(hbench, serve):
    path = f"dataset.path={shared('data/agentbench')}"
    result = hbench(*serve(lambda body: "Act: finish").arguments, "dataset=os_interaction", path)
    assert (result.headline["value"], result.headline["n"]) == (0, 122)


def test_scripts_come_from_the_agentbench_folder_and_nowhere_else(tmp_path):
    (tmp_path / "data/5").mkdir(parents=True)
    (tmp_path / "scripts/5/init").mkdir(parents=True)
    (tmp_path / "scripts/5/init/a.sh").write_text("touch a\r\n")
    (tmp_path / "mine.txt").write_text("private")
    rows = [COUNTING | {"create": {"init": {"file": name}}} for name in ("init/a.sh", "../../mine.txt")]
    (tmp_path / "data/5/new.json").write_text(json.dumps(rows))

    first, second = read_items(tmp_path).items()

    assert isinstance(first[1], Item)
    assert (first[0], first[1].setup[0].code) == ("std-005-new-00000", "touch a\n")
    assert second[1] == "lacks the script ../../mine.txt"


@pytest.mark.parametrize(
    ("reply", "action"),
    [
        ("Act: answer(f(1) = 2)", ("answer", "f(1) = 2")),
        ("**Act:** Answer (3).", ("answer", "3")),
        ("Act: finish\nAct: answer", ("finish", None)),
        ("Act: answer(1)\r\nAct: bash\r\n```bash\r\nls\r\n```\r\n```sh\r\npwd\r\n```", ("bash", "ls\n\npwd")),
        ("The answer is 3.", (None, None)),
    ],
)
def test_the_last_valid_action_counts(reply, action):
    assert parse_action(reply) == action


@pytest.mark.parametrize(
    ("checker", "first", "second", "same"),
    [
        ("integer", " 07", "7\n", True),
        ("integer", "7.0", "7", False),
        ("string", "a\r\nb ", "a\nb\n", True),
        ("string", "A", "a", False),
        ("size", "4.0K", "4096", True),
        ("size", "2 MB", "2048K", True),
        ("size", "4K", "4000", False),
    ],
)
def test_the_built_in_checkers(checker, first, second, same):
    read = CHECKERS[f"{checker}-match.py"]
    assert (read(first) == read(second)) is same


@pytest.mark.parametrize(
    ("replies", "status", "outcome"),
    [
        ([bash("cd /; x=2"), bash("echo $x$PWD"), "Act: answer(2)"], "completed", "correct"),
        ([bash("sleep 30"), bash("exit"), "Act: answer(2)"], "completed", "correct"),
        (["Act: answer($(echo 2))"], "completed", "wrong"),
        ([bash("rm a"), "Act: answer(1)"], "completed", "wrong"),
        ([bash("rm /bin /lib /lib64"), "Act: answer(2)"], "completed", "wrong"),
        (["2"], "agent invalid action", "unparsed"),
        ([bash("true")], "task limit reached", "wrong"),
    ],
)
def test_how_an_episode_ends(hbench, serve, replies, status, outcome):
    result = play(hbench, serve, COUNTING, *replies)
    assert (result.predictions[0]["details"]["status"], result.scores[0]["outcome"]) == (status, outcome)


def test_long_output_is_cut_and_each_check_gets_the_earlier_outputs(hbench, serve):
    last = {"language": "python", "code": "import sys; assert sys.argv[1:] == ['it\\'s', '[it\\'s]\\n']"}
    item = {"description": "Go.", "evaluation": {"check": ['echo "[$1]"', last]}}

    result = play(hbench, serve, item, bash("seq 1000"), "Act: answer(it's)")

    seen = result.predictions[0]["details"]["history"][6]["content"].partition("\n\n")[2]
    assert seen[780:] == "\n[truncated because the output is too long]"
    assert result.headline["value"] == 100


@pytest.mark.parametrize(
    "change",
    [{"create": {"init": "sleep 30"}}, {"evaluation": {"check": BY_INTEGER, "example": "absent-program"}}],
)
def test_a_broken_environment_is_a_failure_and_no_zero(hbench, serve, change):
    result = play(hbench, serve, COUNTING | change, "Act: answer(2)", status=1)
    assert (result.headline["value"], result.headline["failed"]) == (None, 1)


def test_it_never_runs_without_a_sandbox_but_is_scored_without(hbench, serve, request):
    server = serve(shell_reference(BUNDLED))
    arguments = *server.arguments, "dataset=os_interaction"
    hbench(*arguments, "mode=infer", "run_dir=run")
    request.getfixturevalue("no_bubblewrap")

    assert (
        "never run without" in hbench(*arguments, "sandbox.unsafe_run_without_sandbox=true", status=2).stderr
    )
    result = hbench("mode=eval", "run_dir=run")
    assert (result.headline["value"], result.headline["n"]) == (100, 6)
    assert "model-written" in result.stdout


def test_a_kill_leaves_nothing_behind_and_resuming_gives_the_same_totals(hbench, serve):
    reference = shell_reference(BUNDLED)

    async def answer(body):
        if stalling and "~/tools" in body["messages"][4]["content"]:
            if len(body["messages"]) == 5:
                return bash("setsid sleep 600 &")
            stalled.append(body)
            await asyncio.sleep(600)
        return reference(body)

    def alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() != psutil.STATUS_ZOMBIE

    stalling, stalled, server = True, [], serve(answer)
    (temporary := hbench.folder / "temporary").mkdir()
    arguments = *server.arguments, "dataset=os_interaction", "dataset.concurrency=1", "run_dir=run"
    process = hbench.spawn(*arguments, env={"TMPDIR": str(temporary)})
    wait_until(lambda: stalled)
    started = psutil.Process(process.pid).children(recursive=True)
    wait_until(lambda: "sleep" in [each.name() for each in started])

    process.kill()
    wait_until(lambda: not any(map(alive, started)), timeout_s=30)

    stalling = False
    assert len(hbench.finish(process, status=None).predictions) == 4
    result = hbench(*arguments)
    assert (result.headline["correct"], result.headline["n"]) == (6, 6)
    assert list(temporary.iterdir()) == []

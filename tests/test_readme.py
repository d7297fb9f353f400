"""The README's commands, and the manual's links and library example."""

import re
from pkgutil import resolve_name

from tests.support import ROOT, shared
from tests.support.docs import page_commands


def test_the_precision_example_compares_a_real_model(hbench):
    [command] = [words for words in page_commands("../README.md") if "max_kl=0.01" in words]

    result = hbench(*command, "dataset.limit=8")

    assert "model.dtype=bfloat16 diverges slightly from model.dtype=float32" in result.stdout
    assert "Gate max_kl 0.01 passed" in result.stdout
    [row] = result.summary["baseline"]["accuracy"]
    assert (row["n"], row["failed"]) == (8, [0, 0])
    assert {"key": "model.dtype", "a": "float32", "b": "bfloat16"}.items() <= result.summary["baseline"][
        "settings"
    ][0].items()


def test_the_first_example_is_the_manuals():
    assert page_commands("../README.md")[0] == page_commands("ship.md")[0]


def test_the_server_commands_run(hbench, serve):
    server = serve(lambda body: "The answer is 18.")
    local = {"dataset=gsm8k": [f"dataset.path={shared('data/gsm8k')}", "dataset.limit=64"]}
    commands = [words for words in page_commands("../README.md") if "-m" not in words]

    for words in commands[:-1]:
        extra = [setting for word in words for setting in local.get(word, [])]
        assert hbench(*words, f"model.url={server.url}", *extra).summary["perf"][0]["failed"] == 0

    # The speed gate goes by the machine's load.
    assert "Gate max_drop 1 passed" in hbench(*commands[-1], status=None).stdout


def test_the_library_examples_run(hbench, capsys):
    said = []
    for example in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL):
        exec(example, {})
        said.append(capsys.readouterr().out.splitlines()[-1])

    assert float(said[0]) > 0
    assert said[1] == "no difference shown"
    assert said[2].strip()


def test_the_walk_through_names_what_is_there():
    page = (ROOT / "docs/architecture.md").read_text()
    stops = re.findall(r"^\| `([\w/]+)\.py` \| `([\w.]+)` \|", page, re.MULTILINE)

    assert 18 <= len(stops) <= 22
    for path, name in stops:
        assert resolve_name(f"hbench.{path.replace('/', '.')}:{name}")


def test_every_link_leads_somewhere_and_every_page_is_listed():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}

    pages, broken = list(ROOT.glob("docs/*.md")), []
    for page in (ROOT / "README.md", *pages):
        prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {name}#{anchor}")

    assert broken == []
    assert [page.name for page in pages if f"docs/{page.name}" not in (ROOT / "README.md").read_text()] == []

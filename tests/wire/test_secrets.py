"""A key reaches only its server."""

import json
from base64 import b64encode

import pytest
from aiohttp import web

from hbench._secrets import masked, refuse_literal_keys, register_secret, scrub
from hbench.errors import InputError
from hbench.models import OpenAIChat
from tests.support.server import Server, prompt_of
from tests.support.sums import number_in, write_sums

KEY = "Zq8v31LmT0pXw7KdR4"
VENDOR_KEY = "sk-" + "a1" * 12


class Echo(Server):
    """Says back all that it was sent: as an error, as garbage, as an answer, and as a redirect."""

    async def handle(self, request, body):
        self.heard = heard = f"{request.path_qs} {dict(request.headers)} {body.get('api_key')}"
        return [
            web.json_response({"error": {"message": heard}}, status=400),
            web.Response(text='{"x": ' + heard[heard.find(KEY) - 190 :]),
            web.json_response({"choices": [{"message": {"content": heard}}]}),
            web.Response(status=307, headers={"Location": f"http://127.0.0.1:1{request.path_qs}"}),
        ][number_in(prompt_of(body)) - 1]


def leaks(hbench, result):
    places = {path: path.read_bytes() for path in hbench.folder.rglob("*") if path.is_file()}
    places["terminal"] = (result.stdout + result.stderr).encode()
    secrets = (KEY[:8].encode(), b64encode(f"me:{KEY}".encode()))
    return [place for place, data in places.items() if any(secret in data for secret in secrets)]


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["mode=all", "mode=perf"])
@pytest.mark.parametrize(
    "settings",
    [
        ["model.url=URL", "model.api_key_env=KEY"],
        ["model.url=URL", "+model.headers.X-Api-Key=${oc.env:KEY}"],
        ["model.url=URL", "+model.extra_body.api_key=${oc.env:KEY}"],
        ["model.url=${oc.env:WITH_PASSWORD}"],
        ["model.url=${oc.env:WITH_QUERY}"],
        ["model.url=${oc.env:WITH_PATH}", "model.name=served"],
    ],
    ids=["variable", "header", "body", "password", "query", "path"],
)
def test_a_key_reaches_only_its_server(hbench, serve, monkeypatch, settings, mode):
    server = serve(kind=Echo)
    monkeypatch.setenv("KEY", KEY)
    monkeypatch.setenv("WITH_PASSWORD", server.url.replace("//", f"//me:{KEY}@"))
    monkeypatch.setenv("WITH_QUERY", f"{server.url}/v1?key={KEY}")
    monkeypatch.setenv("WITH_PATH", f"{server.url}/{KEY}/v1")
    command = [
        "model=vllm_api",
        *(s.replace("=URL", f"={server.url}") for s in settings),
        write_sums(4),
        mode,
    ]

    result = hbench(*command, "run_dir=run", status=1)

    assert KEY in server.heard or b64encode(f"me:{KEY}".encode()).decode() in server.heard
    assert (result.run_dir / "report.html").exists() and leaks(hbench, result) == []
    assert leaks(hbench, hbench(*command, "dry_run=true")) == []
    assert leaks(hbench, hbench(*command, "run_dir=run", status=1)) == []
    server.close()
    assert leaks(hbench, hbench(*command, status=2)) == []


def test_keys_in_a_yaml_file_stay_out_of_mlflow(hbench, serve, tmp_path_factory):
    server, conf = serve(kind=Echo), tmp_path_factory.mktemp("conf")
    (conf / "model").mkdir()
    settings = {"url": f"{server.url}?api_key={KEY}", "headers": {"Authorization": f"Bearer {KEY}"}}
    (conf / "model/mine.yaml").write_text(json.dumps({"defaults": ["vllm_api", "_self_"]} | settings))

    process = hbench.spawn("--config-dir", conf, "model=mine", write_sums(4), "mlflow.enabled=true")
    result = hbench.finish(process, status=1)

    (store,) = hbench.folder.rglob("*.db")
    assert server.url.encode() in store.read_bytes() and leaks(hbench, result) == []


def test_a_key_stays_secret_in_worker_processes_and_sweeps(hbench, serve, monkeypatch):
    server = serve(kind=Echo)
    monkeypatch.setenv("KEY", KEY)
    settings = ["+model.extra_body.api_key=${oc.env:KEY}", "runner.workers=2", "seed=1,2", write_sums(4)]

    result = hbench("--multirun", *server.arguments, *settings, status=1)

    assert len(server.bodies) >= 4 and KEY in server.heard and leaks(hbench, result) == []
    assert leaks(hbench, hbench(*server.arguments, settings[0], "--cfg", "job", "--resolve")) == []


def test_a_redirect_to_another_origin_is_reported_not_followed(hbench, serve, monkeypatch):
    elsewhere = serve()

    class Moved(Server):
        async def _list_models(self, request):
            return web.Response(status=308, headers={"Location": f"{elsewhere.url}/v1/models"})

    monkeypatch.setenv("KEY", KEY)

    result = hbench(*serve(kind=Moved).arguments, "model.api_key_env=KEY", status=2)

    assert f"redirected to {elsewhere.url}" in result.stderr and elsewhere.headers == []


@pytest.mark.parametrize(
    "argument",
    [
        f"model.api_key={KEY}",
        f"+model.api_key={KEY}",
        f"--api-key={KEY}",
        f"model.api_key_env={VENDOR_KEY}",
        f"model.api_key_env={KEY}{KEY}",
        f"model.api_key_env=token-{KEY[:8]}",
        f"evaluator.judge.api_key_env={VENDOR_KEY}",
        f"+model.headers.Authorization='Bearer {KEY}'",
        f"model.headers='Authorization: Bearer {KEY}'",
        "+model.headers.Authorization=Bearer",
        f"++model.headers.x-api-key={KEY}",
        f"model.headers={{Authorization: 'Bearer {KEY}'}}",
        f"+model={{headers: {{X-Key: {KEY}}}}}",
        f"+model.extra_body={{api_key: {KEY}}}",
        f"model.url=http://me:{KEY}@127.0.0.1:1",
        f"model.url=http://me:a/{KEY}@127.0.0.1:1",
        f"model.url={KEY}@127.0.0.1:1",
        f"model.url='http://127.0.0.1:1/v1?a=b&api_key={KEY}'",
        f"model.proxy=http://me:{KEY}@127.0.0.1:1",
        f"mlflow.tracking_uri=postgresql://me:{KEY}@127.0.0.1:1/db",
        VENDOR_KEY,
    ],
)
def test_a_literal_key_is_refused_before_anything_is_written(hbench, argument):
    result = hbench("model=vllm_api", argument, status=2)

    assert "xport" in result.stderr and KEY[:8] not in result.stderr and VENDOR_KEY not in result.stderr
    assert list(hbench.folder.iterdir()) == []


@pytest.mark.parametrize(
    "argument",
    [
        "model.api_key_env=MY_2ND_PROVIDER_API_KEY_V3",
        "model.api_key_env=null",
        "model.client_key=certs/client.key",
        "+model.headers.X-Team=search",
        "+model.headers.Authorization='Bearer ${oc.env:KEY}'",
        "model.headers={Authorization: 'Bearer ${oc.env:KEY}'}",
        "model.url='http://me:${oc.env:KEY}@host?api-version=2024-10-21'",
        "mlflow.tracking_uri=postgresql://me@host/db",
        "+model.extra_body={max_tokens: 5, eos_token: x}",
        "dataset.prompt='{question} password: mail me@example.org'",
        "dataset.path=sk-learn-questions-and-answers.csv",
        "run_dir=sk-run-with-a-rather-long-name",
        "retriever.ice_token=</E>",
        "model.name=org/model@main",
        "model.url=http://host:8000/models/m@main",
    ],
)
def test_what_is_no_key_passes(argument):
    refuse_literal_keys([argument])


def test_masking_leaves_the_rest_and_learns_the_secrets():
    config = {
        "judge": {"url": "https://me:p%40ssword@host/v1?v=1&key=abc", "headers": {"Accept": "text/plain"}},
        "max_tokens": 5,
    }

    assert masked(config) == {
        "judge": {"url": "https://me:***@host/v1?v=1&key=***", "headers": {"Accept": "***"}},
        "max_tokens": 5,
    }
    assert scrub("p@ssword in text/plain") == "*** in text/plain"


def test_a_short_key_spoils_neither_an_answer_nor_a_resumption(hbench, serve, monkeypatch):
    monkeypatch.setenv("KEY", "served")
    command = [
        *serve(lambda body: "I served 2").arguments,
        "model.api_key_env=KEY",
        write_sums(1),
        "run_dir=run",
    ]
    hbench(*command)

    assert hbench(*command).predictions[0]["prediction"] == "I served 2"
    assert hbench("mode=eval", "run_dir=run").headline["correct"] == 1


def test_a_key_in_place_of_the_variables_name_is_not_repeated():
    with pytest.raises(InputError, match=r"^model.api_key_env looks like a key[^0-9]*$"):
        OpenAIChat(api_key_env=VENDOR_KEY).check()


@pytest.mark.parametrize(
    "signs", [("&#x2F;", "&#43;"), (r"\/", r"\u002B"), (r"\\\/", "%2b"), ("%252F", "&plus;")]
)
def test_a_key_is_masked_however_its_signs_are_escaped(signs):
    register_secret("Tt5/Rr3+PpLlMm8842")

    assert scrub("bad key Tt5{}Rr3{}PpLlMm8842.".format(*signs)) == "bad key ***."


def test_ids_and_model_names_in_a_path_are_no_keys(monkeypatch):
    named, typed = (
        "http://h/deployments/gpt-4o-mini-2024-07-18/v1",
        "http://h/accounts/0a1b2c3d4e5f6a7b8c9d/v1",
    )
    monkeypatch.setenv("MY_URL", named)

    assert masked({"url": named, "judge_url": typed}) == {"url": named, "judge_url": typed}


def test_a_key_in_the_served_name_is_in_no_file_name(hbench, serve, monkeypatch):
    monkeypatch.setenv("KEY", f"{KEY}/x")

    result = hbench(*serve().arguments, "model.api_key_env=KEY", "model.name=m-${oc.env:KEY}", write_sums(1))

    assert leaks(hbench, result) == [] and not list(hbench.folder.rglob(f"*{KEY}*"))

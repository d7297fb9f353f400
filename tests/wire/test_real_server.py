"""Against a real server and a real model. One test, so that parallel workers start one server."""

from tests.support import shared
from tests.support.real_server import chat_model, transformers_serve


def texts(result):
    return [line["prediction"] for line in result.predictions]


def test_transformers_serve(hbench, tmp_path):
    gsm8k = ["dataset=gsm8k", f"dataset.path={shared('data/gsm8k')}", "dataset.limit=3"]
    folder = chat_model(tmp_path / "distilgpt2-chat")
    with transformers_serve(folder) as url:
        chat = ["model=vllm_api", f"model.url={url}", "model.max_out_len=8"]
        plain = ["model=vllm_completions", *chat[1:]]

        streamed, whole = hbench(*chat, *gsm8k), hbench(*chat, *gsm8k, "model.stream=false")
        assert (streamed.headline["n"], streamed.headline["failed"]) == (3, 0)
        assert streamed.headline["model"] == "distilgpt2-chat"
        assert [score["gold"] for score in streamed.scores] == ["18", "3", "70000"]
        assert all(text.strip() for text in texts(streamed)) and texts(streamed) == texts(whole)
        assert streamed.summary["perf"][0]["output_tokens"] == 24

        custom = hbench(*chat, "dataset=custom", "dataset.limit=3")
        assert (custom.headline["n"], custom.headline["failed"]) == (3, 0)

        (tmp_path / "q.jsonl").write_text('{"question": "The capital of France is"}\n')
        bare = [*plain, "dataset.path=q.jsonl", "dataset.prompt='{question}'"]
        assert texts(hbench(*bare)) == [" the capital of the French Republic. The"]
        assert texts(hbench(*bare, "model.stop=French", "model.stream=false")) == [" the capital of the "]

        lengths = ["dataset.input_len=16", "dataset.output_len=4", f"model.tokenizer={folder}"]
        load = hbench(
            *plain[:2], "dataset=synthetic", *lengths, "mode=perf", "load.requests=4", "load.concurrency=2"
        )
        assert (load.summary["perf"][0]["requests"], load.summary["perf"][0]["failed"]) == (4, 0)
        assert "refuses ignore_eos" in str(load.summary)

        (tmp_path / "long.jsonl").write_text('{"question": "%s"}\n' % ("word " * 1500))
        too_long = hbench(*chat, "dataset.path=long.jsonl", status=1)
        assert too_long.predictions[0]["error_kind"] == "context"

        assert "Set model.name to one of" in hbench(*chat, "model.name=another", status=1).stderr

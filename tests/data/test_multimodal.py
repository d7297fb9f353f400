import base64
from pathlib import Path

import pytest

from hbench.datasets import Multimodal
from hbench.errors import InputError
from hbench.files import limits
from tests.support import write_jsonl

FILES = {
    "left.jpg": b"\xff\xd8\xff left",
    "右 1.PNG": b"\x89PNG\r\n\x1a\n",
    "clip.mp4": b"film",
    "say.wav": b"RIFF",
}


def row(kind, path, **more):
    return {"type": kind, "path": path, "question": "Which?", "answer": "left"} | more


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "set/media").mkdir(parents=True)
    for name, content in FILES.items():
        (tmp_path / "set/media" / name).write_bytes(content)
    return tmp_path / "set"


@pytest.fixture
def media(folder):
    def media(*rows, **settings):
        samples = Multimodal(path=str(write_jsonl(folder / "a.jsonl", rows)), **settings).samples
        return [[(each.type, each.source) for each in sample.media] for sample in samples]

    return media


def test_paths_are_relative_to_the_file_and_types_may_be_mixed(folder, media):
    rows = [
        row("Image ", ["media/left.jpg", "media\\右 1.PNG"]),
        row("video", "media/clip.mp4"),
        row(None, ["media/say.wav"]),
    ]

    assert media(*rows) == [
        [("image", str(folder / "media/left.jpg")), ("image", str(folder / "media/右 1.PNG"))],
        [("video", str(folder / "media/clip.mp4"))],
        [("audio", str(folder / "media/say.wav"))],
    ]


def test_an_accented_name_is_found_as_macos_stores_it(folder, media):
    (folder / "cafe\u0301.jpg").write_bytes(b"picture")

    assert media(row("image", "caf\xe9.jpg")) == [[("image", str(folder / "cafe\u0301.jpg"))]]


def test_files_can_be_sent_as_urls(folder, media):
    local, remote = row("image", ["media/右 1.PNG"]), row("image", ["http://127.0.0.1:9/picture?id=1"])

    assert media(local, media="url") == [[("image", f"{folder.as_uri()}/media/%E5%8F%B3%201.PNG")]]
    assert media(local, remote, media="url", base_url="http://127.0.0.1:9/set/") == [
        [("image", "http://127.0.0.1:9/set/media/%E5%8F%B3%201.PNG")],
        [("image", "http://127.0.0.1:9/picture?id=1")],
    ]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (row("image", ["media/left.jpg", "gone.jpg"]), "column 'path': there is no file .*gone.jpg"),
        (row("image", ["media"]), "there is no file"),
        (row("image", []), "names no file"),
        (row("image", None), "column 'path': has no value"),
        (row("image", ["a\0.jpg"]), "column 'path'"),
        (row("picture", ["media/left.jpg"]), "column 'type'"),
        (row("image", ["media/say.wav"]), "is audio, but the row's type is image"),
        (row("image", ["a.jsonl"]), "not named as an image, video or audio file"),
        (row("image", ["empty.jpg"]), "is empty"),
        (row("video", ["huge.mp4"]), "over the limit of 256 MiB"),
    ],
)
def test_a_wrong_row_is_refused(folder, media, bad, message):
    (folder / "empty.jpg").touch()
    with (folder / "huge.mp4").open("wb") as sparse:
        sparse.truncate(limits.MEDIA_BYTES + 1)

    with pytest.raises(InputError, match=f"a.jsonl, line 2, .*{message}"):
        media(row("image", ["media/left.jpg"]), bad)


def test_media_reach_the_server_and_a_changed_picture_is_changed_data(hbench, serve, folder):
    server = serve(lambda body: "left")
    write_jsonl(folder / "a.jsonl", [row("image", ["media/left.jpg", "media/右 1.PNG"])])
    command = [*server.arguments, "dataset=mm_custom", "dataset.path=set/a.jsonl", "run_dir=run"]

    result = hbench(*command)

    parts = server.bodies[0]["messages"][0]["content"]
    urls = [part["image_url"]["url"] for part in parts if part["type"] == "image_url"]
    assert [base64.b64decode(url.partition(",")[2]) for url in urls] == list(FILES.values())[:2]
    assert result.headline["value"] == 100
    Path("set/media/left.jpg").write_bytes(b"\xff\xd8\xff another")
    assert "rows changed" in " ".join(hbench(*command, status=2).stderr.split())


def test_it_has_no_bundled_set():
    with pytest.raises(InputError, match=r"Set dataset\.path"):
        Multimodal().load()

"""Images, video and audio as parts of a chat message."""

import mimetypes
import re
from base64 import b64encode
from pathlib import Path
from typing import Any

from hbench.errors import RunError
from hbench.records import Media

# (offset, signature, type). A file's name is often wrong about its contents.
_SIGNATURES = (
    (0, b"\x89PNG", "image/png"),
    (0, b"\xff\xd8\xff", "image/jpeg"),
    (0, b"GIF8", "image/gif"),
    (8, b"WEBP", "image/webp"),
    (8, b"WAVE", "audio/wav"),
    (0, b"ID3", "audio/mpeg"),
    (0, b"fLaC", "audio/flac"),
    (0, b"OggS", "audio/ogg"),
    (8, b"AVI ", "video/x-msvideo"),
)
USUAL_TYPES = {"image": "image/jpeg", "video": "video/mp4", "audio": "audio/wav"}
_DATA_URL = re.compile(r"data:([\w.+/-]+);base64,")
_AUDIO_FORMATS = {"audio/wav": "wav", "audio/x-wav": "wav", "audio/mpeg": "mp3"}


def is_inline(media: Media) -> bool:
    return Path(media.source).is_absolute()


def inline_data(media: Media) -> tuple[str, str] | None:
    """The type and the base64 of a file or a data URL. None for a URL that the server is to fetch."""
    if found := _DATA_URL.match(media.source):
        return found[1], media.source[found.end() :]
    if not is_inline(media):
        return None
    try:
        data = Path(media.source).read_bytes()
    except OSError as error:
        raise RunError(f"Cannot read {media.source}: {error.strerror}. Put the file back.") from None
    return _mime_type(media, data), b64encode(data).decode()


def url_of(media: Media) -> str:
    return _data_url(*inline) if (inline := inline_data(media)) else media.source


def content_part(media: Media) -> dict[str, Any]:
    """The part of an OpenAI-style chat message."""
    url = media.source
    if is_inline(media) and (inline := inline_data(media)):
        mime, encoded = inline
        if mime in _AUDIO_FORMATS:  # the one form of audio that OpenAI takes as well
            return {"type": "input_audio", "input_audio": {"data": encoded, "format": _AUDIO_FORMATS[mime]}}
        url = _data_url(mime, encoded)
    return {"type": f"{media.type}_url", f"{media.type}_url": {"url": url}}


def _data_url(mime: str, encoded: str) -> str:
    return f"data:{mime};base64,{encoded}"


def _mime_type(media: Media, data: bytes) -> str:
    found = [mime for offset, signature, mime in _SIGNATURES if data.startswith(signature, offset)]
    candidates = [*found, mimetypes.guess_type(media.source)[0] or "", USUAL_TYPES[media.type]]
    return next(mime for mime in candidates if mime.startswith(media.type))

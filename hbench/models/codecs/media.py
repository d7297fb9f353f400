"""Images, video and audio as parts of a chat message."""

import mimetypes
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
_USUAL_TYPES = {"image": "image/jpeg", "video": "video/mp4", "audio": "audio/wav"}
_AUDIO_FORMATS = {"audio/wav": "wav", "audio/x-wav": "wav", "audio/mpeg": "mp3"}


def is_inline(media: Media) -> bool:
    return Path(media.source).is_absolute()


def content_part(media: Media) -> dict[str, Any]:
    url = media.source
    if is_inline(media):
        try:
            data = Path(media.source).read_bytes()
        except OSError as error:
            raise RunError(f"Cannot read {media.source}: {error.strerror}. Put the file back.") from None
        mime, encoded = _mime_type(media, data), b64encode(data).decode()
        if mime in _AUDIO_FORMATS:  # the one form of audio that OpenAI takes as well
            return {"type": "input_audio", "input_audio": {"data": encoded, "format": _AUDIO_FORMATS[mime]}}
        url = f"data:{mime};base64,{encoded}"
    return {"type": f"{media.type}_url", f"{media.type}_url": {"url": url}}


def _mime_type(media: Media, data: bytes) -> str:
    found = [mime for offset, signature, mime in _SIGNATURES if data.startswith(signature, offset)]
    candidates = [*found, mimetypes.guess_type(media.source)[0] or "", _USUAL_TYPES[media.type]]
    return next(mime for mime in candidates if mime.startswith(media.type))

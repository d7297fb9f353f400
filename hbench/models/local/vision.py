"""Turns a prompt with images into a vision-language model's inputs, with the model's own processor."""

import json
from base64 import b64decode
from collections.abc import Iterable, Sequence
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import Any

from hbench._extras import require
from hbench._pretrained import loading, quiet_transformers
from hbench._text import first_line, suggest
from hbench.errors import InputError
from hbench.models.local.checkpoint import Checkpoint
from hbench.records import Media


@lru_cache(maxsize=2)
def processor_of(checkpoint: Checkpoint, settings_json: str) -> Any:
    source, settings = checkpoint.source, json.loads(settings_json)
    if not checkpoint.reads_images:
        raise InputError(
            f"The dataset has images, and {source.name} reads only text. "
            "Set model.name to a vision-language model, such as HuggingFaceTB/SmolVLM-256M-Instruct."
        )
    require("A dataset with images", "PIL")
    with loading(f"the image processor of {source.name}", "model.name"):
        try:
            load = quiet_transformers().AutoProcessor.from_pretrained
            processor = load(source.name, **source.options, **settings)
        except ImportError as error:  # many need torchvision, which must be built for the installed torch
            raise InputError(
                f"The processor of {source.name} needs another library ({first_line(error)}). "
                "Install it, or serve the model and use model=vllm_api."
            ) from None
    if not hasattr(processor, "image_processor") or not processor.chat_template:
        raise InputError(
            f"{source.name} has no image processor with a chat template. Choose an instruction-tuned model."
        )
    # transformers passes over a setting that it does not know.
    taken = getattr(processor.image_processor, "valid_kwargs", None)
    known = {*vars(processor), *processor.image_processor.to_dict(), *getattr(taken, "__annotations__", ())}
    for name in settings.keys() - known:
        raise InputError(f"model.processor_args.{name} is not known. {suggest(name, known)}")
    return processor


def check_media(media: Iterable[Media]) -> None:
    """Refuse now what could not be read later. Only each file's header is read."""
    for each in {(item.type, item.source): item for item in media}.values():
        if each.type != "image":
            raise InputError(f"The dataset has {each.type}, which hf_local cannot read. Use model=vllm_api.")
        if not each.source.startswith("data:") and not Path(each.source).is_absolute():
            raise InputError(
                f"hf_local fetches no URL, such as {each.source[:200]}. "
                "Give the images as files, with dataset.media=inline."
            )
        try:
            _opened(each).close()
        except Exception as error:  # each format raises its own kind
            cause = getattr(error, "strerror", None) or first_line(error)
            raise InputError(f"Cannot read the image {each.source[:200]} ({cause}). Replace it.") from None


def encode(processor: Any, text: str, media: Sequence[Media]) -> tuple[list[int], dict[str, Any]]:
    """The prompt's tokens, the images' places among them included, and the model's other inputs."""
    start = processor.tokenizer.bos_token
    inputs = processor(
        text=[text],
        images=[list(map(_picture, media))],
        add_special_tokens=not (start and text.startswith(start)),
        return_tensors="pt",
    )
    others = {name: value for name, value in inputs.items() if name not in ("input_ids", "attention_mask")}
    return inputs["input_ids"][0].tolist(), others


def _opened(media: Media) -> Any:
    from PIL import Image

    is_data = media.source.startswith("data:")
    return Image.open(BytesIO(b64decode(media.source.partition(",")[2])) if is_data else media.source)


def _picture(media: Media) -> Any:
    """The image upright and on white. Dropping its transparency would leave a diagram black on black."""
    from PIL import Image, ImageOps

    with _opened(media) as file:
        image = ImageOps.exif_transpose(file).convert("RGBA")
    return Image.alpha_composite(Image.new("RGBA", image.size, "white"), image).convert("RGB")

"""Find a Whisper model's files in a folder or on the Hugging Face Hub, in the form that CTranslate2 runs."""

import hashlib
import logging
import re
import tempfile
import textwrap
from contextlib import suppress
from pathlib import Path

from mwslc_tf.core.errors import InputError, writing_to
from mwslc_tf.core.storage import cache_folder
from mwslc_tf.transcription.whisper_conversion import WEIGHT_PATTERNS, convert, weight_files

_SIZES = ("tiny", "base", "small", "medium", "large", "large-v2", "large-v3", "large-v3-turbo")
_CONVERTED_WEIGHTS = "model.bin"
_SETTINGS = ["config.json", "generation_config.json", "preprocessor_config.json", "tokenizer.json", "vocabulary.*"]
_CACHE_VERSION = 1
_logger = logging.getLogger(__name__)


def model_folder(model: str) -> Path:
    """Return the folder of a model that is named by its folder, its size or its name on the Hub.

    The model is downloaded and converted if necessary. Both happen only once, and afterwards no network is used.
    """
    folder = Path(model) if model and Path(model).is_dir() else downloaded(_hub_name(model))
    if not _is_complete(folder):
        raise InputError(
            f"{model} is not a Whisper model with config.json, tokenizer.json, and model.safetensors or model.bin; "
            "give --recogniser another, such as openai/whisper-small"
        )
    return folder if (folder / _CONVERTED_WEIGHTS).is_file() else _converted(folder, model)


def _hub_name(model: str) -> str:
    """Return a model's name on the Hub. What looks like a mistyped path is refused, and is sent nowhere."""
    size = "large-v3-turbo" if model == "turbo" else model
    if size.removesuffix(".en") in _SIZES:
        return f"openai/whisper-{size}"
    if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", model) and not Path(model).exists():
        return model
    raise InputError(
        f"the recogniser {model!r} is not a folder; give --recogniser a model's folder, a size ({', '.join(_SIZES)}), "
        "or a name on the Hugging Face Hub such as openai/whisper-small"
    )


def _is_complete(folder: Path) -> bool:
    has_weights = (folder / _CONVERTED_WEIGHTS).is_file() or bool(weight_files(folder))
    return has_weights and (folder / "config.json").is_file() and (folder / "tokenizer.json").is_file()


def downloaded(name: str) -> Path:
    """Return the model's folder in the Hub's cache, after downloading it if it is not complete there."""
    from huggingface_hub import snapshot_download

    patterns = [*_SETTINGS, _CONVERTED_WEIGHTS, *WEIGHT_PATTERNS]
    with suppress(OSError, ValueError):
        if _is_complete(folder := Path(snapshot_download(name, allow_patterns=patterns, local_files_only=True))):
            return folder
    try:
        return Path(snapshot_download(name, allow_patterns=patterns))
    except Exception as error:  # The types of the Hub's errors depend on its version and on its HTTP library.
        cause = textwrap.shorten(str(error).strip().partition("\n")[0] or type(error).__name__, 120)
        raise InputError(
            f"cannot download the recogniser {name} ({cause}); "
            "check its name and the network, or give --recogniser a folder that holds the model"
        ) from error


def _converted(folder: Path, model: str) -> Path:
    """Return the cache's converted copy of a model in the format of Transformers, and make it if there is none."""
    files = [(path.resolve(), path.stat()) for path in sorted([*weight_files(folder), *folder.glob("*.json")])]
    key = repr([_CACHE_VERSION, *((str(path), status.st_size, status.st_mtime_ns) for path, status in files)])
    target = cache_folder() / f"whisper-{hashlib.sha256(key.encode()).hexdigest()[:20]}"
    if not target.is_dir():
        with writing_to(target.parent):
            target.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=target.parent) as temporary:
                convert(folder, staged := Path(temporary, target.name))
                try:
                    staged.rename(target)
                except OSError:
                    if not target.is_dir():  # Otherwise another run has converted the same model meanwhile.
                        raise
        _logger.info("%s was converted for later runs, into %s", model, target)
    return target

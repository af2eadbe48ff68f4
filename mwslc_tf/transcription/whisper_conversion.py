"""Convert a Whisper model from the format of Transformers to that of CTranslate2, with 8-bit weights.

CTranslate2's own converter loads the model in PyTorch, which takes gigabytes to install. This one fills the same
specification from the safetensors files.
"""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mwslc_tf.core.errors import InputError
from mwslc_tf.core.storage import read_json

WEIGHT_PATTERNS = ("model.safetensors", "model-*-of-*.safetensors")


def weight_files(folder: Path) -> list[Path]:
    """Return the files that hold the weights of a model in the format of Transformers."""
    return sorted(path for pattern in WEIGHT_PATTERNS for path in folder.glob(pattern))


def convert(source: Path, target: Path) -> None:
    """Write the model in the folder `source` to the new folder `target`."""
    from ctranslate2.specs import WhisperSpec
    from safetensors import SafetensorError
    from safetensors.numpy import load_file

    try:
        settings = read_json(source / "config.json")
        if settings.get("model_type") != "whisper":
            raise InputError(f"{source} holds no Whisper model; give --recogniser one such as openai/whisper-small")
        if (source / "generation_config.json").is_file():
            settings |= read_json(source / "generation_config.json")
        weights = {name: value for path in weight_files(source) for name, value in load_file(path).items()}
        sizes = [
            settings[f"{half}_{size}"] for half in ("encoder", "decoder") for size in ("layers", "attention_heads")
        ]
        spec = WhisperSpec(*sizes)
        _fill_weights(spec, weights)
        _fill_vocabulary(spec, read_json(source / "tokenizer.json"), settings)
        spec.validate()
        spec.optimize(quantization="int8_float32")
    except InputError:
        raise
    except (AttributeError, LookupError, SafetensorError, TypeError, ValueError) as error:
        raise InputError(
            f"cannot convert the Whisper model in {source} ({error!r}); "
            "get it again, or convert it with ct2-transformers-converter"
        ) from error
    target.mkdir()
    spec.save(str(target))
    for name in ("tokenizer.json", "preprocessor_config.json"):
        if (source / name).is_file():
            shutil.copyfile(source / name, target / name)


def _fill_weights(spec: Any, weights: Mapping[str, np.ndarray]) -> None:
    """Give each layer of the specification its weights, which have the names that Transformers uses."""

    def linear(layer: Any, *names: str) -> None:
        """Stack several projections into one. The keys' projection has no bias, so it gets zeros."""
        matrices = [weights[f"{name}.weight"] for name in names]
        zeros = np.zeros(len(matrices[0]), matrices[0].dtype)
        layer.weight = np.concatenate(matrices)
        layer.bias = np.concatenate([weights.get(f"{name}.bias", zeros) for name in names])

    def norm(layer: Any, name: str) -> None:
        layer.gamma, layer.beta = weights[f"{name}.weight"], weights[f"{name}.bias"]

    def attention(layer: Any, name: str, *groups: str) -> None:
        norm(layer.layer_norm, f"{name}_layer_norm")
        for projection, group in zip(layer.linear, (*groups, "out"), strict=True):
            linear(projection, *(f"{name}.{part}_proj" for part in group.split()))

    for half, name in ((spec.encoder, "model.encoder"), (spec.decoder, "model.decoder")):
        half.position_encodings.encodings = weights[f"{name}.embed_positions.weight"]
        norm(half.layer_norm, f"{name}.layer_norm")
        for index, layer in enumerate(half.layer):
            prefix = f"{name}.layers.{index}"
            attention(layer.self_attention, f"{prefix}.self_attn", "q k v")
            if half is spec.decoder:
                attention(layer.attention, f"{prefix}.encoder_attn", "q", "k v")
            norm(layer.ffn.layer_norm, f"{prefix}.final_layer_norm")
            linear(layer.ffn.linear_0, f"{prefix}.fc1")
            linear(layer.ffn.linear_1, f"{prefix}.fc2")
    linear(spec.encoder.conv1, "model.encoder.conv1")
    linear(spec.encoder.conv2, "model.encoder.conv2")
    spec.decoder.embeddings.weight = weights["model.decoder.embed_tokens.weight"]
    spec.decoder.projection.weight = weights.get("proj_out.weight", spec.decoder.embeddings.weight)


def _fill_vocabulary(spec: Any, tokenizer: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Give the specification its tokens, and the settings for decoding and for timing words."""
    ids = tokenizer["model"]["vocab"] | {token["content"]: token["id"] for token in tokenizer["added_tokens"]}
    tokens = sorted(ids, key=ids.__getitem__)[: settings["vocab_size"]]
    # Older tokenizers leave out the last tokens, which are timestamps in steps of 20 ms.
    spec.register_vocabulary(tokens + [f"<|{step / 50:.2f}|>" for step in range(settings["vocab_size"] - len(tokens))])
    spec.config.suppress_ids = settings.get("suppress_tokens") or []
    spec.config.suppress_ids_begin = settings.get("begin_suppress_tokens") or []
    spec.config.lang_ids = list(range(ids["<|startoftranscript|>"] + 1, ids["<|translate|>"]))
    # Unless the model names the attention heads that follow the audio, all heads of the later layers time the words.
    layers, heads = settings["decoder_layers"], settings["decoder_attention_heads"]
    later_heads = [(layer, head) for layer in range(layers // 2, layers) for head in range(heads)]
    spec.config.alignment_heads = settings.get("alignment_heads") or later_heads

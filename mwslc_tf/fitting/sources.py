"""A recipe's rooms, speech and noise. TensorFlow is not needed to find out that one is missing."""

from pathlib import Path

from mwslc_tf.data.corpus import Corpus, audio_files
from mwslc_tf.data.scenes import SceneSampler
from mwslc_tf.fitting.recipe import DataSettings
from mwslc_tf.simulation.bank import room_paths

_VALID_NOISE_STRIDE = 8


def open_samplers(data: DataSettings) -> tuple[SceneSampler, SceneSampler]:
    """Training and validation scenes. Every eighth noise file is kept for validation."""
    rooms = [room_paths(Path(bank)) for bank in (data.rooms, data.valid_rooms)]
    speech = [(Path(folder), audio_files(Path(folder))) for folder in (data.speech, data.valid_speech)]
    noises: list[Corpus | None] = [None, None]
    if data.noise:
        files = audio_files(Path(data.noise))
        held_out = files[1::_VALID_NOISE_STRIDE]
        parts = (sorted(set(files) - set(held_out)), held_out)
        noises = [Corpus(Path(data.noise), part) if part else None for part in parts]
    training, validation = (SceneSampler(rooms[i], Corpus(*speech[i]), noises[i]) for i in range(2))
    return training, validation

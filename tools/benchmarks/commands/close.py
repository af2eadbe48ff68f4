"""The tables of close microphones."""

from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from benchmarks.scenes.close import ARRAY_KINDS, CLOSE_KINDS, CloseScene, array_recordings, close_scene
from benchmarks.tables import Output, cell
from mwslc_tf import Separator, Stream
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.evaluation.measures import si_sdr
from mwslc_tf.inputs.sources import MemorySource
from mwslc_tf.pipeline.close.signals import seems_close

Tracks = dict[int | None, np.ndarray]  # Each track (samples,) is listed under its channel.


def close(
    data: Path,
    split: str = "benchmark",
    kinds: Sequence[str] = (*CLOSE_KINDS, *ARRAY_KINDS),
    limit: int = 12,
    stream: bool = False,
    delay: float = 0.0,
) -> Output:
    """Score close microphones, and count the arrays that are taken for them. A crowd has a quarter of the scenes.

    A count is right if exactly the people's microphones have tracks. SI-SDR is measured against each person's own sound
    at their microphone, and a missed person gains nothing. Both are measured with `--array close`.
    """
    for kind in (kind for kind in kinds if kind in CLOSE_KINDS):
        recognised, right, scores_db = [], [], []
        for index in range(max(limit // 4, 1) if kind == "crowd" else limit):
            scene = close_scene(data, split, kind, index)
            tracks = stream_tracks(scene.audio, delay) if stream else file_tracks(scene.audio)
            recognised.append(_is_recognised(scene.audio))
            right.append(has_right_count(scene, tracks))
            scores_db += si_sdrs_db(scene, tracks).tolist()
        input_db, output_db = np.mean(scores_db, axis=0)
        yield {
            "Kind": kind,
            "Scenes": len(right),
            "Recognised": sum(recognised),
            "Right count": sum(right),
            "Own microphone, dB": cell(input_db, 1),
            "SI-SDR gain, dB": cell(output_db - input_db, 1),
        }
    for kind in (kind for kind in kinds if kind in ARRAY_KINDS):
        taken = [
            _is_recognised(audio) for index in range(limit) for audio in array_recordings(data, split, kind, index)
        ]
        yield {"Array": kind, "Recordings": len(taken), "Taken for close microphones": sum(taken)}


def file_tracks(audio: np.ndarray) -> Tracks:
    """Return the tracks of a recording (samples, channels)."""
    return {speaker.channel: speaker.audio for speaker in Separator("close").separate(audio, SAMPLE_RATE).speakers}


def stream_tracks(audio: np.ndarray, delay_s: float) -> Tracks:
    """Return the tracks of a stream of this audio (samples, channels)."""
    stream, tracks = Stream("close", delay_s=delay_s), Tracks()
    for block in stream.push(audio) + stream.flush():
        for speaker in block.speakers:
            if speaker.channel not in tracks:
                tracks[speaker.channel] = np.zeros(len(audio), np.float32)
            tracks[speaker.channel][block.start : block.start + block.samples] = speaker.audio
    return tracks


def has_right_count(scene: CloseScene, channels: Collection[int | None]) -> bool:
    """Return whether each person has a track from one of their microphones, and there is no other."""
    return len(channels) == len(scene.references) and all(own.keys() & set(channels) for own in scene.references)


def si_sdrs_db(scene: CloseScene, tracks: Tracks) -> np.ndarray:
    """Return the SI-SDR of each person's microphone and of their track, (people, 2)."""
    rows = []
    for own in scene.references:
        channel = next((one for one in own if one in tracks), min(own))
        heard = scene.audio[:, channel]
        rows.append([si_sdr(signal, own[channel]) for signal in (heard, tracks.get(channel, heard))])
    return np.array(rows)


def _is_recognised(audio: np.ndarray) -> bool:
    return seems_close(MemorySource(audio, SAMPLE_RATE, audio.shape[1]))

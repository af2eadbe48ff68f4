"""Track and separate causally, with the package's `Stream`: python run_live.py BUNDLE [IN.wav -o OUT]

With a bundle alone it runs the stream's test vectors. For a device without Python, c/ has the same chain as a library.
"""

import argparse
import sys
from pathlib import Path

import client
import numpy as np

from mwslc_tf import Bundle, InputError, Stream


def separate(bundle: Bundle, audio: np.ndarray, refines: bool = True) -> tuple[np.ndarray, list[float]]:
    """Return the tracks (samples, speakers) of the device's audio (samples, channels), and the last azimuths."""
    stream = Stream(model=bundle, post_filter=refines)
    blocks = stream.push(audio) + stream.flush()
    speakers = blocks[-1].speakers if blocks else []
    tracks = np.zeros((len(audio), len(speakers)), np.float32)
    for block in blocks:
        for speaker in block.speakers:
            tracks[block.start : block.start + block.samples, speaker.id - 1] = speaker.audio
    return tracks, [speaker.azimuth_deg for speaker in speakers]


def run_test_vectors(bundle: Bundle, folder: Path) -> None:
    """Exit with an error unless the stream finds the speakers of the vectors, and similar tracks.

    The limits are wide, because an earlier release with another tracker may have made the vectors.
    """
    array = bundle.array
    microphones = np.fromfile(folder / "audio.f32", "<f4").reshape(-1, len(array))
    audio = np.zeros((len(microphones), array.needed_channels), np.float32)
    audio[:, list(array.channels or range(len(array)))] = microphones
    audio[:, list(array.inverted)] *= -1
    expected_deg = np.fromfile(folder / "azimuths.f32", "<f4").reshape(len(audio) // client.HOP, -1)[-1]
    for name, refines in (("linear_tracks", False), ("tracks", True)):
        tracks, azimuths_deg = separate(bundle, audio, refines)
        expected = np.fromfile(folder / f"{name}.f32", "<f4").reshape(len(audio), -1)
        if tracks.shape != expected.shape:
            sys.exit(f"found {tracks.shape[1]} speakers, where the test vectors have {expected.shape[1]}")
        for azimuth_deg, track in zip(azimuths_deg, tracks.T, strict=True):
            gaps_deg = np.abs((expected_deg - azimuth_deg + 180) % 360 - 180)
            wanted = expected[:, gaps_deg.argmin()]
            both_sound = (track != 0) & (wanted != 0)
            correlation = np.corrcoef(track[both_sound], wanted[both_sound])[0, 1]
            print(f"{name}: {gaps_deg.min():.1f} degrees off, with a correlation of {correlation:.2f}")
            if not (gaps_deg.min() <= 5 and correlation >= 0.8):
                sys.exit(f"{name} differ from their test vectors")
    print("the test vectors pass")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bundle", type=Path)
    parser.add_argument("recording", type=Path, nargs="?")
    parser.add_argument("-o", "--output", type=Path, help="a new file, with a channel for each speaker")
    options = parser.parse_args()
    try:
        bundle = Bundle(options.bundle)
        if options.recording is None:
            run_test_vectors(bundle, options.bundle / "test_vectors" / "stream")
            return
        tracks, azimuths_deg = separate(bundle, client.read_wav(options.recording))
        if not azimuths_deg:
            sys.exit("found no speaker")
        for number, azimuth_deg in enumerate(azimuths_deg, 1):
            print(f"speaker {number}: {azimuth_deg:.0f} degrees")
        if options.output:
            client.write_wav(options.output, tracks)
    except (InputError, OSError, ValueError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

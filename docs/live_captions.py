"""Print live captions: mwslc stream --array ARRAY --utterances DIR | python live_captions.py [MODEL [LANGUAGE]]

The recogniser has its own process, so it does not hold the audio up. It needs the `transcribe` extra.
"""

import json
import signal
import sys

import soundfile

from mwslc_tf.transcription import WhisperRecogniser


def main(model: str = "openai/whisper-base", language: str | None = None) -> None:
    """Print a caption for each utterance in the JSON lines on standard input."""
    recognise = WhisperRecogniser(model, language=language)
    for line in sys.stdin:
        if utterance := json.loads(line).get("utterance"):
            text, _ = recognise(*soundfile.read(utterance["file"], dtype="float32"))
            if text:
                print(f"{utterance['start_s']:7.1f} s  Speaker {utterance['id']}: {text}", flush=True)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C ends the stream, whose last utterances still get captions.
    main(*sys.argv[1:])

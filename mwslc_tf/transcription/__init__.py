"""Turn separated tracks into a transcript. Only `WhisperRecogniser` needs the `transcribe` extra, once it is made."""

from mwslc_tf.outputs.transcript import TimedWord, Transcript, TranscriptTurn
from mwslc_tf.transcription.transcriber import transcribe
from mwslc_tf.transcription.whisper import WhisperRecogniser

__all__ = ["TimedWord", "Transcript", "TranscriptTurn", "WhisperRecogniser", "transcribe"]

"""Fit the scores of the package's diariser, which are stored in mwslc_tf/pretrained/diariser/scores.json.

The scenes come in rounds. Each round has conversations from the package's own generator, and scenes from the validation
splits of the `people` and `conversation` benchmarks, which have another room renderer. All voices are validation
voices, on which no network was trained. Run it again after changing a network, the tracker or a cue.
"""

import argparse
import json
import logging
import pickle
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.scene import CACHE, VALIDATION_SPEECH, BenchmarkScene
from benchmarks.scenes.conversations import conversation_scene
from benchmarks.scenes.plans import PLANNERS
from benchmarks.scenes.rendering import people_scene
from benchmarks.scenes.voices import speaker_folders
from mwslc_tf.backend.diarisation.score import SCORES_FILE
from mwslc_tf.backend.locating.step_peaks import STEP_S
from mwslc_tf.core.geometry import unit_vectors
from mwslc_tf.core.storage import replacing
from mwslc_tf.data.corpus import Corpus, audio_files
from mwslc_tf.data.scenes.conversations import ConversationSampler
from mwslc_tf.fitting.diariser.fit import DiariserFit, blank_scores
from mwslc_tf.fitting.diariser.scenes import HeardScene, SceneTruth, steps_in
from mwslc_tf.runtime.model import TrainedModel, load_model

_SEED = 2741
_HARD_KINDS = {"hard_wall": 6, "new_seat": 3, "sounds": 4, "walker": 1.5, "swaying": 1.5}
_HARD_KINDS |= dict.fromkeys(("crossing", "passing", "close", "rare"), 1)
_PER_ROUND = {  # This many scenes of each generator and kind make a round.
    ("package", "table"): 8,
    ("package", "overlap"): 8,
    ("package", "monologue"): 5,
    ("package", "walkers"): 4,
    ("package", "new seat"): 3,
    ("package", "shared seat"): 1,
    ("package", "speakerphone"): 2,
    ("package", "close seats"): 1,
    ("package", "turning array"): 2,
    ("package", "noise behind"): 3,
    ("package", "noise only"): 6,
    ("package", "long table"): 0.4,
    **{("people", kind): _HARD_KINDS.get(kind, 0.5) for kind in PLANNERS},
    **{("conversation", kind): 1 for kind in ("quiet", "noisy", "whisper", "music")},
    ("conversation", "speakerphone"): 4,
    ("package", "similar voices"): 2.5,
    ("package", "brief noise"): 16,
    ("package", "facing array"): 5,
}
_HAS_STREAMS = (False, False, True, True, False, True)  # The fit alternates trials and regressions this many times.


class SceneSource:
    """Renders the scenes and runs the network on them. The cache keeps the outcome."""

    def __init__(self, data: Path, cache: Path, model: TrainedModel) -> None:
        self._data, self._cache, self._model = data, cache, model
        voices, sounds = data / "more/voices/valid", data / "more/sounds"
        folders = [folder for folder in speaker_folders(data, "validation") if folder.parent == voices]
        speech = [Corpus(data / VALIDATION_SPEECH), Corpus(voices, [f for one in folders for f in audio_files(one)])]
        music = Corpus(sounds, [file for file in audio_files(sounds) if file.name.startswith("music")])
        self._sampler = ConversationSampler(speech, [Corpus(data / "noise"), Corpus(sounds)], music)

    def round(self, number: int) -> Iterator[HeardScene]:
        """Yield the scenes of the round with this number."""
        for position, ((generator, kind), count) in enumerate(_PER_ROUND.items()):
            for index in range(int(count * number), int(count * (number + 1))):
                file = self._cache / "diariser" / f"{generator}-{kind}-{index:03d}.pickle"
                if not file.exists():
                    file.parent.mkdir(parents=True, exist_ok=True)
                    scene = self._heard(generator, kind, index, np.random.default_rng([_SEED, position, index]))
                    scene.name = file.stem
                    with replacing(file) as temporary:
                        temporary.write_bytes(pickle.dumps(scene))
                yield pickle.loads(file.read_bytes())

    def _heard(self, generator: str, kind: str, index: int, rng: np.random.Generator) -> HeardScene:
        if generator == "package":
            return HeardScene.of_conversation(self._model, self._sampler.draw(rng, kind))
        render = people_scene if generator == "people" else conversation_scene
        scene = render(self._data, self._cache, "validation", kind, index)
        return HeardScene.of(kind, self._model, scene.array, scene.audio, truth_of(scene))


def truth_of(scene: BenchmarkScene) -> SceneTruth:
    """Return a benchmark scene's truth, which does not say where its noises are."""
    times_s = STEP_S * (np.arange(steps_in(len(scene.audio))) + 0.5)
    towards = np.zeros((len(scene.people), len(times_s), 3))
    for row, person in zip(towards, scene.people, strict=True):
        path_s, azimuths_deg, elevations_deg = np.transpose(person.path)
        angles_deg = np.unwrap(azimuths_deg, period=360), elevations_deg
        row[:] = unit_vectors(*(np.interp(times_s, path_s, values) for values in angles_deg))
    return SceneTruth([person.turns or person.segments for person in scene.people], scene.segments, towards, None)


def streamed_share(scene: HeardScene) -> float:
    """Return the chance that a scene is also tried as a stream, which takes about ten times as long as a file.

    The rounds have more changes of seat than life has. That would make a stream quick to take a newcomer for one.
    """
    if "long table" in scene.name:
        return 0.0
    return 0.04 if "new seat" in scene.name.replace("_", " ") else 0.16


def main() -> None:
    """Fit the scores, and write them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data folder, laid out as docs/benchmarks.md says")
    parser.add_argument("-o", "--output", type=Path, default=SCORES_FILE, help="default: the package's file")
    parser.add_argument("--cache", type=Path, default=CACHE, help="delete its `diariser` after changing the network")
    parser.add_argument("--rounds", type=int, default=16, help="each has about 20 minutes of scenes (default: 16)")
    options = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    logging.getLogger("mwslc_tf.fitting").setLevel(logging.DEBUG)

    model = load_model("steered")
    source = SceneSource(options.data, options.cache, model)
    scenes = [scene for number in tqdm(range(options.rounds), disable=None) for scene in source.round(number)]
    rng = np.random.default_rng(_SEED)
    streamed = [scene for scene in scenes if rng.random() < streamed_share(scene)]
    scores = DiariserFit(model, scenes, streamed, blank_scores(), is_anchored=False).run(_HAS_STREAMS)
    options.output.write_text(json.dumps(scores.to_json(), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()

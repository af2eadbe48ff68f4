"""A user's program, written against the release. It uses every documented name, argument and flag.

Each function runs in a folder with the unpacked fixtures. Do not adapt it to a change: users' programs will not adapt.
"""

import io
import json
import logging
import sys
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import keras
import numpy as np
import soundfile
from released.common import AZIMUTHS, CIRCLE, LINE, RECORDING, SPLIT, mwslc, spectrum_of

import mwslc_tf
from mwslc_tf import (
    Bundle,
    ExportError,
    InputError,
    Location,
    Separation,
    Separator,
    Speaker,
    Stream,
    StreamBlock,
    StreamSpeaker,
    export_model,
)
from mwslc_tf.data import Corpus, HardSceneSampler, RoomMixtures, SceneSampler, room_paths
from mwslc_tf.data.coding_pipeline import coding_dataset
from mwslc_tf.data.pipeline import scene_dataset
from mwslc_tf.librimix import LibriMixSplit
from mwslc_tf.networks import (
    at_directions,
    build_cnn_lstm,
    build_fb_mest,
    build_mc_cruse,
    build_steered,
    coding_loss,
    steered_losses,
    with_explicit_state,
)

SPEECH = Path("source/LibriSpeech")
LINE_RECORDING = f"{SPLIT}/mix_reverb/0_1.wav"
FINE_TUNING_RECIPE = f"""
version = 1

[model]
network = "steered"
bin_channels = 16
direction_channels = 32
mask_channels = 32

[data]
speech = "{SPEECH}"
valid_speech = "{SPEECH}"
noise = "{SPEECH}"
rooms = "bank"
valid_rooms = "bank"
scenes = "hard"
seconds = 0.25
valid_scenes = 1
calibration_scenes = 1

[training]
initial_model = "steered"
seed = 10
batch_size = 1
optimizer = "adam"
learning_rate = 1e-6
weight_decay = 0.02
adam_rate_ratio = 1.0
warmup_steps = 100
decay_factor = 1.0
decay_epochs = 10
decay_share = 0.8
steps_per_epoch = 1
epochs = 1
minutes = 90
clock = "processor"
patience = 15
devices = "one"
"""
PAPER_RECIPE = f"""
version = 1

[model]
network = "cnn-lstm"
coding = "sbc"
width = 1.0
grid_step_deg = 15.0

[data]
mixtures = "{SPLIT}"
valid_mixtures = "{SPLIT}"

[training]
loss = "bce"
mask_weight = 0.1
direction_stride = 1
precision = "float32"
initial_model = "runs/cnn-lstm"

[budget.model]
width = 0.01

[budget.data]
valid_mixtures = ""
valid_speech = "{SPEECH}"
valid_rooms = "bank"
speakers = 2
calibration_speakers = 1
seconds = 0.25
valid_scenes = 1
calibration_scenes = 1

[budget.training]
batch_size = 1
steps_per_epoch = 1
"""


def read_json(path):
    return json.loads(Path(path).read_text())


def are_the_speakers(azimuths_deg):
    return len(azimuths_deg) == len(AZIMUTHS) and np.allclose(azimuths_deg, AZIMUTHS, atol=5)


def separate_in_python():
    audio, sample_rate = soundfile.read(RECORDING)
    result = Separator(array=CIRCLE).separate(audio, sample_rate)
    assert isinstance(result, Separation)
    assert result.sample_rate == sample_rate
    assert are_the_speakers([speaker.azimuth_deg for speaker in result.speakers])
    for speaker in result.speakers:
        assert isinstance(speaker, Speaker)
        assert isinstance(speaker, Location)
        assert (speaker.audio.shape, speaker.audio.dtype) == ((len(audio),), np.float32)
        assert 0 <= speaker.elevation_deg <= 90
        assert len(speaker.segment_azimuths_deg) == len(speaker.segments) > 0
        assert all(0 <= start < end <= 2 for start, end in speaker.segments)

    angles = np.radians(np.arange(0, 360, 60))
    positions = 0.0463 * np.stack([np.cos(angles), np.sin(angles), np.zeros(6)], axis=1)
    integers = (32767 * audio[:8000].T).astype(np.int16)  # channels first
    separator = Separator(positions, "steered", "mvdr")
    assert len(separator.separate(integers, sample_rate, 2).speakers) == 2
    assert len(separator.locate(integers, sample_rate, 1)) == 1

    audio, sample_rate = soundfile.read(LINE_RECORDING)
    line = {"microphones": [[x, 0, 0] for x in (-0.075, -0.025, 0.025, 0.075)], "channels": [0, 1, 2, 3]}
    separator = Separator(array=line, model="mc-cruse", beamformer="wpd", post_filter=False)
    assert len(separator.separate(audio=audio, sample_rate=sample_rate, speakers=2).speakers) == 2
    locations = separator.locate(audio=audio, sample_rate=sample_rate, speakers=2)
    assert [(isinstance(one, Location), one.elevation_deg) for one in locations] == [(True, None)] * 2


def handle_errors_and_warnings():
    assert issubclass(ExportError, RuntimeError)
    audio, sample_rate = soundfile.read(RECORDING, 8000)
    refusal = None
    try:
        Separator(CIRCLE).separate(audio[:, :1], sample_rate)
    except InputError as error:
        refusal = error
    assert isinstance(refusal, ValueError)

    audio[:, 2] = 0  # a dead microphone
    logger, handler = logging.getLogger("mwslc_tf"), BufferingHandler(100)
    logger.addHandler(handler)
    try:
        Separator(CIRCLE).locate(audio, sample_rate)
    finally:
        logger.removeHandler(handler)
    assert logging.WARNING in [record.levelno for record in handler.buffer]


def stream_in_python():
    stream, blocks = Stream(array=CIRCLE, sample_rate=16000, model="steered", beamformer="wpd"), []
    assert stream.latency_s == 0.032
    for audio in soundfile.blocks(RECORDING, 1000, frames=16000):
        blocks += stream.push(audio)
    blocks += stream.flush()
    assert [block.start for block in blocks] == np.cumsum([0] + [block.samples for block in blocks[:-1]]).tolist()
    last = blocks[-1]
    assert isinstance(last, StreamBlock)
    assert last.start + last.samples == 16000
    assert last.speakers[0].id == 1
    assert any(speaker.active for speaker in last.speakers)
    for speaker in last.speakers:
        assert isinstance(speaker, StreamSpeaker)
        assert np.abs(np.subtract(AZIMUTHS, speaker.azimuth_deg)).min() < 10
        assert speaker.audio.shape == (last.samples,)

    stream = Stream(LINE, 48000, "mc-cruse", "mvdr")
    assert sum(block.samples for block in stream.push(audio=np.zeros((4800, 4))) + stream.flush()) == 4800


def export_in_python():
    model = build_cnn_lstm(4, 13, 0.01)
    assert max(export_model(model, LINE, "numpy", "mine").values()) < 1e-4
    export_model(
        model="runs/fb-mest",
        array=LINE,
        format="onnx",
        output=Path("mine"),
        quantize="int8",
        frames=2,
        slots=3,
        check_audio=soundfile.read(LINE_RECORDING),
        overwrite=True,
    )
    inputs = {name: np.zeros(shape, np.float32) for name, shape in read_json("mine/bundle.json")["inputs"].items()}
    assert Bundle("mine").run(inputs)["likelihood"].shape == (2, 181)
    assert Bundle(folder=Path("mine")).run(inputs=inputs)["masks"].shape == (3, 2, 256, 2)


def draw_training_data():
    rooms, speech, rng = room_paths(Path("bank")), Corpus(SPEECH), np.random.default_rng(0)
    assert room_paths(bank=Path("bank")) == rooms
    noise = Corpus(folder=SPEECH, paths=[SPEECH / "0" / "a.flac"])
    assert len(speech.draw(rng, 2)) == len(Corpus(SPEECH, [SPEECH / "1" / "a.flac"]).draw(rng=rng, count=2)) == 2
    for sampler in (
        SceneSampler(rooms, speech, noise),
        SceneSampler(rooms=rooms, speech=speech, noise=None),
        HardSceneSampler(rooms, speech, noise),
        HardSceneSampler(rooms=rooms, speech=speech, noise=None),
    ):
        for scene in (sampler.draw(rng, 4000), sampler.draw(rng=rng, samples=4000)):
            assert len(scene.azimuth_deg) == len(scene.elevation_deg) <= 4
    for source in (
        RoomMixtures(rooms, speech, 2),
        RoomMixtures(rooms=rooms, speech=speech, speakers=2),
        LibriMixSplit(SPLIT),
        LibriMixSplit(folder=Path(SPLIT)),
    ):
        mixture = source.draw(0, 1, 4000)
        assert (mixture.audio.shape, mixture.references.shape, len(mixture.azimuth_deg)) == ((4000, 4), (4000, 2), 2)
        np.testing.assert_array_equal(source.draw(seed=0, index=1, samples=4000).audio, mixture.audio)
    assert LibriMixSplit(SPLIT).read(name="0_1").audio.shape[1] == 4


def fit_the_steered_network():
    sampler = SceneSampler(room_paths(Path("bank")), Corpus(SPEECH))
    scenes = scene_dataset(sampler=sampler, seconds=0.25, batch_size=1, seed=0, start=2, scenes=2, shard=(1, 2))
    model = build_steered(bin_channels=2, direction_channels=4, mask_channels=4)
    model.compile("sgd", **steered_losses(), jit_compile=False)
    assert np.isfinite(model.fit(scenes, shuffle=False, verbose=0).history["loss"]).all()
    assert model.output.keys() >= {"coding", "presence", "rise", "masks"}
    assert build_steered(2, 4, 4).count_params() == model.count_params()


def fit_the_papers_networks():
    mixtures = RoomMixtures(room_paths(Path("bank")), Corpus(SPEECH))
    model = build_cnn_lstm(microphones=4, directions=181, width=0.01)
    model.compile("adam", coding_loss("bce"), jit_compile=False)
    data = coding_dataset(mixtures, "slc", "bce", seconds=0.1, mixtures=1)
    assert np.isfinite(model.fit(data, shuffle=False, verbose=0).history["loss"]).all()
    model.save("mine.keras")
    np.testing.assert_equal(keras.saving.load_model("mine.keras").get_weights(), model.get_weights())

    data = coding_dataset(
        source=LibriMixSplit(SPLIT),
        coding="mw-slc",
        loss="mse+mask",
        seconds=0.1,
        batch_size=1,
        seed=1,
        grid_deg=np.linspace(0, 180, 13),
        mask_weight=0.2,
        direction_stride=3,
        start=2,
        mixtures=2,
        shard=(0, 2),
    )
    model = build_fb_mest(microphones=4, directions=13, width=0.01)
    before, view = model.get_weights()[-1], at_directions(model=model)
    view.compile("adam", coding_loss(name="mse+mask"), jit_compile=False)
    view.fit(data, shuffle=False, verbose=0)
    assert (model.get_weights()[-1] != before).any()

    assert build_fb_mest(3, 7, 0.01).output_shape == build_mc_cruse(3, 7, 0.01).output_shape == (None, None, 256, 7)


def run_keras_block_by_block():
    model = build_mc_cruse(microphones=4, directions=13, width=0.01)
    stepper = with_explicit_state(model=model)
    audio = soundfile.read(LINE_RECORDING, 1024, 4000, dtype="float32")[0]
    names = [name for name in stepper.input if name.startswith("state_")]
    states = {name: np.zeros((1, *stepper.input[name].shape[1:]), np.float32) for name in names}
    blocks = []
    for spectrum in np.split(spectrum_of(audio)[None], 2, axis=1):
        outputs = stepper({"spectrum": spectrum, **states})
        states = {name: np.asarray(outputs[f"next_{name}"]) for name in names}
        blocks.append(outputs["coding"])
    np.testing.assert_allclose(np.concatenate(blocks, axis=1), model(audio[None])[:, :4], atol=1e-4)


def look_at_arrays():
    assert mwslc_tf.__version__ in mwslc("--version")
    assert "separate" in mwslc("--help")
    devices = "respeaker-usb-4 respeaker-hat-4 respeaker-hat-6 uma-8 matrix-voice playstation-eye kinect"
    listing = mwslc("array")
    for device in devices.split():
        assert device in listing
        assert mwslc(f"array {device}")
    mwslc(f"check {RECORDING} --array {CIRCLE}")
    audio, rate = soundfile.read(RECORDING)
    soundfile.write("dead.wav", audio * [1, 1, 0, 1, 1, 1], rate)
    mwslc(f"check dead.wav --array {CIRCLE}", status=3)


def separate_and_locate_files():
    mwslc("demo -o first")
    assert {"mixture.flac", "report.html", "speaker_3.wav"} <= {path.name for path in Path("first").iterdir()}

    mwslc(
        f"separate {LINE_RECORDING} --array {LINE} -o tracks --speakers 2 --model mc-cruse --beamformer mvdr --report"
    )
    assert Path("tracks/report.html").is_file()
    mwslc(f"separate {LINE_RECORDING} --array {LINE} -o tracks", status=2)
    mwslc(f"separate {LINE_RECORDING} --array {LINE} --output tracks --speakers 1 --no-post-filter --overwrite")
    assert read_json("tracks/result.json")["post_filter"] is False
    assert [path.name for path in Path("tracks").glob("*.wav")] == ["speaker_1.wav"]

    audio, rate = soundfile.read(RECORDING)
    soundfile.write("recordings/short.wav", audio[:8000], rate)
    mwslc(f"separate recordings --array {CIRCLE} -o all --jobs 2 --shard 2/2")
    assert [path.parent.name for path in Path("all").glob("*/result.json")] == ["short"]

    names = [f"mic{number}.wav" for number in range(1, 7)]
    for name, channel in zip(names, audio.T, strict=True):
        soundfile.write(name, channel, rate)
    found = json.loads(mwslc(f"locate {' '.join(names)} --array {CIRCLE} --json"))["speakers"]
    assert are_the_speakers([speaker["azimuth_deg"] for speaker in found])
    assert mwslc(f"locate {RECORDING} --array {CIRCLE} --speakers 1 --model steered --rttm").startswith("SPEAKER ")


def stream_from_files_pipes_and_cards():
    mwslc(f"stream {LINE_RECORDING} --array {LINE} -o live --model mc-cruse --beamformer mvdr")
    assert Path("live/result.json").is_file()

    samples = soundfile.read(RECORDING, 3200, dtype="float32")[0].astype("<f4")
    with mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(samples.tobytes()))):
        lines = mwslc(
            f"stream - --array {CIRCLE} --rate 16000 --channels 6 --encoding f32 --json --output live --overwrite"
        )
    assert json.loads(lines.splitlines()[0])["format"] == "mwslc-stream"

    card = {"name": "ReSpeaker", "default_samplerate": 16000.0, "max_input_channels": 6}
    sounddevice = SimpleNamespace(
        query_devices=lambda *_, **__: card,
        check_input_settings=lambda *_, **__: None,
        InputStream=mock.Mock(side_effect=KeyboardInterrupt),  # Ctrl-C as soon as the card opens
        PortAudioError=OSError,
    )
    with _standing_in("sounddevice", sounddevice):
        assert "ReSpeaker" in mwslc("stream --list-devices")
        mwslc("stream --array respeaker-usb-4 --device ReSpeaker", status=130)
    assert sounddevice.InputStream.call_args.kwargs.items() >= {"device": "ReSpeaker", "channels": 6}.items()


@contextmanager
def _standing_in(name, module):
    """Unlike `mock.patch.dict`, this keeps the modules that are imported meanwhile."""
    original, sys.modules[name] = sys.modules.get(name), module
    try:
        yield
    finally:
        del sys.modules[name]
        if original:
            sys.modules[name] = original


def make_rooms_and_mixtures():
    mwslc(f"simulate --output rooms --rooms 1 --seed 4 --style librimix --array {LINE} --jobs 1")
    assert len(room_paths(Path("rooms"))) == 1
    mwslc("librimix source --output tree --table libri2mix_dev-clean --limit 1 --jobs 1")
    assert [path.name for path in Path(SPLIT, "mix_reverb").iterdir()] == ["0_1.wav"]


def fine_tune_the_pretrained_model():
    Path("tuned.toml").write_text(FINE_TUNING_RECIPE)
    mwslc("train tuned.toml -o mine")
    found = json.loads(mwslc(f"locate {RECORDING} --array {CIRCLE} --model mine --speakers 3 --json"))["speakers"]
    assert are_the_speakers([speaker["azimuth_deg"] for speaker in found])  # one step from nothing would not find them


def train_a_papers_recipe():
    Path("row.toml").write_text(PAPER_RECIPE)
    mwslc("train row.toml --budget --set training.epochs=1 --set training.seed=1")
    written = {path.name for path in Path("runs/row-budget").iterdir()}
    assert written >= {"run.json", "log.csv", "epoch-0001.weights.h5", "best.keras", "model"}
    mwslc("train row.toml --budget --set training.epochs=1 --output runs/row-budget", status=2)  # another seed


def export_a_bundle():
    mwslc(
        f"export runs/fb-mest --array {LINE} --format tflite --quantize float16 --frames 2 --slots 3 "
        f"--check-audio {LINE_RECORDING} --output bundles/numpy --overwrite"
    )
    manifest = read_json("bundles/numpy/bundle.json")
    assert (manifest["runtime"], manifest["precision"]) == ("tflite", "float16")
    assert manifest["outputs"]["masks"] == [3, 2, 256, 2]


def evaluate_each_layout():
    def summary():
        (scores,) = read_json("scores.json")["sets"].values()
        return scores["summary"]

    mwslc("evaluate tree --oracle-directions --oracle-masks --beamformer mvdr --intervals --json scores.json")
    assert summary()["si_sdr_gain_db"] > 0

    mwslc("evaluate source --limit 1 --model mc-cruse --no-post-filter --frames --no-pesq --json scores.json")
    assert summary()["recordings"] == 1

    entry = {"file": "meeting.flac", "array": CIRCLE, "azimuths_deg": AZIMUTHS, "elevations_deg": [10, 10, 10]}
    Path("recordings/recordings.json").write_text(json.dumps([entry]))
    mwslc("evaluate recordings --known-count --tolerance 10 --json scores.json")
    assert summary()["recall_percent"] == 100

    Path("measured").mkdir()
    responses = [{"file": "left.wav", "azimuth_deg": 149}, {"file": "front.wav", "azimuth_deg": 90}]
    for response, delay in zip(responses, (2, 0), strict=True):  # in samples, between neighbouring microphones
        soundfile.write(f"measured/{response['file']}", np.eye(64)[:, 8 + delay * np.arange(4)], 16000, "FLOAT")
    Path("measured/responses.json").write_text(json.dumps({"array": LINE, "responses": responses}))
    mwslc(f"evaluate measured --speech {SPEECH} --microphones 0,1,2 --known-count --no-pesq --json scores.json")
    assert summary()["mae_deg"] < 10


STEPS = [
    separate_in_python,
    handle_errors_and_warnings,
    stream_in_python,
    export_in_python,
    draw_training_data,
    run_keras_block_by_block,
    look_at_arrays,
    separate_and_locate_files,
    stream_from_files_pipes_and_cards,
    make_rooms_and_mixtures,
    export_a_bundle,
    evaluate_each_layout,
]
TRAINING_STEPS = [
    fit_the_steered_network,
    fit_the_papers_networks,
    fine_tune_the_pretrained_model,
    train_a_papers_recipe,
]

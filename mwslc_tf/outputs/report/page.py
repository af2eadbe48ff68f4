"""Write one HTML page with figures and audio players. It has no script, and loads nothing from the network."""

import base64
from collections.abc import Iterator, Sequence
from html import escape
from pathlib import Path
from string import Template

import numpy as np

from mwslc_tf.core.results import Location, Rig
from mwslc_tf.core.stft import SAMPLE_RATE
from mwslc_tf.inputs.audio import read_mono
from mwslc_tf.outputs.azimuth_axis import axis_ticks
from mwslc_tf.outputs.documents import counted, fit_sentence, rounded_azimuth
from mwslc_tf.outputs.folder import REPORT_FILE, REPORT_MIXTURE, track_name
from mwslc_tf.outputs.report.pictures import clock, colour, heat_map, path_plot, polar_plot, timeline
from mwslc_tf.outputs.wav import WavWriter, wav_header
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.located import Located
from mwslc_tf.preprocessing.signals import MicrophoneSignals

LONGEST_EMBEDDED_S = 60.0
_MASK_TICKS = [(0.0, "0 kHz"), (0.5, "4 kHz"), (1.0, "8 kHz")]
_LOWEST_FULL_LIKELIHOOD = 0.3  # The darkest shade stands for at least this, so that mere noise stays pale.
_GOOD_FIT = 0.05  # An error of this share of the array's width turns a direction by about 3 degrees.


def write_report(folder: Path, title: str, recording: Located, track_format: str = "float") -> None:
    """Write the page beside the float tracks, which will later be converted to `track_format`.

    The page of a short recording holds its audio. That of a long one links to the tracks, and to a file with the first
    microphone's signal or the mean of close ones, which is written too.
    """
    signals, locations, overview = recording.signals, recording.locations, recording.overview
    seconds, rate = signals.seconds, signals.source.sample_rate
    numbers = range(1, len(locations) + 1)
    with WavWriter(folder / REPORT_MIXTURE, rate) as writer:
        for block in signals.blocks():
            writer.write(block.mean(axis=1) if isinstance(signals, CloseSignals) else block[:, 0])
    addresses = [REPORT_MIXTURE, *(track_name(number, track_format) for number in numbers)]
    note = "The players need the audio files beside this page, so keep them together."
    if seconds <= LONGEST_EMBEDDED_S:
        addresses = _embedded([folder / REPORT_MIXTURE, *(folder / track_name(number) for number in numbers)])
        note = "The audio is inside this page, with the same gain for all players."
        (folder / REPORT_MIXTURE).unlink()
    parts = _close_parts(signals) if isinstance(signals, CloseSignals) else _array_parts(recording, signals)
    masks = (heat_map(f"Mask {number}", overview.mask(number - 1), seconds, _MASK_TICKS, 110) for number in numbers)
    page = Template((Path(__file__).parent / "page.html").read_text(encoding="utf-8")).substitute(
        parts,
        title=escape(title),
        summary=f"Found {counted(len(locations), 'speaker')} in {clock(seconds)}. {parts['rig']} "
        f"The sample rate is {rate / 1000:g} kHz.",
        remarks="\n".join(f"<p>{escape(remark[0].upper() + remark[1:])}.</p>" for remark in _remarks(recording)),
        mixture=addresses[0],
        rows="\n".join(map(_speaker_row, numbers, locations, addresses[1:])),
        note=note,
        hidden_without_speakers="" if locations else "hidden",
        timeline=timeline(locations, seconds),
        masks="\n".join(f"<h3>Speaker {number}</h3>{mask}" for number, mask in enumerate(masks, 1)),
        positions=_positions(signals.rig),
    )
    (folder / REPORT_FILE).write_text(page, encoding="utf-8", errors="replace")


def _array_parts(recording: Located, signals: MicrophoneSignals) -> dict[str, str]:
    """Return the parts of the page that describe an array and the speakers' directions."""
    array, likelihood, seconds = signals.array, recording.overview.likelihood, signals.seconds
    grid_deg, located = array.azimuth_grid(), [sound for sound in recording.left_out if len(sound.path)]
    likelihood = likelihood / max(likelihood.max(), _LOWEST_FULL_LIKELIHOOD)
    directions = [
        "<h2>Where speech comes from <small>The darker the shade, the likelier it is that someone speaks from that "
        "azimuth.</small></h2>",
        heat_map("Likelihood", likelihood, seconds, axis_ticks(grid_deg, "°"), 170),
        "<h2>Paths <small>Each speaker's azimuth is drawn in their colour. Sound that is in no track is grey."
        "</small></h2>",
        path_plot(recording.locations, located, grid_deg, seconds),
    ]
    return {
        "rig": f"The array has {len(array)} microphones and is {100 * array.aperture_m:.1f} cm across.",
        "polar": polar_plot(array, signals.channels, recording.locations),
        "place_titles": "<th>Azimuth</th><th>Elevation</th>",
        "mixture_place": "at the first microphone",
        "legend": "The drawing shows the speakers from above. "
        "The microphones in its middle are numbered by their channel, from 0.",
        "directions": "\n".join(directions),
    }


def _close_parts(signals: CloseSignals) -> dict[str, str]:
    """Return what stands in place of `_array_parts` for close microphones."""
    return {
        "rig": f"There are {signals.source.channels} close microphones, which show no directions.",
        "polar": "",
        "place_titles": '<th colspan="2">Microphone</th>',
        "mixture_place": "with all microphones mixed",
        "legend": "Channels count from 0.",
        "directions": "",
    }


def _remarks(recording: Located) -> Iterator[str]:
    """Yield what the reader must know about the array and about missing sound, as sentences without a full stop."""
    signals, rig = recording.signals, recording.signals.rig
    array = None if isinstance(signals, CloseSignals) else signals.array
    if rig is not None:
        if rig.is_estimated and array is not None:
            yield f"the microphones' positions were estimated from the recording{_how_well(rig, array.aperture_m)}"
        yield from [*rig.notes, *(f"warning: {fault}" for fault in rig.faults)]
    if array is not None and array.mirror_axis_deg is not None:
        yield "this array cannot tell front from back, so all speakers are shown on one side"
    if recording.why_no_speakers is not None:
        yield f"no speaker was found: {recording.why_no_speakers}"
    for number, location in enumerate(recording.locations, 1):
        if not location.segments:
            yield f"no speech was found for speaker {number}; check --speakers or --direction"
    places = []
    for sound in recording.left_out:
        if sound.channel is not None:
            yield f"the sound at channel {sound.channel} is in no track ({sound.reason}); to keep it, raise --speakers"
        elif len(sound.path):
            places.append(f"{sound.azimuth_deg:.0f}° at {clock(sound.path[0, 0])} ({sound.reason})")
        else:
            times = " and ".join(f"from {clock(start)} to {clock(end)}" for start, end in sound.segments)
            yield f"the tracks are silent {times}, because there are {sound.reason}"
    if places:
        yield f"the sound from {', '.join(places)} is in no track; to keep it, raise --speakers or add a --direction"


def _how_well(rig: Rig, aperture_m: float) -> str:
    """Return the end of the sentence on estimated positions. It calls them good only if both errors are known."""
    errors_m = [error_m for error_m in (rig.delay_error_m, rig.distance_error_m) if error_m is not None]
    if max(errors_m, default=0) > _GOOD_FIT * aperture_m:
        return ", and fit it only roughly; for more exact directions, measure them and give --array"
    return ", and fit it well" if len(errors_m) == 2 else ""


def _positions(rig: Rig | None) -> str:
    """Return a section with the positions of an estimated array, or nothing for a given one."""
    if rig is None or not rig.is_estimated:
        return ""
    places_mm = np.rint(1000 * rig.positions).astype(int).tolist()
    places = [f"channel {channel} at {tuple(place)}" for channel, place in zip(rig.channels, places_mm, strict=True)]
    fit = fit_sentence(rig.delay_error_m, rig.distance_error_m).capitalize()
    return f"<h2>Estimated microphone positions</h2><p>As (x, y, z) in mm: {', '.join(places)}. {fit and fit + '.'}</p>"


def _speaker_row(number: int, location: Location, address: str) -> str:
    elevation = "unknown" if location.elevation_deg is None else f"{location.elevation_deg:.0f}°"
    place = f"<td>{rounded_azimuth(location.azimuth_deg):.1f}°</td><td>{elevation}</td>"
    if location.channel is not None:
        place = f'<td colspan="2">channel {location.channel}</td>'
    return (
        f'<tr><th><i style="background:{colour(number)}"></i>Speaker {number}</th>{place}'
        f"<td>{clock(sum(end - start for start, end in location.segments))}</td>"
        f'<td><audio controls preload="metadata" aria-label="Speaker {number}" src="{address}"></audio></td></tr>'
    )


def _embedded(paths: Sequence[Path]) -> list[str]:
    """Return the files as data URLs of 16-bit WAV, with one gain that makes quiet ones audible and lets none clip."""
    tracks, addresses = [read_mono(path) for path in paths], []
    gain = 0.9 / (max(float(np.abs(track).max()) for track in tracks) or 1.0)
    for track in tracks:
        samples = np.rint(2**15 * gain * track.astype(float)).astype("<i2")
        data = wav_header(SAMPLE_RATE, 2, len(samples), None) + samples.tobytes()
        addresses.append(f"data:audio/wav;base64,{base64.b64encode(data).decode()}")
    return addresses

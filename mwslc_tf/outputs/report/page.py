"""Write the report. Python makes all its text and figures, and the page's scripts only play and navigate.

No line of the page is longer than one figure, one audio clip or the transcript, so it can be written and copied line
by line.
"""

import base64
import hashlib
from collections.abc import Sequence
from pathlib import Path
from string import Template

import numpy as np

from mwslc_tf.core.results import Location, Rig
from mwslc_tf.outputs.azimuth_axis import axis_ticks
from mwslc_tf.outputs.documents import counted, fit_sentence, rounded_azimuth
from mwslc_tf.outputs.folder import REPORT_FILE, REPORT_MIXTURE, track_name
from mwslc_tf.outputs.report.audio import MARGIN_S, ReportAudio, Span
from mwslc_tf.outputs.report.markup import GENERATOR, clock, duration, name_tag, one_line
from mwslc_tf.outputs.report.pictures import heat_map, path_plot, polar_plot, segment_bars
from mwslc_tf.outputs.report.remarks import remarks
from mwslc_tf.outputs.wav import WavWriter
from mwslc_tf.pipeline.close.signals import CloseSignals
from mwslc_tf.pipeline.files.located import Located, Signals

_SCRIPTS = ("player.js", "timeline.js", "transcript.js", "controls.js")
_MASK_TICKS = [(0.0, "0 kHz"), (0.5, "4 kHz"), (1.0, "8 kHz")]
_LOWEST_FULL_LIKELIHOOD = 0.3  # The strongest shade stands for at least this, so that mere noise stays faint.
_ONLY_SEGMENTS = "To keep this page small, each speaker is heard only in their turns. The track files are complete."


def write_report(folder: Path, title: str, recording: Located) -> None:
    """Write the page beside the float tracks. It needs neither them nor any other file afterwards."""
    signals, locations = recording.signals, recording.locations
    with WavWriter(folder / REPORT_MIXTURE, signals.source.sample_rate) as writer:
        for block in signals.blocks():
            writer.write(block.mean(axis=1) if isinstance(signals, CloseSignals) else block[:, 0])
    tracks = [folder / track_name(index + 1) for index in range(len(locations))]
    audio = ReportAudio(folder / REPORT_MIXTURE, tracks, [location.segments for location in locations])
    script = "\n".join(map(_asset, _SCRIPTS))
    with (folder / REPORT_FILE).open("w", encoding="utf-8", errors="replace") as file:
        file.write(_visible_part(title, recording, audio, script))
        for track, start_s, end_s, data in audio.clips():
            attributes = f'data-track="{track}" data-start="{start_s:.6f}" data-end="{end_s:.6f}"'
            file.write(f'<script type="audio/mpeg" {attributes}>{_base64(data)}</script>\n')
        file.write(f'<script type="module">{script}</script>\n</body>\n</html>\n')
    (folder / REPORT_MIXTURE).unlink()


def _visible_part(title: str, recording: Located, audio: ReportAudio, script: str) -> str:
    """Return the page up to its audio. Its security policy lets the browser run `script`, and load nothing."""
    signals, locations, seconds = recording.signals, recording.locations, recording.signals.seconds
    speakers = list(enumerate(locations, 1))
    segments = [[], *(location.segments for location in locations)]
    notes = [f"<li>{one_line(remark[0].upper() + remark[1:])}.</li>" for remark in remarks(recording)]
    return Template(_asset("page.html")).substitute(
        generator=GENERATOR,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        style=_asset("page.css"),
        title=one_line(title),
        summary=" · ".join([counted(len(locations), "speaker"), duration(seconds), *_describe_rig(signals)]),
        remarks=f'<ul class="remarks">{"".join(notes)}</ul>' if notes else "",
        seconds=seconds,
        length=clock(seconds),
        margin_s=MARGIN_S,
        column_s=audio.column_s,
        original="all microphones" if isinstance(signals, CloseSignals) else "first microphone",
        tracks=len(segments),
        heads="\n".join(_lane_head(number, location) for number, location in speakers),
        lanes="\n".join(_lane(track, spans, audio, seconds) for track, spans in enumerate(segments)),
        cards="\n".join([_speaker_card(signals, speakers), _direction_card(recording), _mask_card(recording)]),
        audio_note=_ONLY_SEGMENTS if audio.has_only_segments else "The track files have the full quality.",
    )


def _describe_rig(signals: Signals) -> list[str]:
    rate = f"{signals.source.sample_rate / 1000:g}&nbsp;kHz"
    if isinstance(signals, CloseSignals):
        return [f"{signals.source.channels} close microphones", rate]
    return [f"{len(signals.array)} microphones, {100 * signals.array.aperture_m:.1f}&nbsp;cm across", rate]


def _lane(track: int, segments: Sequence[Span], audio: ReportAudio, seconds: float) -> str:
    """Return a track's lane of the timeline, with what the script needs to draw its waveform and to skip to a turn."""
    starts = " ".join(f"{start:.2f}" for start, _ in segments)
    data = f'data-track="{track}" data-turns="{starts}" data-waveform="{_base64(audio.waveform(track))}"'
    return f'<div class="lane" {data}>{segment_bars(segments, seconds)}</div>'


def _lane_head(number: int, location: Location) -> str:
    """Return a speaker's name and buttons, which stand beside their lane of the timeline."""
    buttons = (
        f'<button class="{action.lower()}" id="{action}-{number}" aria-labelledby="{action}-{number} name-{number}" '
        f'aria-pressed="false" disabled>{action}</button>'
        for action in ("Solo", "Mute")
    )
    name = f'<b id="name-{number}">{name_tag(number, location.name)}</b>'
    return f'<div class="head" data-track="{number}"><i>{number}</i>{name}{"".join(buttons)}</div>'


def _speaker_card(signals: Signals, speakers: Sequence[tuple[int, Location]]) -> str:
    """Return a table of the numbered speakers, and for an array a drawing of where they are."""
    if not speakers:
        return ""
    titles, drawing = "<th>Microphone</th>", ""
    if not isinstance(signals, CloseSignals):
        titles = "<th>Azimuth</th><th>Elevation</th>"
        polar = polar_plot(signals.array, signals.channels, [location for _, location in speakers])
        caption = "The speakers from above. The microphones in the middle are numbered by their channel."
        drawing = f"<figure>{polar}<figcaption>{caption}</figcaption></figure>"
    rows = "\n".join(_speaker_row(number, location) for number, location in speakers)
    head = f"<thead><tr><th>Name</th><th>Speaks for</th>{titles}</tr></thead>"
    table = f"<table>{head}<tbody>\n{rows}\n</tbody></table>"
    return f'<section id="speakers" class="card"><h2>Speakers</h2><div>{table}{drawing}</div></section>'


def _speaker_row(number: int, location: Location) -> str:
    cells = [duration(sum(end - start for start, end in location.segments))]
    if location.channel is not None:
        cells.append(f"channel {location.channel}")
    else:
        cells.append("unknown" if np.isnan(location.azimuth_deg) else f"{rounded_azimuth(location.azimuth_deg):.1f}°")
        cells.append("unknown" if location.elevation_deg is None else f"{round(location.elevation_deg)}°")
    name = f'<th scope="row"><span><i>{number}</i>{name_tag(number, location.name)}</span></th>'
    return f'<tr data-track="{number}">{name}{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'


def _direction_card(recording: Located) -> str:
    """Return the speakers' paths beside the likelihood in which they were found. Close microphones have neither."""
    signals, likelihood, seconds = recording.signals, recording.overview.likelihood, recording.signals.seconds
    if isinstance(signals, CloseSignals):
        return ""
    grid_deg, located = signals.array.azimuth_grid(), [sound for sound in recording.left_out if len(sound.path)]
    likelihood = likelihood / max(likelihood.max(), _LOWEST_FULL_LIKELIHOOD)
    return "\n".join(
        [
            '<section id="directions" class="card"><h2>Directions</h2><div>',
            "<div><h3>Paths</h3><p>Each speaker's azimuth has their colour. Sound in no track is grey.</p>",
            path_plot(recording.locations, located, grid_deg, seconds),
            "</div><div><h3>Likelihood</h3><p>The stronger the shade, the likelier speech is from there.</p>",
            heat_map("Likelihood", likelihood, seconds, axis_ticks(grid_deg, "°")),
            f"</div></div>{_estimated_positions(signals.rig)}</section>",
        ]
    )


def _mask_card(recording: Located) -> str:
    """Return a folded card with each speaker's mask."""
    masks = "\n".join(
        f"<h3>{name_tag(number, location.name)}</h3>"
        + heat_map(f"Mask {number}", recording.overview.mask(number - 1), recording.signals.seconds, _MASK_TICKS)
        for number, location in enumerate(recording.locations, 1)
    )
    summary = "<summary><h2>Time-frequency masks</h2></summary>"
    legend = "<p>The stronger the shade, the more of the sound belongs to that speaker.</p>"
    return f'<details id="masks" class="card">{summary}{legend}\n{masks}</details>' if masks else ""


def _estimated_positions(rig: Rig | None) -> str:
    """Return the positions of an estimated array, or nothing for a given one."""
    if rig is None or not rig.is_estimated:
        return ""
    places_mm = np.rint(1000 * rig.positions).astype(int).tolist()
    places = [f"channel {channel} at {tuple(place)}" for channel, place in zip(rig.channels, places_mm, strict=True)]
    fit = fit_sentence(rig.delay_error_m, rig.distance_error_m).capitalize()
    return f"<h3>Estimated microphone positions</h3><p>As (x, y, z) in mm: {', '.join(places)}. {fit and fit + '.'}</p>"


def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text(encoding="utf-8")


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()

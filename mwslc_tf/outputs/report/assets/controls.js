const STEP_S = 5;
const LONG_STEP_S = 60;
const REPEAT_S = 1; // This soon after a turn's start, "previous" goes to the turn before it.

const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const isPressed = (button) => button.getAttribute("aria-pressed") === "true";

const settings = document.querySelector("main").dataset;
const seconds = Number(settings.seconds);
const player = new Player(all("script[type='audio/mpeg']"), seconds, Number(settings.margin));
const timeline = new Timeline(seconds, Number(settings.column), seek);
const transcript = new Transcript(seek);
const [original, solos, mutes] = [byId("original"), all(".solo"), all(".mute")];
const turnStartsS = all(".lane").map((lane) => lane.dataset.turns.split(" ").filter(Boolean).map(Number));
let frame = 0;

/** Return whether each track is heard. Track 0 is the original, which sounds alone or not at all. */
function heardTracks() {
  const hasSolo = solos.some(isPressed);
  const speakers = solos.map((solo, index) => (hasSolo ? isPressed(solo) : !isPressed(mutes[index])));
  return [isPressed(original), ...speakers.map((isHeard) => isHeard && !isPressed(original))];
}

/** Flip a button. Choosing a speaker leaves the original, and nobody is both solo and muted. */
function flip(button, opposite) {
  button.setAttribute("aria-pressed", !isPressed(button));
  if (opposite) for (const other of [opposite, original]) other.setAttribute("aria-pressed", false);
  showMix();
}

function showMix() {
  const heard = heardTracks();
  player.hear(heard);
  for (const element of all(".lane, .head")) element.classList.toggle("unheard", !heard[element.dataset.track]);
  for (const line of all("#transcript li")) line.classList.toggle("unheard", !heard[0] && !heard[line.dataset.track]);
}

function showPosition(isSeek = false) {
  const position = player.position;
  timeline.show(position, isSeek);
  transcript.show(position, isSeek);
  if (byId("time").textContent !== clock(position) || isSeek || !player.isPlaying) {
    byId("time").textContent = clock(position);
    timeline.element.setAttribute("aria-valuenow", position.toFixed(2));
    timeline.element.setAttribute("aria-valuetext", `${clock(position)} of ${clock(seconds)}`);
  }
  cancelAnimationFrame(frame);
  if (player.isPlaying) frame = requestAnimationFrame(() => showPosition());
}

function showZoom() {
  byId("zoom-in").disabled = !timeline.canZoomIn;
  byId("zoom-out").disabled = !timeline.canZoomOut;
}

function seek(timeS) {
  player.seek(timeS);
  showPosition(true);
}

function zoom(isIn) {
  timeline.zoom(isIn);
  showZoom();
}

/** Go to the next or the previous turn of those who are heard. */
function skip(isForward) {
  const heard = heardTracks();
  const starts = turnStartsS.filter((_, track) => heard[track] || heard[0]).flat();
  const later = starts.filter((start) => start > player.position);
  if (!isForward) seek(Math.max(0, ...starts.filter((start) => start < player.position - REPEAT_S)));
  else if (later.length) seek(Math.min(...later));
}

/** Return what the key does, or nothing if it is left to the browser. */
function actionOf(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return undefined;
  const step = (stepS) => () => seek(player.position + stepS);
  const anywhere = {
    " ": event.target.closest("button, summary") ? undefined : () => event.repeat || player.toggle(),
    arrowleft: step(event.shiftKey ? -LONG_STEP_S : -STEP_S),
    arrowright: step(event.shiftKey ? LONG_STEP_S : STEP_S),
    p: () => skip(false),
    n: () => skip(true),
    o: () => original.click(),
    "+": () => zoom(true),
    "=": () => zoom(true),
    "-": () => zoom(false),
  };
  const onTimeline = {
    home: () => seek(0),
    end: () => seek(seconds),
    pagedown: step(-LONG_STEP_S),
    pageup: step(LONG_STEP_S),
  };
  const key = event.key.toLowerCase();
  const action = anywhere[key] ?? (event.target === timeline.element ? onTimeline[key] : undefined);
  // The key's place gives the digit, because Shift changes its character.
  const button = (event.shiftKey ? mutes : solos)[event.code.match(/^(?:Digit|Numpad)(\d)$/)?.[1] - 1];
  return action ?? (button && (() => button.click()));
}

player.onChange = () => {
  byId("play").setAttribute("aria-label", player.isPlaying ? "Pause" : "Play");
  showPosition();
};
player.onFailure = (error) => {
  byId("failure").hidden = false;
  console.error(error);
};
byId("play").onclick = () => player.toggle();
byId("previous").onclick = () => skip(false);
byId("next").onclick = () => skip(true);
byId("zoom-in").onclick = () => zoom(true);
byId("zoom-out").onclick = () => zoom(false);
original.onclick = () => flip(original);
solos.forEach((solo, index) => {
  solo.onclick = () => flip(solo, mutes[index]);
  mutes[index].onclick = () => flip(mutes[index], solo);
});
document.addEventListener("keydown", (event) => {
  const action = actionOf(event);
  if (!action) return;
  event.preventDefault();
  action();
});
// After a click with the mouse, Space should play, and not press that button again.
document.addEventListener("click", (event) => event.detail > 0 && event.target.closest("button")?.blur());

for (const button of all("button")) button.disabled = false;
original.setAttribute("aria-pressed", solos.length === 0);
original.disabled = solos.length === 0;
showMix();
showZoom();
showPosition();

const TICKS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400];
const TICK_PX = 72;
const BAR_PX = 3;
const FEWEST_COLUMNS = 120; // The waveform has at least this many values in view at the closest zoom.

/** Draws the ruler, the waveforms and the playhead, zooms, and reports where the user clicks. */
class Timeline {
  #view = document.getElementById("view");
  #ruler = document.getElementById("ruler");
  #playhead = document.getElementById("playhead");
  #pointer = document.getElementById("pointer");
  #seconds;
  #columnS;
  #lanes;
  #zoom = 1;
  #positionS = 0;

  element = document.getElementById("timeline");

  constructor(seconds, columnS, onSeek) {
    this.#seconds = seconds;
    this.#columnS = columnS;
    this.#lanes = [...this.element.querySelectorAll(".lane")].map((lane) => ({
      path: lane.querySelector(".waveform"),
      peaks: bytesOf(lane.dataset.waveform),
    }));
    // A mouse seeks as long as it is pressed. A finger that drags scrolls the view, so only its tap seeks.
    let isMouse = false;
    this.element.addEventListener("pointerdown", (event) => {
      isMouse = event.pointerType === "mouse";
      if (!isMouse || event.button !== 0) return;
      this.element.setPointerCapture(event.pointerId);
      onSeek(this.#timeAt(event));
    });
    this.element.addEventListener("click", (event) => isMouse || onSeek(this.#timeAt(event)));
    this.element.addEventListener("pointermove", (event) => {
      if (event.pointerType !== "mouse") return;
      this.#point(this.#timeAt(event));
      if (this.element.hasPointerCapture(event.pointerId)) onSeek(this.#timeAt(event));
    });
    this.#view.addEventListener("scroll", () => this.#draw());
    new ResizeObserver(() => this.#centre()).observe(this.#view);
  }

  get canZoomIn() {
    return this.#seconds / this.#zoom / 2 >= FEWEST_COLUMNS * this.#columnS;
  }

  get canZoomOut() {
    return this.#zoom > 1;
  }

  /** Double or halve the scale around the playhead. */
  zoom(isIn) {
    if (!(isIn ? this.canZoomIn : this.canZoomOut)) return;
    this.#zoom *= isIn ? 2 : 0.5;
    this.element.style.width = `${100 * this.#zoom}%`;
    this.#centre();
  }

  /** Move the playhead. The view follows it after a seek, and otherwise unless the user has scrolled away. */
  show(positionS, isSeek) {
    if (!this.#isInView(positionS) && (isSeek || this.#isInView(this.#positionS))) this.#scrollTo(positionS, 0.1);
    this.#positionS = positionS;
    this.#playhead.style.left = this.#percent(positionS);
  }

  #centre() {
    this.#scrollTo(this.#positionS, 0.5);
    this.#draw();
  }

  #isInView(timeS) {
    const x = (timeS / this.#seconds) * this.element.offsetWidth - this.#view.scrollLeft;
    return x >= -1 && x <= this.#view.clientWidth + 1;
  }

  #scrollTo(timeS, shareOfView) {
    this.#view.scrollLeft = (timeS / this.#seconds) * this.element.offsetWidth - shareOfView * this.#view.clientWidth;
  }

  #timeAt(event) {
    const box = this.element.getBoundingClientRect();
    const view = this.#view.getBoundingClientRect();
    return ((clamp(event.clientX, view.left, view.right) - box.left) / box.width) * this.#seconds;
  }

  #percent(timeS) {
    return `${(100 * timeS) / this.#seconds}%`;
  }

  #point(timeS) {
    const label = this.#pointer.firstElementChild;
    this.#pointer.style.left = this.#percent(timeS);
    label.textContent = clock(timeS);
    label.style.transform = this.#isInView(timeS + this.#seconds / this.#zoom / 8) ? "" : "translateX(-100%)";
  }

  /** Draw the part in view and half a view on either side, because an hour at the closest zoom is too much. */
  #draw() {
    const pixelS = this.#seconds / this.element.offsetWidth;
    const viewS = this.#view.clientWidth * pixelS;
    const fromS = Math.max(0, this.#view.scrollLeft * pixelS - viewS / 2);
    const toS = Math.min(this.#seconds, fromS + 2 * viewS);
    this.#drawRuler(fromS, toS, pixelS);
    const columns = Math.max(1, Math.round((BAR_PX * pixelS) / this.#columnS));
    const barS = columns * this.#columnS;
    for (const { path, peaks } of this.#lanes) {
      let outline = "";
      for (let bar = Math.floor(fromS / barS); bar * barS < toS; bar++) {
        const values = peaks.subarray(bar * columns, (bar + 1) * columns);
        const height = Math.sqrt(values.reduce((sum, value) => sum + value ** 2, 0) / columns) / 255;
        if (height > 0.02) outline += `M${bar * barS} ${1 - height}h${0.7 * barS}v${2 * height}h${-0.7 * barS}z`;
      }
      path.setAttribute("d", outline);
    }
  }

  #drawRuler(fromS, toS, pixelS) {
    const stepS = TICKS_S.find((step) => step >= TICK_PX * pixelS) ?? this.#seconds;
    const lastS = Math.min(toS, this.#seconds - 0.6 * TICK_PX * pixelS); // A later label would be cut off.
    this.#ruler.replaceChildren();
    for (let timeS = Math.floor(fromS / stepS) * stepS; timeS < lastS; timeS += stepS) {
      const tick = this.#ruler.appendChild(document.createElement("span"));
      tick.textContent = clock(timeS);
      tick.style.left = this.#percent(timeS);
    }
  }
}

/** Return a time in the form 0:04, 2:05 or 1:02:05. */
function clock(timeS) {
  const [hours, minutes, seconds] = [timeS / 3600, (timeS / 60) % 60, timeS % 60].map(Math.floor);
  const padded = (count) => String(count).padStart(2, "0");
  return hours ? `${hours}:${padded(minutes)}:${padded(seconds)}` : `${minutes}:${padded(seconds)}`;
}

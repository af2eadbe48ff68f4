/** Marks the lines that are being spoken, and reports the one that the user chooses. The list is one stop for Tab. */
class Transcript {
  #list = document.querySelector("#transcript ol");
  #lines = [...document.querySelectorAll("#transcript li")].map((item) => ({ item, ...timesOf(item) }));
  #latest = this.#lines[0]; // This is the last line that has started, and the one that Tab reaches.

  constructor(onSeek) {
    if (this.#list === null) return;
    this.#latest.item.firstChild.tabIndex = 0;
    this.#list.addEventListener("click", (event) => {
      const item = event.target.closest("li");
      const isSelecting = event.detail > 0 && !getSelection().isCollapsed;
      if (item && !isSelecting) onSeek(timesOf(item).startS);
    });
    this.#list.addEventListener("keydown", (event) => {
      const item = event.target.closest("li");
      const neighbour = { ArrowUp: item?.previousSibling, ArrowDown: item?.nextSibling }[event.key];
      if (!neighbour) return;
      event.preventDefault();
      neighbour.firstChild.focus();
    });
  }

  /** Mark the lines at this position. The list follows after a seek, and otherwise unless the user has scrolled away. */
  show(positionS, isSeek) {
    let latest = this.#lines[0];
    for (const line of this.#lines) {
      if (line.startS <= positionS) latest = line;
      const isCurrent = line.startS <= positionS && positionS < line.endS;
      if (isCurrent === Boolean(line.isCurrent)) continue;
      line.isCurrent = isCurrent;
      if (isCurrent) line.item.setAttribute("aria-current", "true");
      else line.item.removeAttribute("aria-current");
    }
    if (latest === undefined || (latest === this.#latest && !isSeek)) return;
    if (!this.#isInView(latest) && (isSeek || this.#isInView(this.#latest))) {
      this.#list.scrollTop = latest.item.offsetTop - this.#list.clientHeight / 4;
    }
    this.#latest.item.firstChild.tabIndex = -1;
    latest.item.firstChild.tabIndex = 0;
    this.#latest = latest;
  }

  #isInView({ item }) {
    const middle = item.offsetTop + item.offsetHeight / 2 - this.#list.scrollTop;
    return middle >= 0 && middle <= this.#list.clientHeight - 20;
  }
}

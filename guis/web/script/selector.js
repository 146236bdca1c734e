// Tells the session what a page offers, flashes it, and carries out the choice. Its `page` gives:
//   send(message)          to the session
//   items()                what can be chosen, as the finder makes them
//   tools(state)           further buttons for the bar, each with a `name`, and a `key` or what it `does`
//   choose(item, values)   carries an item out
//   isSite, and perhaps isHidden(), field(), answer(item, question), and told(state)
(() => {
  "use strict";
  const parts = (globalThis.craniuxParts ??= {});
  const MOST_ITEMS = 110, MOST_ON_A_SITE = 36, SCAN_MS = 200, SAID_MS = 30000, READING = "<reading>";
  // A new set of items starts the selection afresh. A page that keeps changing would so never let one end.
  const SETTLING_MS = 3000, LATE_CHANGES = 2, IDLE_MS = 4000;

  const described = ({ name, key = "", command = "", device = "" }) => ({ name, key, command, device });
  const isLike = (one, other) => one.kind === other?.kind && JSON.stringify(described(one)) === JSON.stringify(described(other));

  parts.Selector = class {
    state = {};
    offered = [];
    present = [];
    description = "";
    pageId = "";
    clicks = null;
    firstItem = 0;
    renewedAt = 0;
    said = null;
    isOn = false;

    constructor(page) {
      this.page = page;
      this.layer = new parts.Layer(page.isSite ? "closed" : "open");
      this.flashes = new parts.Flashes(page.send, (flash, on) => this.setLit(flash, on));
      this.allowChanges();
      const onFrame = (time) => {
        requestAnimationFrame(onFrame);
        this.flashes.onFrame(time);
      };
      requestAnimationFrame(onFrame);
      setInterval(() => this.scan(), SCAN_MS);
      setInterval(() => this.isSeen && this.flashes.probeClock(), 500);
      document.addEventListener("visibilitychange", () => this.scan());
      addEventListener("click", ({ isTrusted, target }) => {
        if (isTrusted) this.byHand(this.present.findIndex((item) => item?.element?.contains(target)));
      }, true);
    }

    // The session has been reached, anew.
    open() {
      [this.isOn, this.description, this.visibility, this.clicks, this.flashes.probes] = [true, "", "", null, []];
      this.flashes.probeClock();
      this.scan();
    }

    close() {
      this.isOn = this.isSeen = false;
      this.flashes.cancel();
      this.layer.remove();
    }

    receive(message) {
      if (message.type === "state") this.takeState(message.state);
      else if (["schedule", "cancel", "clock"].includes(message.type)) this.flashes[message.type](message);
    }

    allowChanges() {
      [this.settledAt, this.lateChanges] = [performance.now() + SETTLING_MS, 0];
    }

    // The session types and commands, so it must hear of a click by hand.
    byHand(place) {
      this.allowChanges();
      const item = this.offered[place];
      if (item?.key || item?.command) this.page.send({ type: "press", page: this.pageId, element: place });
    }

    // An alert, or a question that the page has asked.
    dialog({ kind, text }) {
      if (!this.said) this.allowChanges();
      this.said = { kind, text: kind === "print" ? "It wants to print." : text, until: performance.now() + SAID_MS };
    }

    tools(items, hasMore, hidesSome) {
      const { state, said, lastChosen } = this, whole = document.scrollingElement ?? document.documentElement;
      const key = READING, scroll = (kind) => () => parts.act({ element: whole, kind });
      const tools = [];
      if (said?.kind === "confirm" && lastChosen) tools.push({ name: "Yes", does: () => this.page.choose(lastChosen, { answer: true }) });
      if (said?.kind === "prompt" && lastChosen && this.page.answer) tools.push({ name: "Answer", does: () => this.page.answer(lastChosen, said.text) });
      if (hidesSome || this.layer.isAbove) tools.push({ name: "Move bar", does: () => this.layer.moveBar() });
      if (hasMore) tools.push({ name: "More", does: () => (this.firstItem += this.most) });
      const { up, down } = parts.ways(whole);
      if (up || down) tools.push({ name: "Up", key, does: scroll("up"), absent: !up }, { name: "Down", key, does: scroll("down"), absent: !down });
      tools.push(...this.page.tools(state));
      if (state.calling) tools.push({ name: "End call", key: "<hush>" });
      const hasHelp = items.some((item) => item.key === "<help>");
      return hasHelp || state.calibrating ? tools : [...tools, { name: "Help", key: "<help>" }];
    }

    get most() {
      return this.page.isSite ? MOST_ON_A_SITE : MOST_ITEMS;
    }

    find() {
      const isReading = this.page.isSite && this.state.asleep;
      const inView = this.page.items().flatMap((item) => (!isReading ? [item] : item.mark ? [{ ...item, key: READING }] : []));
      const all = inView.map((item) => ({ ...item, box: this.layer.besideBar(item.box) })).filter(({ box }) => box);
      if (this.firstItem >= all.length || this.scrolledTo !== scrollY) [this.firstItem, this.scrolledTo] = [0, scrollY];
      const items = all.slice(this.firstItem, this.firstItem + this.most);
      const pressed = (tool, { isTrusted }) => {
        if (!isTrusted) return;
        this.byHand(this.offered.findIndex((item) => item.ref === tool.ref));
        tool.does?.();
      };
      return [...items, ...this.layer.setTools(this.tools(items, all.length > this.most, !isReading && all.length < inView.length), pressed)];
    }

    scan() {
      if (!this.isOn) return;
      // The clock's probes are the sign of life, so a scan that fails must end them.
      this.isSeen = false;
      const isSeen = this.layer.show(this.page.isSite);
      const now = performance.now(), isHidden = document.hidden || this.page.isHidden?.() || !isSeen;
      if (this.said?.kind !== "confirm" && this.said?.kind !== "prompt" && now > this.said?.until) this.said = null;
      const notice = this.state.notice || (this.said ? `The page says: ${this.said.text}` : "");
      if (this.layer.notice.textContent !== notice) this.layer.notice.textContent = notice;
      const found = isHidden ? [] : this.find(), visibility = isHidden ? "hidden" : "visible", field = this.page.field?.() ?? null;
      const description = JSON.stringify([visibility, field?.id, found.map(described)]);
      const isIdle = now > Math.max(this.renewedAt, this.flashes.freeAt) + IDLE_MS;
      if (description !== this.description && (visibility !== this.visibility || now < this.settledAt || isIdle || this.lateChanges++ < LATE_CHANGES)) {
        if (visibility !== this.visibility) this.allowChanges();
        Object.assign(this, { offered: found, description, visibility, renewedAt: now, pageId: Math.random().toString(36).slice(2) });
        this.layer.cover(found);
        const elements = found.map(({ box, ...item }) => ({ ...described(item), x: box.x + box.width / 2, y: box.y + box.height / 2 }));
        this.page.send({ type: "page", id: this.pageId, state: visibility, title: parts.shortened(document.title), elements, field });
      }
      // A page may replace an element by its like. One that has only changed its words is still the one that flashed.
      const isSame = description === this.description, unique = (like) => like.length === 1 && like[0];
      this.present = isSame ? found : this.offered.map(
        (item) => found.find((each) => each.ref === item.ref) ?? (unique(found.filter((each) => isLike(item, each))) || null),
      );
      this.layer.place(this.present.map((item) => item?.box));
      this.isSeen = isSeen;
    }

    setLit(flash, on) {
      if (flash.page === this.pageId) flash.group.forEach((place) => this.layer.covers[place].classList.toggle("lit", on));
      this.layer.patch.classList.toggle("lit", on && flash.page === this.pageId);
      return flash.page === this.pageId;
    }

    takeState(state) {
      const { layer } = this, turns = ["ended", "calibrating", "asleep", "calling", "keys"];
      if (turns.some((name) => JSON.stringify(state[name]) !== JSON.stringify(this.state[name]))) this.allowChanges();
      this.state = state;
      Object.assign(layer.light, { className: state.clean ? "clean" : "", hidden: typeof state.clean !== "boolean" });
      layer.patch.hidden = !state.photodiode;
      layer.covers.forEach((cover, place) => cover.classList.toggle("cue", state.page === this.pageId && state.cue === place));
      const [count, page, place] = state.click ?? [this.clicks];
      const isChosen = this.clicks !== null && count > this.clicks && page === this.pageId;
      this.clicks = count;
      const [item, cover] = [this.present[place], layer.covers[place]];
      this.page.told?.(state);
      if (isChosen) this.choose(item, cover);
      this.scan();
    }

    choose(item, cover) {
      cover.classList.add("chosen");
      setTimeout(() => cover.classList.remove("chosen"), 700);
      if (!item?.key) this.said = null;
      if (!item) this.dialog({ kind: "alert", text: "That has just gone from the page." });
      else if (item.kind === "tool") item.does?.();
      else this.page.choose((this.lastChosen = item));
    }
  };
})();

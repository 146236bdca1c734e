// Makes a page's elements selectable by a Craniux session: it reports them, flashes them and clicks the chosen one.
// `window.craniux.state` is the session's state, and the event `craniux:state` on `window` says that it has changed.
(() => {
  "use strict";
  if (window.craniux) return;
  const craniux = (window.craniux = { state: {} });
  const script = document.currentScript;
  const dashboard = new URL(".", script.src);

  const TAGGED = "[data-bci], [data-bci-key], [data-bci-command]";
  const UNTAGGED = "a[href], button, input[type=button], input[type=submit], input[type=image], [role=button], img";
  const MOST_ELEMENTS = 120;
  const LONGEST_NAME = 80;
  const SCAN_MS = 200;
  const NO_SESSION = "No session answers. Is it running, and does it allow this site?";

  // What the script draws lies over the page, out of reach of the page's styles.

  const layer = document.createElement("craniux-layer");
  const root = layer.attachShadow({ mode: "open" });
  const sheet = new CSSStyleSheet();
  sheet.replaceSync(`
    :host { all: initial; position: fixed; inset: 0; z-index: 2147483647; pointer-events: none;
      font: 18px system-ui, sans-serif; }
    [hidden] { display: none !important; }
    .cover { position: absolute; box-sizing: border-box; display: grid; place-items: center; overflow: hidden;
      border-radius: 8px; color: transparent; font-weight: 700; text-align: center; }
    .cover.cue { border: 5px solid #e69f00; }
    .cover.chosen { border: 5px solid #009e73; }
    .cover.lit { background: #fff; color: #000; box-shadow: 0 0 0 3px #000; }
    .on-light .cover.lit { background: #000; color: #f0e442; }
    #notice { position: absolute; left: 50%; bottom: 6px; translate: -50%; width: max-content; max-width: 80%;
      padding: 5px 14px; border-radius: 8px; background: #14161b; color: #f0e442; }
    #light { position: absolute; left: 12px; bottom: 12px; width: 12px; height: 12px; border-radius: 50%;
      border: 4px solid #d55e00; }
    #light.clean { border-color: #009e73; background: #009e73; }
    #patch { position: absolute; left: 0; top: 0; width: 56px; height: 56px; background: #000; }
    #patch.lit { background: #fff; }
    #tools { position: absolute; right: 10px; bottom: 48px; display: grid; gap: 24px; }
    button { pointer-events: auto; padding: 18px 14px; border: 1px solid #8a8f98; border-radius: 8px; font: inherit;
      background: #272b33; color: #e4e7ec; }`);
  root.adoptedStyleSheets = [sheet];

  function add(parent, tag, properties) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  const tools = add(root, "div", { id: "tools" });
  const coverLayer = add(root, "div");
  const notice = add(root, "div", { id: "notice", role: "status", hidden: true });
  const light = add(root, "div", { id: "light", title: "Signal quality", hidden: true });
  const patch = add(root, "div", { id: "patch", hidden: true });
  // Someone who cannot move needs a way through a long page, and out of any.
  const up = add(tools, "button", { textContent: "Up", onclick: () => scrollBy(0, -0.8 * innerHeight) });
  const down = add(tools, "button", { textContent: "Down", onclick: () => scrollBy(0, 0.8 * innerHeight) });
  add(tools, "button", {
    textContent: "Dashboard",
    hidden: "noDashboard" in script.dataset,
    onclick: () => location.assign(dashboard),
  });

  // The elements

  let elements = [];
  let covers = [];
  let described = "";
  let pageId = "";

  function isSeen(element) {
    const box = element.getBoundingClientRect();
    if (!box.width || !box.height || element.matches(":disabled")) return false;
    // A link that runs over two lines has nothing in the middle of its box.
    const part = element.getClientRects()[0];
    return element.contains(document.elementFromPoint(part.x + part.width / 2, part.y + part.height / 2));
  }

  function isOffered(element) {
    const leadsAway = element.matches("a") && element.origin !== location.origin;
    return !leadsAway && !element.parentElement.closest(UNTAGGED);
  }

  function findElements() {
    let found = [...document.querySelectorAll(TAGGED)];
    if (!found.length) found = [...document.querySelectorAll(UNTAGGED)].filter(isOffered);
    const own = [...tools.children].filter((tool) => !tool.hidden);
    return [...found.filter(isSeen).slice(0, MOST_ELEMENTS - own.length), ...own];
  }

  function shortened(text) {
    return [...text.replace(/[\s\0-\x1f]+/g, " ").trim()].slice(0, LONGEST_NAME).join("");
  }

  function describe(element) {
    const { bci, bciKey = "", bciCommand = "" } = element.dataset;
    const names = [bci, element.ariaLabel, element.innerText, element.alt, element.value, element.title];
    const name = [...names, element.querySelector("img")?.alt].find((each) => typeof each === "string" && each.trim());
    const device = element.closest("[data-bci-device]")?.dataset.bciDevice ?? "home";
    return { name: shortened(name ?? element.localName), key: bciKey, command: bciCommand, device };
  }

  function scan() {
    if (!layer.isConnected) document.documentElement.append(layer);
    // Dark text means a light page, on which a white flash would not be seen.
    const green = getComputedStyle(document.body ?? layer).color.match(/[\d.]+/g)[1];
    coverLayer.className = green < 128 ? "on-light" : "";
    up.hidden = scrollY < 1;
    down.hidden = scrollY + innerHeight > document.documentElement.scrollHeight - 2;
    const found = findElements();
    const descriptions = found.map(describe);
    const boxes = found.map((element) => element.getBoundingClientRect());
    const state = document.hidden ? "hidden" : "visible";
    const description = JSON.stringify([state, descriptions]);
    // A new page starts the selection afresh. Elements that only move do not make one.
    if (description !== described || found.some((element, place) => element !== elements[place])) {
      [elements, described, pageId] = [found, description, Math.random().toString(36).slice(2)];
      coverLayer.replaceChildren();
      covers = descriptions.map(({ name }) => add(coverLayer, "div", { className: "cover", textContent: name }));
      const centres = boxes.map((box) => ({ x: box.x + box.width / 2, y: box.y + box.height / 2 }));
      const placed = descriptions.map((each, place) => ({ ...each, ...centres[place] }));
      send({ type: "page", id: pageId, state, title: shortened(document.title), elements: placed });
    }
    boxes.forEach(({ x, y, width, height }, place) => {
      const letters = Math.max(11, Math.min(0.55 * height, (1.4 * width) / descriptions[place].name.length, 64));
      const sizes = { left: x, top: y, width, height, fontSize: letters };
      for (const [name, pixels] of Object.entries(sizes)) covers[place].style[name] = `${pixels}px`;
    });
  }

  // The flashes. Each keeps its place in time: a late one is cut short, and one whose time is over is missed.

  let waiting = [];
  let lit = [];
  let drawn = [];
  let freeAt = 0;
  let lastFrame = 0;
  let frameMs = 1000 / 60;

  function takeSchedule({ schedule, flashes }) {
    const origin = Math.max(freeAt, lastFrame + 2 * frameMs, performance.now());
    flashes.forEach((flash, item) => {
      const start = origin + 1000 * flash.start;
      freeAt = start + 1000 * flash.duration;
      waiting.push({ ...flash, schedule, item, start, end: freeAt });
    });
  }

  function cancel() {
    [waiting, freeAt] = [[], 0];
  }

  function report({ schedule, item }, time, missed) {
    send({ type: "onset", schedule, item, time: time + (clockOffset() ?? 0), missed: missed || !probes.length });
  }

  function setLit(flash, on) {
    if (flash.page === pageId) flash.group.forEach((place) => covers[place].classList.toggle("lit", on));
    patch.classList.toggle("lit", on);
  }

  function onFrame(time) {
    requestAnimationFrame(onFrame);
    // What the last frame drew has gone to the screen by the start of this one.
    drawn.splice(0).forEach((flash) => report(flash, time, false));
    if (time - lastFrame < 2 * frameMs) frameMs += 0.05 * (time - lastFrame - frameMs);
    lastFrame = time;
    const middle = time + frameMs / 2;
    lit.filter((flash) => flash.end <= middle).forEach((flash) => setLit(flash, false));
    lit = lit.filter((flash) => flash.end > middle);
    while (waiting.length && waiting[0].start <= middle) {
      const flash = waiting.shift();
      if (flash.end <= middle || flash.page !== pageId) {
        report(flash, time, true);
      } else {
        setLit(flash, true);
        lit.push(flash);
        drawn.push(flash);
      }
    }
  }

  // The session

  let socket = null;
  let probes = [];
  let clicks = null;

  function send(message) {
    if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(message));
  }

  // The server's clock minus ours, from the quickest of the last round trips.
  function clockOffset() {
    return probes.reduce((best, probe) => (probe.trip < best.trip ? probe : best), probes[0])?.offset;
  }

  function probeClock() {
    send({ type: "clock", sent: performance.now() });
  }

  function takeProbe({ sent, now }) {
    const received = performance.now();
    probes = [...probes.slice(-19), { trip: received - sent, offset: now - (sent + received) / 2 }];
    if (probes.length < 8) probeClock();
  }

  function takeState({ state }) {
    craniux.state = state;
    Object.assign(notice, { textContent: state.notice ?? "", hidden: !state.notice });
    Object.assign(light, { className: state.clean ? "clean" : "", hidden: typeof state.clean !== "boolean" });
    patch.hidden = !state.photodiode;
    covers.forEach((cover, place) => cover.classList.toggle("cue", state.page === pageId && state.cue === place));
    const [count, page, place] = state.click ?? [clicks];
    const chosen = clicks !== null && count > clicks && page === pageId && [elements[place], covers[place]];
    clicks = count;
    dispatchEvent(new CustomEvent("craniux:state", { detail: state }));
    if (chosen) choose(...chosen);
  }

  function choose(element, cover) {
    cover.classList.add("chosen");
    setTimeout(() => cover.classList.remove("chosen"), 700);
    // A browser opens no new tab without a click by hand.
    if (element.matches("a[target=_blank]")) element.removeAttribute("target");
    element.dispatchEvent(new MouseEvent("click", { bubbles: true, cancelable: true, view: window }));
  }

  function connect() {
    const handlers = { schedule: takeSchedule, cancel, clock: takeProbe, state: takeState };
    socket = new WebSocket(new URL("socket", dashboard).href.replace(/^http/, "ws"));
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      handlers[message.type](message);
    };
    socket.onopen = () => {
      [described, probes, clicks] = ["", [], null];
      probeClock();
      scan();
    };
    socket.onclose = () => {
      cancel();
      takeState({ state: { ...craniux.state, notice: NO_SESSION, cue: null, clean: null } });
      setTimeout(connect, 1000);
    };
  }

  function start() {
    // The session types and commands, so it must hear of a click by hand.
    addEventListener("click", ({ isTrusted, target }) => {
      const place = elements.indexOf(target.closest?.("[data-bci-key], [data-bci-command]"));
      if (isTrusted && place >= 0) send({ type: "press", page: pageId, element: place });
    });
    document.addEventListener("visibilitychange", scan);
    addEventListener("pagehide", () => socket.close());
    setInterval(scan, SCAN_MS);
    setInterval(probeClock, 500);
    requestAnimationFrame(onFrame);
    connect();
  }

  if (document.readyState === "loading") document.addEventListener("DOMContentLoaded", start);
  else start();
})();

// Runs in every frame of every site, apart from the site's scripts. It knows neither the token nor the user's text.
// A frame tells the one around it what it offers, through the worker. The top frame flashes them all.
(() => {
  "use strict";
  const parts = globalThis.craniuxParts, isTop = window === top;
  const REPORT_MS = 300, FORGET_MS = 1500, MOST_OF_A_FRAME = 1000;
  // Until the worker has spoken, this may be a site in use: its first script could raise an alert.
  let port = null, role = "unknown", frameId = null, selector = null, said = null, own = [];
  // The frames in this one: each one's element, and its last report.
  const frames = new Map();

  function send(message) {
    try {
      port?.postMessage(message);
    } catch {
      port = null;
    }
  }

  function itemsOfFrames() {
    return [...frames.values()].flatMap(({ element, items = [], heardAt }) => {
      const seen = element?.isConnected && performance.now() < heardAt + FORGET_MS && parts.seenBox(element);
      if (!seen) return [];
      const outer = element.getBoundingClientRect(), [left, above] = [outer.x + element.clientLeft, outer.y + element.clientTop];
      const moved = items.map(({ box, ...item }) => ({ ...item, box: { ...box, x: box.x + left, y: box.y + above } }));
      return moved.filter(({ box: { x, y, width, height } }) => {
        const middle = [x + width / 2 - seen.x, y + height / 2 - seen.y];
        return middle[0] > 0 && middle[0] < seen.width && middle[1] > 0 && middle[1] < seen.height;
      });
    });
  }

  function items() {
    const found = parts.findItems({ anySite: true, inFrame: !isTop }).map((item) => ({ ...item, ref: `${frameId} ${item.ref}` }));
    // One that is being filled may have left the view meanwhile.
    own = [...found, ...own.filter((item) => item.isInHand)];
    return [...found, ...itemsOfFrames()];
  }

  function reportToParent() {
    if (role !== "site" || document.hidden || !document.body) return;
    // The parent can tell which of its elements this frame is only by a message that the browser delivers.
    parent.postMessage({ craniuxFrame: frameId }, "*");
    send({ type: "frame", items: items().slice(0, MOST_OF_A_FRAME).map(({ element, ...item }) => item) });
  }

  // A page may have drawn a field anew while its text was being typed.
  function successorOf({ kind, name }) {
    const like = items().filter((each) => each.element && each.kind === kind && each.name === name);
    return like.length === 1 && like[0];
  }

  function carryOut({ ref, values }) {
    const chosen = own.find((each) => each.ref === ref);
    if (!chosen) return;
    const item = chosen.element.isConnected ? chosen : successorOf(chosen);
    if (!item) return values && send({ type: "gone" });
    own.forEach((each) => (each.isInHand = each === item));
    const refusal = item.kind === "text" && values && parts.refusalOf(item, values.text);
    const edit = (changes) => send({ type: "edit", ref: item.ref, field: { ...parts.describeField(item), ...changes } });
    if (refusal) edit({ name: refusal, text: values.text });
    else if (!values && (item.kind === "text" || item.kind === "list")) edit();
    else parts.act(item, values);
  }

  function startSelector() {
    if (role !== "site") return;
    const order = (what) => () => send({ type: what });
    selector ??= new parts.Selector({
      isSite: true,
      send: (message) => send({ type: "session", message }),
      items,
      choose: ({ ref }, values) => send({ type: "act", ref, values }),
      answer: ({ ref }, name) => send({ type: "edit", ref, field: { kind: "answer", name: parts.shortened(name), text: "" } }),
      tools: ({ asleep }) => (asleep ? [{ name: "Resume", key: "<pause>" }] : [
        { name: "Back", does: order("back") }, { name: "Menu", does: order("menu") }, { name: "Pause", key: "<pause>" },
      ]),
    });
    selector.open();
    if (said) selector.dialog(said);
    said = null;
  }

  const handlers = {
    role(message) {
      ({ role, frameId } = message);
      if (!isTop) return;
      if (role !== "site") selector?.close();
      else if (document.readyState === "loading") document.addEventListener("DOMContentLoaded", startSelector);
      else startSelector();
    },
    session: ({ message }) => selector?.isOn && selector.receive(message),
    frame: ({ from, items }) => frames.has(from) && Object.assign(frames.get(from), { items, heardAt: performance.now() }),
    act: carryOut,
    back: () => isTop && history.back(),
    dialog({ dialog }) {
      if (selector) selector.dialog(dialog);
      else if (isTop) said = dialog;
    },
  };

  function connect() {
    // The extension may have been removed.
    if (!chrome.runtime?.id) return;
    port = chrome.runtime.connect({ name: "frame" });
    port.onMessage.addListener((message) => handlers[message.type](message));
    port.onDisconnect.addListener(() => {
      void chrome.runtime.lastError;
      [port, role] = [null, "idle"];
      selector?.close();
      setTimeout(() => port ?? connect(), 500);
    });
  }

  addEventListener("message", ({ data, source }) => {
    if (!Number.isInteger(data?.craniuxFrame) || role !== "site") return;
    const element = [...document.querySelectorAll("iframe, frame")].find((each) => each.contentWindow === source);
    for (const [id, known] of frames) if (id !== data.craniuxFrame && known.element === element) frames.delete(id);
    if (element) frames.set(data.craniuxFrame, { ...frames.get(data.craniuxFrame), element });
  });
  addEventListener("craniux-dialog", (event) => {
    if (role === "idle") return;
    event.preventDefault();
    if (!event.detail) return;
    const { kind, text } = JSON.parse(event.detail), dialog = { kind: String(kind), text: String(text).slice(0, 300) };
    if (isTop) handlers.dialog({ dialog });
    else send({ type: "dialog", dialog });
  });
  // A page that comes back from the browser's cache has lost its port.
  addEventListener("pageshow", ({ persisted }) => persisted && connect());
  setInterval(isTop ? () => role === "own" && document.querySelector("craniux-layer") && send({ type: "alive" }) : reportToParent, REPORT_MS);
  connect();
})();

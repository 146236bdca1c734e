// Joins a page that the session trusts to it, by a socket of its own.
// `window.craniux.state` is the session's state, and the event `craniux:state` on `window` says that it has changed.
// The extension's own page sets `window.craniux.options` first.
(() => {
  "use strict";
  const craniux = (window.craniux ??= {}), parts = globalThis.craniuxParts;
  if (craniux.state) return;
  craniux.state = {};
  const script = document.currentScript, dashboard = new URL(".", script.src);
  const { address = async () => dashboard, ...options } = craniux.options ?? {};
  const NO_SESSION = "No session answers. Is it running, and does it allow this site?";
  // Someone who cannot move needs a way out of any page.
  const waysOut = [
    { name: "Back", does: () => history.back(), absent: history.length < 2 },
    { name: "Dashboard", does: () => location.assign(dashboard) },
  ];
  let socket = null, selector = null, early = null;

  async function connect() {
    socket = new WebSocket(new URL("socket", await address()).href.replace(/^http/, "ws"));
    socket.onmessage = ({ data }) => selector.receive(JSON.parse(data));
    socket.onopen = () => selector.open();
    socket.onclose = () => {
      selector.flashes.cancel();
      selector.isOn = true;
      selector.takeState({ ...craniux.state, notice: NO_SESSION, cue: null, clean: null });
      setTimeout(connect, 1000);
    };
  }

  function start() {
    selector = new parts.Selector({
      isSite: false,
      send: (message) => socket?.readyState === WebSocket.OPEN && socket.send(JSON.stringify(message)),
      items: parts.findItems,
      choose: parts.act,
      tools: () => ("noDashboard" in script.dataset ? [] : waysOut),
      told(state) {
        craniux.state = state;
        dispatchEvent(new CustomEvent("craniux:state", { detail: state }));
      },
      ...options,
    });
    if (early) selector.dialog(early);
    addEventListener("pagehide", () => socket?.close());
    connect();
  }

  addEventListener("craniux-dialog", (event) => {
    event.preventDefault();
    if (!event.detail) return;
    if (selector) selector.dialog(JSON.parse(event.detail));
    else early = JSON.parse(event.detail);
  });
  if (document.readyState === "loading") document.addEventListener("DOMContentLoaded", start);
  else start();
})();

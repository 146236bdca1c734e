// The extension's own page: the menu, the keyboard for a field, and a list's options. No site can see into it.
const [heading, about, tiles, keys] = ["heading", "about", "tiles", "keys"].map((id) => document.getElementById(id));
const TILES_AT_ONCE = 12;
let port = null, view = { kind: "menu", bookmarks: [] }, isInFront = false, firstTile = 0;

const tell = (type, more) => () => port.postMessage({ type, ...more });
const isTyping = () => ["text", "answer", "address"].includes(view.kind);
const made = (tag, properties) => Object.assign(document.createElement(tag), properties);

function button(name, onclick) {
  const element = made("button", { textContent: name, onclick });
  element.dataset.bci = "";
  return element;
}

function someOf(buttons) {
  if (firstTile >= buttons.length) firstTile = 0;
  const more = button("More", () => {
    firstTile += TILES_AT_ONCE;
    draw();
  });
  return [...buttons.slice(firstTile, firstTile + TILES_AT_ONCE), ...(buttons.length > TILES_AT_ONCE ? [more] : [])];
}

function drawMenu() {
  const ofPage = [button("The page", tell("page")), button("Reload", tell("reload"))];
  ofPage.push(button(view.isSaved ? "Remove bookmark" : "Add bookmark", tell("bookmark")));
  heading.replaceChildren(made("h1", { textContent: "The web" }), button("Dashboard", tell("dashboard")));
  tiles.replaceChildren(
    ...(view.canGoBack ? [button("Back", tell("back"))] : []),
    ...(view.hasPage ? ofPage : []),
    button("Address or search", tell("address")),
    ...someOf((view.bookmarks ?? []).map(({ title, url }) => button(title || url, tell("go", { text: url })))),
  );
}

function drawList() {
  heading.replaceChildren(made("h1", { textContent: view.name }), button("Cancel", tell("page")));
  const options = view.options.map(([option, name, isOn]) => button(isOn ? `✓ ${name}` : name, tell("done", { values: { option } })));
  tiles.replaceChildren(...someOf(options));
}

function drawKeyboard() {
  const typed = () => (craniux.state.field?.id === view.id ? craniux.state.field.text : view.text);
  const done = (submit) => () => tell("done", { values: view.kind === "answer" ? { answer: typed() } : { text: typed(), submit } })();
  const buttons = view.kind === "address"
    ? [button("Go", () => tell("go", { text: typed() })()), button("Cancel", tell("menu"))]
    : [button("Done", done(false)), ...(view.kind === "text" && !view.sentences ? [button("Send", done(true))] : []), button("Cancel", tell("page"))];
  heading.replaceChildren(made("output", { id: "text", dir: "auto" }), ...buttons);
  showState(craniux.state ?? {});
}

function draw() {
  [tiles.hidden, keys.hidden] = [isTyping(), !isTyping()];
  about.textContent = isTyping() ? view.name : view.notice ?? "";
  (isTyping() ? drawKeyboard : view.kind === "list" ? drawList : drawMenu)();
}

function showState(state) {
  if (!isTyping()) return;
  const isThisField = state.field?.id === view.id, shown = isThisField ? state.field.shown : view.text;
  showText(document.getElementById("text"), view.secret ? shown.replace(/.(?=.)/gsu, "•") : shown);
  // Until the session has heard of the field, its keys are those of the user's own text.
  showKeys(keys, isThisField ? state : {});
}

function connect() {
  port = chrome.runtime.connect({ name: "panel" });
  port.onMessage.addListener((message) => {
    if (message.type === "front") return (isInFront = message.isInFront);
    [view, firstTile] = [message.view, 0];
    draw();
  });
  port.onDisconnect.addListener(() => setTimeout(connect, 500));
}

window.craniux = {
  options: {
    address: async () => (await (await fetch("session.json", { cache: "no-store" })).json()).address,
    isHidden: () => !isInFront,
    field: () => (isTyping() ? { id: view.id, text: view.text, sentences: Boolean(view.sentences), secret: Boolean(view.secret) } : null),
  },
};
addEventListener("craniux:state", ({ detail }) => showState(detail));
setInterval(() => isInFront && tell("alive")(), 1000);
connect();

// The extension's middle. It alone holds a site's line to the session, and it brings the panel to the front whenever
// the tab in front has nothing to choose: an error, a file, a page that hangs, or one that keeps loading itself.
const PANEL = chrome.runtime.getURL("panel.html");
const TICK_MS = 400, SILENT_MS = 5000, LOADING_MS = 20000, BACK_MS = 2500, MINIMISED_MS = 30000, MOST_LOADS = 4, MOST_STEPS = 100;

// `settings` are the session's, which writes them beside this file.
let settings = null, socket = null, state = null;
const frames = new Set();
let panel = null, view = { kind: "menu" };
// The tab in front; the one with the site; and when the front last showed a sign of life.
let front = null, siteTab = null, heardAt = 0, loads = 0, shownAt = Date.now();
// The pages on which something was chosen that led elsewhere. A browser's own history skips those, and keeps redirections.
let trail = [], chosenOn = null;

const isConnected = () => socket?.readyState === WebSocket.OPEN;
const toSession = (message) => isConnected() && socket.send(JSON.stringify(message));
const isTop = (port) => port.sender.frameId === 0;
const isOwn = (url = "") => Boolean(settings) && (url.startsWith(settings.address) || settings.origins.some((each) => url.startsWith(`${each}/`)));
const quietly = (promise) => promise.catch(() => null);

function post(port, message) {
  try {
    port?.postMessage(message);
  } catch {
    frames.delete(port);
  }
}

function toSite(message, wanted = () => true) {
  for (const port of frames) if (port.role === "site" && wanted(port)) post(port, message);
}

function assignRoles() {
  for (const port of frames) {
    const { tab, frameId } = port.sender;
    const role = !isConnected() || tab.id !== front?.id ? "idle" : isOwn(front.url) || isOwn(port.sender.url) ? "own" : "site";
    if (role === port.role) continue;
    if (port.role === "site" && isTop(port)) leaveSite();
    port.role = role;
    post(port, { type: "role", role, frameId });
    if (role === "site" && isTop(port) && state) post(port, { type: "session", message: state });
  }
  const isInFront = front?.url === PANEL;
  if (panel && panel.isInFront !== isInFront) post(panel, { type: "front", isInFront: (panel.isInFront = isInFront) });
}

const leaveSite = () => toSession({ type: "page", id: "closed", state: "closed", title: "", elements: [] });

async function connect() {
  settings = (await quietly(fetch("session.json", { cache: "no-store" }).then((response) => response.json()))) ?? settings;
  if (!settings) return setTimeout(connect, 1000);
  socket = new WebSocket(`${settings.address.replace(/^http/, "ws")}socket?site`);
  socket.onopen = () => (heardAt = Date.now());
  socket.onmessage = ({ data }) => {
    const message = JSON.parse(data);
    if (message.type === "state" && message.state.ended !== state?.state.ended) loads = 0;
    if (message.type === "state") state = message;
    toSite({ type: "session", message }, isTop);
  };
  socket.onclose = () => setTimeout(connect, 1000);
}

// The panel

async function showPanel(wanted) {
  const { saved = [] } = await chrome.storage.local.get("saved"), tab = siteTab && (await quietly(chrome.tabs.get(siteTab)));
  view = { ...wanted, bookmarks: [...settings.bookmarks, ...saved], isSaved: saved.some(({ url }) => url === tab?.url), hasPage: Boolean(tab), canGoBack: trail.length > 0 };
  [heardAt, loads] = [Date.now(), 0];
  post(panel, { type: "view", view });
  const [open] = await chrome.tabs.query({ url: PANEL });
  await bringUp(open?.id ?? (await chrome.tabs.create({ url: PANEL })).id);
}

async function bringUp(tabId) {
  heardAt = Date.now();
  const tab = await quietly(chrome.tabs.update(tabId, { active: true }));
  if (tab) await quietly(chrome.windows.update(tab.windowId, { focused: true }));
  await look();
  return tab;
}

// In a new tab, since the old one may hang.
async function visit(url) {
  const old = siteTab;
  [chosenOn, loads] = [null, 0];
  siteTab = (await chrome.tabs.create({ url })).id;
  if (old) quietly(chrome.tabs.remove(old));
  await bringUp(siteTab);
}

async function goTo(url) {
  const tab = siteTab && (await quietly(chrome.tabs.get(siteTab)));
  if (tab && /^https?:/.test(tab.url) && !isOwn(tab.url)) trail = [...trail.slice(-MOST_STEPS), tab.url];
  await visit(url);
}

function addressOf(typed) {
  const text = typed.trim(), isLocal = /^(localhost|[\d.]+)(:\d+)?(\/|$)/.test(text);
  const url = /^https?:\/\//i.test(text) ? text : `${isLocal ? "http" : "https"}://${text}`;
  const isAddress = !/\s/.test(text) && (isLocal || text.includes(".")) && URL.canParse(url);
  return isAddress ? url : settings.search + encodeURIComponent(text);
}

async function goBack() {
  const wanted = trail.pop(), tabId = siteTab;
  chosenOn = null;
  if (!wanted) return showPanel({ kind: "menu", notice: "There is no earlier page." });
  // That way the page is as it was left.
  toSite({ type: "back" }, isTop);
  setTimeout(async () => {
    const tab = await quietly(chrome.tabs.get(tabId));
    if (front?.id === tabId && !chosenOn && (tab.pendingUrl ?? tab.url) !== wanted) visit(wanted);
  }, BACK_MS);
}

const fromPanel = {
  page: () => bringUp(siteTab),
  back: () => trail.length && visit(trail.pop()),
  reload: async () => visit((await chrome.tabs.get(siteTab)).url),
  menu: () => showPanel({ kind: "menu" }),
  address: () => showPanel({ kind: "address", name: "An address, or words to search for", text: "", id: crypto.randomUUID() }),
  go: ({ text }) => (text.trim() ? goTo(addressOf(text)) : fromPanel.menu()),
  async bookmark() {
    const { saved = [] } = await chrome.storage.local.get("saved"), { url, title } = await chrome.tabs.get(siteTab);
    const others = saved.filter((each) => each.url !== url), isNew = others.length === saved.length;
    if (/^https?:/.test(url) && !isOwn(url)) await chrome.storage.local.set({ saved: isNew ? [...saved, { url, title }] : others });
    await showPanel({ kind: "menu", notice: isNew ? "It is among the bookmarks." : "The bookmark is removed." });
  },
  async done({ values }) {
    const { ref } = view;
    chosenOn = (await bringUp(siteTab))?.url;
    toSite({ type: "act", ref, values });
  },
  async dashboard() {
    const tab = (await chrome.tabs.query({})).find(({ url }) => url.startsWith(settings.address));
    if (tab?.id === siteTab) siteTab = null;
    const { id } = await chrome.tabs.create({ url: settings.address });
    if (tab) quietly(chrome.tabs.remove(tab.id));
    await bringUp(id);
  },
};

const fromSite = {
  session({ message }, port) {
    if (!isTop(port)) return;
    heardAt = Date.now();
    toSession(message);
  },
  frame: ({ items }, port) => toSite({ type: "frame", from: port.sender.frameId, items }, (other) => other !== port),
  dialog: (message) => toSite(message, isTop),
  act(message) {
    chosenOn = front.url;
    toSite(message);
  },
  edit: ({ ref, field }) => showPanel({ ...field, ref, id: crypto.randomUUID() }),
  gone: () => showPanel({ kind: "menu", notice: "That field has gone. In any field, redo under menu brings back what you typed." }),
  back: goBack,
  menu: fromPanel.menu,
};

chrome.runtime.onConnect.addListener((port) => {
  if (port.name === "panel" && port.sender.url === PANEL) {
    panel = port;
    post(port, { type: "view", view });
    port.onMessage.addListener((message) => {
      heardAt = Date.now();
      Promise.resolve(fromPanel[message.type]?.(message)).catch(() => showPanel({ kind: "menu", notice: "That did not work." }));
    });
    port.onDisconnect.addListener(() => panel === port && (panel = null));
  } else if (port.sender.tab && port.sender.documentLifecycle !== "prerender") {
    frames.add(port);
    loads += isTop(port) && port.sender.tab.id === front?.id;
    port.onMessage.addListener((message) => {
      if (port.role === "site") fromSite[message.type]?.(message, port);
      else if (port.role === "own" && isTop(port)) [heardAt, loads] = [Date.now(), 0];
    });
    port.onDisconnect.addListener(() => {
      void chrome.runtime.lastError;
      frames.delete(port);
      const isReplaced = [...frames].some((other) => other.role === "site" && isTop(other));
      if (port.role === "site" && isTop(port) && !isReplaced) leaveSite();
    });
  } else {
    port.disconnect();
  }
  look();
});

async function look() {
  const [tab] = await chrome.tabs.query({ active: true, lastFocusedWindow: true });
  if (tab?.id !== front?.id || tab?.url !== front?.url) heardAt = Date.now();
  front = tab;
  if (tab && settings && tab.url !== PANEL && !isOwn(tab.url) && /^https?:/.test(tab.url)) siteTab = tab.id;
  if (tab?.id === siteTab && chosenOn && tab.url !== chosenOn) [trail, chosenOn] = [[...trail.slice(-MOST_STEPS), chosenOn], null];
  assignRoles();
}

async function watch() {
  await look();
  // Whoever has opened the browser's own settings can move a mouse.
  if (!isConnected() || !front || /^(chrome|edge):\/\/(?!new-?tab)/.test(front.url)) return;
  if ((await chrome.windows.get(front.windowId)).state !== "minimized") shownAt = Date.now();
  else if (Date.now() < shownAt + MINIMISED_MS) return (heardAt = Date.now());
  else return chrome.windows.update(front.windowId, { state: "normal", focused: true });
  if (front.url === `${settings.address}web.html`) {
    const { id } = front;
    await showPanel({ kind: "menu" });
    quietly(chrome.tabs.remove(id));
  } else if (loads > MOST_LOADS) {
    await showPanel({ kind: "menu", notice: "That page keeps loading itself, so nothing on it can be chosen." });
  } else if (Date.now() > heardAt + (front.status === "loading" ? LOADING_MS : SILENT_MS)) {
    if (front.url === PANEL) await chrome.tabs.reload(front.id);
    await showPanel({ kind: "menu", notice: "That page did not open, or has nothing that can be chosen." });
  }
}

// Its calls to the browser also keep the worker from being put to sleep.
async function keepWatching() {
  await quietly(watch());
  setTimeout(keepWatching, TICK_MS);
}

chrome.runtime.onStartup.addListener(() => {});
connect();
keepWatching();

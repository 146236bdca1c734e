// The phone's side of the protocol: connect, pair, ask, and show prompts.
import { chooseComputer, openBluetooth, openSocket } from "./links.js";
import { setScanning } from "./scanning.js";
import { byId, chosenRuns, element, views } from "./views.js";

const VERSION = 1, PING_MS = 2000, SILENCE_MS = 8000, RETRY_MS = 1000;

let link = null, computer = null, attempt = 0, heardAt = 0;
let paired = false, state = {}, page = "home", requests = 0;
// A stop that the computer has not confirmed is sent again on the next connection.
let unconfirmedStop = null, promptTimer = null;
let codeFromQr = new URLSearchParams(location.hash.slice(1)).get("code");
history.replaceState(null, "", location.pathname);

const send = (message) => link?.send(JSON.stringify(message));
const say = (id, text) => { if (byId(id).textContent !== text) byId(id).textContent = text; };

export function request(message) {
  say("error", "");
  send({ ...message, id: ++requests });
  return requests;
}

function layOut() {
  const shown = !link ? "connect" : !paired ? "pair" : state.activity ? "activity" : page;
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== shown;
  document.querySelector("nav").hidden = shown !== page;
  for (const tab of document.querySelectorAll("nav button")) tab.setAttribute("aria-current", tab.dataset.page === page && "page");
  let { word, text } = state.condition ?? { word: "Connecting", text: "" };
  if (!link) [word, text] = ["Not connected", unconfirmedStop ? "Stop has NOT reached the computer." : "Trying again."];
  else if (!paired && !localStorage.token) [word, text] = ["Not paired", "Type the code from the lab."];
  else if (unconfirmedStop && !state.stopped) [word, text] = ["Stopping", "The computer has not answered yet."];
  else if (state.activity && word !== "Stopped") [word, text] = [state.activity.text, state.activity.prompting ? "Follow the prompts." : "Please wait."];
  say("word", word);
  say("advice", text);
  byId("word").dataset.word = word;
  byId("notice").hidden = shown !== "train";
  byId("stop").disabled = !localStorage.token;
}

function showPrompt({ number, text, seconds }) {
  const came = performance.now();
  byId("prompt").textContent = byId("prompt").dataset.text = text;
  clearTimeout(promptTimer);
  if (!text) return;
  promptTimer = setTimeout(() => showPrompt({ text: "" }), 1000 * (seconds + 1));
  state.activity ??= { text: "Prompts", prompting: true };
  layOut();
  // A page that is hidden draws no frame, so it confirms no prompt.
  requestAnimationFrame(() => send({ type: "shown", number, held_ms: performance.now() - came }));
  navigator.wakeLock?.request("screen").then((lock) => setTimeout(() => lock.release(), 1000 * (seconds + 2)), () => {});
}

function forgetState() {
  [paired, state] = [false, {}];
  for (const id of ["notice", "problems", "days", "devices", "fields", "phones", "runs", "decoder", "prompt"]) byId(id).replaceChildren();
}

const handlers = {
  welcome({ token }) {
    [localStorage.token, paired, byId("code").value] = [token, true, ""];
    say("error", "");
    if (unconfirmedStop) stop();
  },
  refused({ error, unpaired }) {
    if (unpaired) localStorage.removeItem("token");
    forgetState();
    say("error", error);
  },
  state({ state: changes }) {
    Object.assign(state, changes);
    for (const [name, part] of Object.entries(changes)) views[name]?.(part, request);
  },
  done({ id, error }) {
    if (id === unconfirmedStop) unconfirmedStop = null;
    if (error) say("error", error);
  },
  prompt: showPrompt,
};

function heard(text) {
  const message = JSON.parse(text);
  handlers[message.type]?.(message);
  layOut();
}

function pair(code) {
  const name = navigator.userAgent.match(/iPhone|iPad|Android/)?.[0] ?? "phone";
  send({ type: "pair", version: VERSION, code, name });
}

function stop() {
  unconfirmedStop = request({ type: "stop" });
  page = "home";
  layOut();
}

// Once a computer has been chosen, Bluetooth and Wi-Fi take turns until one works.
async function connect(byBluetooth) {
  const mine = ++attempt;
  link?.close();
  link = null;
  forgetState();
  layOut();
  const again = (next) => mine === attempt && connect(next);
  const callbacks = [heard, () => again(byBluetooth), () => { heardAt = performance.now(); }];
  try {
    const opened = await (byBluetooth ? openBluetooth(computer, ...callbacks) : openSocket(...callbacks));
    if (mine !== attempt) return opened.close();
    [link, heardAt] = [opened, performance.now()];
    if (codeFromQr && !localStorage.token) pair(codeFromQr);
    else if (localStorage.token) send({ type: "hello", version: VERSION, token: localStorage.token });
    [byId("code").value, codeFromQr] = [codeFromQr ?? byId("code").value, null];
    layOut();
  } catch {
    setTimeout(() => again(Boolean(computer) && !byBluetooth), RETRY_MS);
  }
}

setInterval(() => {
  if (paired && performance.now() - heardAt > SILENCE_MS) connect(Boolean(computer));
  else if (paired) send({ type: "ping" });
}, PING_MS);

function scan(on) {
  localStorage.scanning = on ? "on" : "";
  byId("scanning").setAttribute("aria-checked", on);
  setScanning(on);
}

byId("stop").onclick = stop;
byId("pair-now").onclick = () => pair(byId("code").value);
byId("scanning").onclick = () => scan(!localStorage.scanning);
byId("bluetooth").hidden = !navigator.bluetooth;
byId("no-bluetooth").hidden = Boolean(navigator.bluetooth);
byId("bluetooth").onclick = () => chooseComputer().then(
  (device) => { computer = device; connect(true); },
  (error) => say("error", error.message),
);
byId("keypad").append(
  ...[..."1234567890"].map((digit) => element("button", { onclick: () => { byId("code").value += digit; } }, digit)),
  element("button", { onclick: () => { byId("code").value = byId("code").value.slice(0, -1); } }, "Delete"),
);
for (const tab of document.querySelectorAll("nav button")) {
  tab.onclick = () => { page = tab.dataset.page; say("error", ""); layOut(); document.querySelector("main").scrollTop = 0; };
}
for (const button of document.querySelectorAll("[data-request]")) {
  button.onclick = () => request({ type: button.dataset.request, purpose: button.dataset.purpose, runs: [...chosenRuns] });
}

scan(Boolean(localStorage.scanning));
navigator.serviceWorker?.register("worker.js").catch(() => {});
navigator.bluetooth?.getDevices?.().then(([known]) => { computer ??= known ?? null; }, () => {});
connect(false);

// The phone's side of the protocol: connect, pair, ask, and show prompts.
import { keepAwake } from "./awake.js";
import { chooseComputer, openBluetooth, openSocket } from "./links.js";
import { setScanning } from "./scanning.js";
import { byId, chosenRuns, element, views } from "./views.js";

const VERSION = 1, PING_MS = 2000, DOUBT_MS = 3500, SILENCE_MS = 8000, RETRY_MS = 500;
const SCAN_SECONDS = [0.6, 0.8, 1, 1.2, 1.5, 2, 3, 4];

let link = null, computer = null, heardAt = 0;
const trying = new Set();
let paired = false, state = {}, page = "home", requests = 0;
// A stop that the computer has not confirmed is sent again on the next connection, also after a reload.
let unconfirmedStop = localStorage.stopping ? -1 : null, promptTimer = null;
const given = new URLSearchParams(location.hash.slice(1));
let codeFromQr = given.get("code");
// From the page on plain HTTP, where this phone was paired.
if (given.has("token") && !localStorage.token) localStorage.token = given.get("token");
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
  const isDoubtful = paired && performance.now() - heardAt > DOUBT_MS;
  let { word, text } = state.condition ?? { word: "Connecting", text: "" };
  if (!link) [word, text] = ["Not connected", unconfirmedStop ? "Stop has NOT reached the computer." : "Trying again."];
  else if (!paired && !localStorage.token) [word, text] = ["Not paired", "Type the code from the lab."];
  else if (unconfirmedStop && !state.stopped) [word, text] = ["Stopping", "The computer has not answered yet."];
  else if (isDoubtful) [word, text] = ["No answer", "Stop may not reach the computer. Trying again."];
  else if (state.activity && word !== "Stopped") [word, text] = [state.activity.text, state.activity.prompting ? "Follow the prompts." : "Please wait."];
  say("word", word);
  say("advice", text);
  byId("word").dataset.word = word;
  byId("notice").hidden = shown !== "train";
  byId("stop").disabled = !localStorage.token;
  byId("open").disabled = !paired;
  // A slip of the switch must not drop what the hand holds, so Stop comes first.
  byId("open").toggleAttribute("data-no-scan", !state.stopped);
  document.querySelector("aside").hidden = shown === "pair";
  document.querySelector("aside div").style.visibility = isDoubtful ? "hidden" : "";
  // Also while the link is lost, since the hand may move again as soon as that is back.
  keepAwake(Boolean(localStorage.token) && !state.stopped, (mayLock) => { byId("may-lock").hidden = !(mayLock && paired); });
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
}

function forgetState() {
  [paired, state] = [false, {}];
  for (const id of ["notice", "problems", "days", "devices", "fields", "phones", "runs", "decoder", "prompt", "hand", "signal"]) byId(id).replaceChildren();
  byId("intent").hidden = true;
}

const handlers = {
  welcome({ token }) {
    [localStorage.token, paired, byId("code").value] = [token, true, ""];
    codeFromQr = null;
    say("error", "");
    if (unconfirmedStop) stop();
    // Only now, so that a stop that was waiting comes before the output may move.
    ping();
  },
  refused({ error, unpaired }) {
    if (unpaired) localStorage.removeItem("token");
    forgetState();
    // The lab has shut this phone out, and given it a new code.
    if (unpaired && codeFromQr) pair(codeFromQr);
    else say("error", error);
  },
  state({ state: changes }) {
    if (changes.condition?.word === "Ready") say("error", "");
    Object.assign(state, changes);
    for (const [name, part] of Object.entries(changes)) views[name]?.(part, request);
  },
  done({ id, error }) {
    if (id === unconfirmedStop) [unconfirmedStop, localStorage.stopping] = [null, ""];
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
  codeFromQr = null;
  send({ type: "pair", version: VERSION, code, name, visible: false });
}

function stop() {
  [unconfirmedStop, localStorage.stopping] = [request({ type: "stop" }), "yes"];
  page = "home";
  layOut();
}

const ping = () => paired && send({ type: "ping", visible: !document.hidden });

function lose(lost) {
  if (!lost || lost !== link) return;
  link.close();
  link = null;
  forgetState();
  layOut();
  connect();
}

// Wi-Fi and Bluetooth are tried side by side, so that neither keeps Stop waiting for the other.
function connect() {
  keepTrying("Wi-Fi", openSocket);
  if (computer) keepTrying("Bluetooth", (...callbacks) => openBluetooth(computer, ...callbacks));
}

async function keepTrying(name, open) {
  if (trying.has(name)) return;
  trying.add(name);
  while (!link) {
    let opened = null;
    try {
      opened = await open((text) => opened === link && heard(text), () => lose(opened), () => { heardAt = performance.now(); });
      if (link) opened.close();
      else greet(opened);
    } catch {
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
  trying.delete(name);
}

function greet(opened) {
  [link, heardAt] = [opened, performance.now()];
  byId("code").value = codeFromQr ?? byId("code").value;
  if (codeFromQr && !localStorage.token) pair(codeFromQr);
  else if (localStorage.token) send({ type: "hello", version: VERSION, token: localStorage.token, visible: false });
  layOut();
}

setInterval(() => (paired && performance.now() - heardAt > SILENCE_MS ? lose(link) : ping()), PING_MS);
setInterval(layOut, RETRY_MS);
document.addEventListener("visibilitychange", ping);

function scan(on, change = 0) {
  const known = SCAN_SECONDS.indexOf(Number(localStorage.scanSeconds));
  const seconds = SCAN_SECONDS[Math.min(SCAN_SECONDS.length - 1, Math.max(0, (known < 0 ? 3 : known) + change))];
  [localStorage.scanning, localStorage.scanSeconds] = [on ? "on" : "", seconds];
  byId("scanning").setAttribute("aria-checked", on);
  byId("scan-step").textContent = `${seconds} s`;
  setScanning(on, 1000 * seconds);
}

byId("stop").onclick = stop;
byId("open").onclick = () => request({ type: "open" });
byId("pair-now").onclick = () => pair(byId("code").value);
byId("scanning").onclick = () => scan(!localStorage.scanning);
byId("quicker").onclick = () => scan(Boolean(localStorage.scanning), -1);
byId("slower").onclick = () => scan(Boolean(localStorage.scanning), 1);
byId("bluetooth").hidden = !navigator.bluetooth;
byId("no-bluetooth").hidden = Boolean(navigator.bluetooth);
byId("bluetooth").onclick = () => chooseComputer().then(
  (device) => { computer = device; connect(); },
  () => say("error", "No computer was chosen. Check that it is on, and that the phone's Bluetooth is."),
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
navigator.serviceWorker?.controller?.postMessage("renew");
navigator.bluetooth?.getDevices?.().then(([known]) => { computer ??= known ?? null; connect(); }, () => {});
layOut();
connect();

// For one switch: a highlight steps through the buttons, and Space or Enter presses the one that it is on.
// Stop comes round every third step, or every second one if steps are slow. What only the lab or a finger can undo
// has `data-no-scan`, and is left out. What moves the hand has `data-moves`, and never comes straight after Stop.
const BOUNCE_MS = 400, SLOW_MS = 1500, LATE_SHARE = 0.2;
let timer = null, isInGap = false, stepMs = 1200, steps = 0, current = null, other = null, place = -1, touchedAt = -Infinity, stopLeftAt = -Infinity;

const stop = () => document.getElementById("stop");
const isScanned = (button) => button?.isConnected && button.matches("button:enabled:not([data-no-scan])") && button.offsetParent;
// The page draws some buttons anew.
const renewed = (button) => (button?.isConnected || !button?.id ? button : document.getElementById(button.id));

function light(button) {
  document.querySelector(".scanned")?.classList.remove("scanned");
  current = button;
  button?.classList.add("scanned");
  button?.focus();
}

function step() {
  const others = [...document.querySelectorAll("button")].filter((each) => each !== stop() && isScanned(each));
  const before = others.indexOf(renewed(other)), next = ((before < 0 ? place : before) + 1) % Math.max(1, others.length);
  const leavesStop = current === stop();
  isInGap = leavesStop && Boolean(others[next]?.matches("[data-moves]"));
  if (isInGap) return light(null);
  steps = (steps + 1) % (stepMs > SLOW_MS ? 2 : 3);
  if (leavesStop) stopLeftAt = performance.now();
  if (!stop().disabled && (steps === 0 || !others.length)) return light(stop());
  light((other = others[(place = next)]));
}

function onSwitch(event) {
  if (timer === null || ![" ", "Enter"].includes(event.key)) return;
  event.preventDefault();
  // A contact bounces when it closes and when it opens. A second stop does no harm.
  const now = performance.now(), isBounce = now < touchedAt + BOUNCE_MS;
  touchedAt = now;
  if (event.type === "keyup" || event.repeat) return;
  // A press just after the highlight has left Stop was meant for it.
  const meant = isInGap || now < stopLeftAt + LATE_SHARE * stepMs ? stop() : renewed(current);
  if (!isScanned(meant) || (isBounce && meant !== stop())) return;
  meant.click();
  // Stay a while, for a second press. So whoever presses Stop again and again presses nothing else.
  if (meant === stop()) steps = 0;
  light(meant);
  setScanning(timer !== null, stepMs);
}

addEventListener("keydown", onSwitch);
addEventListener("keyup", onSwitch);

export function setScanning(on, milliseconds) {
  clearInterval(timer);
  stepMs = milliseconds;
  timer = on ? setInterval(step, stepMs) : null;
  if (!on) light(null);
}

// Keeps the screen on, so that Stop stays in reach and no prompt is missed. A browser lets go whenever the page is hidden.
let lock = null, wanted = false, asking = false, tell = () => {};

async function follow() {
  if (!wanted) {
    lock?.release();
    lock = null;
    tell(false);
  } else if (!asking && !document.hidden && (!lock || lock.released)) {
    asking = true;
    lock = await navigator.wakeLock?.request("screen").catch(() => null);
    asking = false;
    if (wanted) tell(!lock);
    else follow();
  }
}

// `told` learns whether the screen may lock although it should not.
export function keepAwake(on, told) {
  [wanted, tell] = [on, told];
  follow();
}

document.addEventListener("visibilitychange", follow);

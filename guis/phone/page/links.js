// The two links. Each opens to {send(text), close()}, calls `heard` with each message, and `ended` when it is lost.
const SERVICE = "6f1c0001-8b5e-4c3a-9d27-52a7c1e0b7d4";
const TO_COMPUTER = "6f1c0002-8b5e-4c3a-9d27-52a7c1e0b7d4";
const TO_PHONE = "6f1c0003-8b5e-4c3a-9d27-52a7c1e0b7d4";
const FIRST = 0x80, LAST = 0x40, PLACES = 64, MAX_MESSAGE_BYTES = 65536;
// The first read has the phone pair, for which someone must press a button.
const SECONDS_TO_OPEN = 5, SECONDS_TO_PAIR = 30;

function within(seconds, promise) {
  let timer;
  const late = new Promise((_, reject) => { timer = setTimeout(() => reject(new Error("No answer.")), 1000 * seconds); });
  return Promise.race([promise, late]).finally(() => clearTimeout(timer));
}

export function openSocket(heard, ended, alive) {
  return new Promise((resolve, reject) => {
    const socket = new WebSocket(new URL("link", location.href).href.replace(/^http/, "ws"));
    const timer = setTimeout(() => socket.close(), 1000 * SECONDS_TO_OPEN);
    socket.onclose = reject;
    socket.onmessage = (event) => { alive(); heard(event.data); };
    socket.onopen = () => {
      clearTimeout(timer);
      socket.onclose = ended;
      resolve({
        send: (text) => socket.send(text),
        close: () => { socket.onclose = socket.onmessage = null; socket.close(); },
      });
    };
  });
}

// The pieces are those of framing.py.
function split(text, size) {
  const bytes = new TextEncoder().encode(text), room = size - 1;
  const count = Math.max(1, Math.ceil(bytes.length / room));
  return Array.from({ length: count }, (_, place) => Uint8Array.of(
    (place === 0 ? FIRST : 0) | (place === count - 1 ? LAST : 0) | place % PLACES,
    ...bytes.subarray(place * room, (place + 1) * room),
  ));
}

function joiner(heard, broken) {
  let held = [], count = 0;
  return ([head, ...bytes]) => {
    const inTurn = Boolean(head & FIRST) === (count === 0) && head % PLACES === count % PLACES;
    if (!inTurn || held.length > MAX_MESSAGE_BYTES) return broken();
    held.push(...bytes);
    count += 1;
    if (head & LAST) {
      const text = new TextDecoder().decode(Uint8Array.from(held));
      [held, count] = [[], 0];
      heard(text);
    }
  };
}

// The browser allows this only straight after a tap.
export const chooseComputer = () => navigator.bluetooth.requestDevice({ filters: [{ services: [SERVICE] }] });

export async function openBluetooth(device, heard, ended, alive) {
  try {
    const [toComputer, toPhone] = await within(SECONDS_TO_OPEN, (async () => {
      const service = await (await device.gatt.connect()).getPrimaryService(SERVICE);
      return [await service.getCharacteristic(TO_COMPUTER), await service.getCharacteristic(TO_PHONE)];
    })());
    // A page cannot ask for the MTU, so the computer tells it. It does so only once the link is encrypted.
    const size = (await within(SECONDS_TO_PAIR, toPhone.readValue())).getUint16(0, true);
    await within(SECONDS_TO_OPEN, toPhone.startNotifications());
    const listening = new AbortController(), { signal } = listening;
    const lost = () => signal.aborted || ended();
    const join = joiner(heard, lost);
    toPhone.addEventListener("characteristicvaluechanged", ({ target: { value } }) => {
      alive();
      join(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
    }, { signal });
    device.addEventListener("gattserverdisconnected", lost, { signal });
    // Only one write may be under way at a time.
    let writing = Promise.resolve();
    return {
      send(text) {
        writing = writing.then(async () => {
          for (const piece of split(text, size)) {
            if (signal.aborted) return;
            await toComputer.writeValueWithResponse(piece);
            // Pings wait behind a long message, so its progress must stand in for their answers.
            if (!(piece[0] & LAST)) alive();
          }
        }).catch(lost);
      },
      close() { listening.abort(); device.gatt.disconnect(); },
    };
  } catch (error) {
    device.gatt.disconnect();
    throw error;
  }
}

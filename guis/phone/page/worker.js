// Keeps the page on the phone, so that it opens with no network and connects by Bluetooth.
const FILES = ["./", "app.js", "links.js", "views.js", "scanning.js", "style.css", "icon.svg", "app.webmanifest"];
const PATIENCE_MS = 3000;

addEventListener("install", (event) => event.waitUntil(caches.open("craniux").then((cache) => cache.addAll(FILES))));

async function newestOrKept(request) {
  const cache = await caches.open("craniux");
  const kept = await cache.match(request, { ignoreSearch: true });
  try {
    const response = await fetch(request.url, kept ? { signal: AbortSignal.timeout(PATIENCE_MS) } : {});
    if (!response.ok) return kept ?? response;
    await cache.put(request, response.clone());
    return response;
  } catch {
    return kept ?? Response.error();
  }
}

addEventListener("fetch", (event) => event.respondWith(newestOrKept(event.request)));

// Keeps the page on the phone, so that it opens at once with no network. What is new on the server serves the next time.
const FILES = ["./", "app.js", "links.js", "views.js", "scanning.js", "awake.js", "style.css", "icon.svg", "app.webmanifest"];

// All files or none, so that no two versions mix.
const renew = () => caches.open("craniux").then((cache) => cache.addAll(FILES.map((file) => new Request(file, { cache: "no-cache" }))));

addEventListener("install", (event) => event.waitUntil(renew().then(() => skipWaiting())));
// The page says when it has all its files.
addEventListener("message", (event) => event.waitUntil(renew().catch(() => {})));
addEventListener("fetch", (event) => event.respondWith(
  caches.match(event.request, { ignoreSearch: true }).then((kept) => kept ?? fetch(event.request)),
));

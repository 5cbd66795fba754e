// The service worker. With no network, an installed radio opens from its last copy and says that it is offline.

const CACHE = "radio-1";

self.addEventListener("fetch", (/** @type {any} */ event) => {
  /** @type {Request} */
  const request = event.request;
  // Recordings are one user's, and may be deleted.
  if (!request.url.startsWith(location.origin) || request.headers.has("Authorization")) return;
  const answer = async () => {
    const fresh = await fetch(request).catch(() => null);
    const cache = await caches.open(CACHE);
    if (!fresh?.ok) return (await cache.match(request)) ?? fresh ?? Response.error();
    // The address of the page may hold an invitation.
    event.waitUntil(cache.put(request.url.split("#")[0], fresh.clone()));
    return fresh;
  };
  event.respondWith(answer());
});

// The page that has registered this was loaded without it, and says what it is made of.
self.addEventListener("message", (/** @type {any} */ event) => {
  event.waitUntil(caches.open(CACHE).then((cache) => cache.addAll(event.data)));
});

// The REST API, called with the key that signed in.

// Session storage outlives a reload, but not the tab, and no other tab reads it.
const STORED = "strew.authorization";
const READ_MILLISECONDS = 30_000;

/** Says `refused` when the server no longer knows the key. */
export const session = new EventTarget();

export const hasKey = () => sessionStorage.getItem(STORED) !== null;

export const forgetKey = () => sessionStorage.removeItem(STORED);

export async function signIn(id, secret) {
  const bytes = new TextEncoder().encode(`${id}:${secret}`);
  const authorization = `Basic ${btoa(String.fromCharCode(...bytes))}`;
  const me = await call("GET", "/v1/me", undefined, authorization);
  sessionStorage.setItem(STORED, authorization);
  return me;
}

export const api = {
  get: (url) => call("GET", url),
  put: (url, body) => call("PUT", url, body),
  post: (url, body) => call("POST", url, body),
  patch: (url, body) => call("PATCH", url, body),
  delete: (url) => call("DELETE", url),
};

/** Empty values are left out, and a list repeats its name. */
export function withQuery(path, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, values]) =>
    [values]
      .flat()
      .filter(Boolean)
      .map((value) => `${name}=${encodeURIComponent(value)}`),
  );
  return pairs.length ? `${path}?${pairs.join("&")}` : path;
}

/** Object keys go in the query, because a browser tidies `..` out of a path. */
export const bucketUrl = (bucket, route = "", query = {}) =>
  withQuery(`/v1/buckets/${encodeURIComponent(bucket)}${route}`, query);

/** The browser streams a short-lived link to disk, so no byte passes through this page. */
export async function download(bucket, key, version) {
  const { url } = await api.post(bucketUrl(bucket, "/links", { key, version }));
  Object.assign(document.createElement("a"), { href: url, download: "" }).click();
}

/** Unlike fetch, XMLHttpRequest tells how much is sent. It streams the file from disk. */
export function upload(url, file, { headers, signal, onProgress }) {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = new XMLHttpRequest();
    request.open("PUT", url);
    for (const header of Object.entries({ ...commonHeaders(), ...headers })) {
      request.setRequestHeader(...header);
    }
    request.upload.onprogress = (event) => onProgress(event.loaded);
    request.onerror = () =>
      reject(new Error("The connection was lost, or the file is unreadable."));
    request.onabort = () => reject(signal.reason);
    request.onload = () =>
      request.status < 300 ? resolve() : reject(refusal(request.status, request.responseText));
    signal.onabort = () => request.abort();
    request.send(file);
  });
}

/** `x-requested-with` asks the server not to set off the browser's own password prompt. */
const commonHeaders = (authorization = sessionStorage.getItem(STORED)) => ({
  authorization,
  "x-requested-with": "console",
});

async function call(method, url, body, authorization) {
  const headers = commonHeaders(authorization);
  if (body) headers["content-type"] = "application/json";
  // Without a limit, a hung server would leave its last verdict standing as if it were fresh.
  const signal = method === "GET" ? AbortSignal.timeout(READ_MILLISECONDS) : null;
  let answer, text;
  try {
    answer = await fetch(url, { method, headers, signal, body: body && JSON.stringify(body) });
    text = await answer.text();
  } catch {
    throw new Error("The server does not answer.");
  }
  if (!answer.ok) throw refusal(answer.status, text);
  return text ? JSON.parse(text) : null;
}

function refusal(status, text) {
  if (status === 401 && hasKey()) session.dispatchEvent(new Event("refused"));
  let message = `The server answered ${status}.`;
  try {
    message = JSON.parse(text).detail ?? message;
  } catch {
    // A proxy's error page is not JSON.
  }
  return Object.assign(new Error(message), { status });
}

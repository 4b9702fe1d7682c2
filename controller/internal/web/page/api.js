// The client of the controller's REST API. URLs are relative, so that a proxy may serve the page under any path.

// The token is kept in sessionStorage, so it is forgotten with the tab.
const tokenKey = "meshflow-token";
const timeoutMs = 20_000;

/** A response with an error status. */
export class HTTPError extends Error {
  /** @param {number} status @param {string} message */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} token */
export const setToken = (token) => sessionStorage.setItem(tokenKey, token);
export const hasToken = () => sessionStorage.getItem(tokenKey) !== null;

/** @param {string} path @param {RequestInit} init */
async function request(path, init) {
  const headers = new Headers(hasToken() ? { Authorization: `Bearer ${sessionStorage.getItem(tokenKey)}` } : {});
  const response = await fetch(`api/v1/${path}`, { signal: AbortSignal.timeout(timeoutMs), headers, ...init });
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  throw new HTTPError(response.status, answer.error);
}

/** @param {string} path */
export const get = async (path) => (await request(path, {})).json();

/** @param {string} path @param {object} body */
export const put = (path, body) => request(path, { method: "PUT", body: JSON.stringify(body) });

/**
 * Yields server-sent events until the stream ends. It replaces EventSource, which cannot send the token.
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<MeshEvent>}
 */
export async function* events(signal) {
  const { body } = await request("events", { signal });
  if (!body) return;
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (rest + chunk.value).split("\n");
    rest = lines.pop() ?? "";
    for (const line of lines) if (line.startsWith("data:")) yield JSON.parse(line.slice("data:".length));
  }
}

// Requests to the server that served this page.

const CHANGE_SECONDS = 20; // a change does not wait for the next design
const READ_SECONDS = 300; // planning a large plate takes minutes

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status; // 0 if there was no answer
  }
}

export const keepToken = (token) => sessionStorage.setItem("token", token);

export const pathOf = (name) => `experiments/${encodeURIComponent(name.toWellFormed?.() ?? name)}`;

async function request(method, path, body, read, seconds) {
  const token = sessionStorage.getItem("token");
  const headers = { "Content-Type": "application/json", ...(token && { Authorization: `Bearer ${token}` }) };
  const waiting = new AbortController();
  const timer = setTimeout(() => waiting.abort(), 1000 * seconds);
  try {
    const response = await fetch(path, { method, headers, body: body && JSON.stringify(body), signal: waiting.signal });
    if (response.ok) return await read(response);
    const { detail } = await response.json().catch(() => ({ detail: `The server failed (${response.status}).` }));
    throw new Refused(response.status, detail);
  } catch (error) {
    if (error instanceof Refused) throw error;
    throw new Refused(
      0,
      waiting.signal.aborted ? `No answer came in ${seconds} seconds.` : "The server does not answer.",
    );
  } finally {
    clearTimeout(timer);
  }
}

export const get = (path) => request("GET", path, undefined, (response) => response.json(), READ_SECONDS);

export const send = (method, path, body) => request(method, path, body, (response) => response.text(), CHANGE_SECONDS);

export async function download(path, file) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await request("GET", path, undefined, (response) => response.blob(), READ_SECONDS));
  link.download = file;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

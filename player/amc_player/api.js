// The server's HTTP API, for one title.

export class ServerError extends Error {
  /** @param {string} message @param {number} status 0 if there was no answer. */
  constructor(message, status = 0) {
    super(message);
    this.status = status;
  }

  /** Whether trying again later could help. */
  get mayPass() {
    return this.status === 0 || this.status === 410 || this.status >= 500;
  }
}

const PATIENCE_MS = 30_000; // a server may have to compile first

/** @returns {never} */
function throwNoAnswer() {
  throw new ServerError("the server does not answer");
}

export class TitleApi {
  /** It may be renewed at any time. @type {string | null} */
  token;
  #linkToken;

  /** @param {string} src Like `https://host/titles/film`, or a link with its `?token=`. @param {string | null} token */
  constructor(src, token) {
    const url = new URL(src, document.baseURI);
    const [, root, name] = url.pathname.match(/^(.*\/)titles\/([^/]+)$/) ?? [];
    if (!name) throw new Error("src must be like https://HOST/titles/NAME");
    this.root = new URL(root, url);
    this.name = decodeURIComponent(name);
    this.path = `api/titles/${name}`;
    this.token = token;
    this.#linkToken = url.searchParams.get("token");
  }

  get #token() {
    return this.token ?? this.#linkToken;
  }

  /** Rejects with the server's own explanation. @param {string} path @param {RequestInit} options */
  fetch(path, options = {}) {
    const headers = { ...options.headers, ...(this.#token && { Authorization: `Bearer ${this.#token}` }) };
    return this.#request(path, { ...options, headers });
  }

  /** @param {string} path */
  async get(path) {
    return (await this.fetch(path)).json();
  }

  /** @param {string} path @param {object} body */
  async post(path, body = {}) {
    return (await this.fetch(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) })).json();
  }

  /**
   * Posts a form, with the token in it (RFC 6750 section 2.2). From another origin, that saves the round trip of a preflight.
   * @param {string} path
   * @param {Record<string, string | number | boolean | null>} fields Those that are null are left out.
   * @param {number} [patienceMs]
   */
  async submit(path, fields, patienceMs = PATIENCE_MS) {
    const body = new URLSearchParams();
    for (const [name, value] of Object.entries({ ...fields, access_token: this.#token || null })) {
      if (value !== null) body.set(name, `${value}`);
    }
    const response = await this.#request(path, { method: "POST", body, signal: AbortSignal.timeout(patienceMs) });
    return response.json().catch(throwNoAnswer);
  }

  /** @param {string} path @param {RequestInit} options */
  async #request(path, options) {
    const response = await fetch(new URL(path, this.root), { signal: AbortSignal.timeout(PATIENCE_MS), ...options }).catch(throwNoAnswer);
    if (response.ok) return response;
    const { detail } = await response.json().catch(() => ({}));
    throw new ServerError(detail ?? `the server answered ${response.status}`, response.status);
  }
}

/** A session on the server. Its commands are sent one at a time, so that they keep their order. */
export class RemoteSession {
  #api;
  /** @type {Promise<unknown>} */
  #last = Promise.resolve();

  /** @param {TitleApi} api @param {string} id */
  constructor(api, id) {
    this.#api = api;
    this.id = id;
  }

  /** @param {"pause" | "resume" | "seek" | "rendition"} command @param {object} [body] */
  send(command, body) {
    const sent = this.#last.then(() => this.#api.post(`api/sessions/${this.id}/${command}`, body));
    this.#last = sent.catch(() => {});
    return sent;
  }

  /** @returns {Promise<import("./wire/messages.js").SessionStats>} */
  stats() {
    return this.#api.get(`api/sessions/${this.id}`);
  }

  /** Also while the page closes. If it fails, the server soon notices the silence. */
  end() {
    this.#api.fetch(`api/sessions/${this.id}`, { method: "DELETE", keepalive: true }).catch(() => {});
  }
}

// Opening a session, and the WebTransport connection that carries its packets, one in each datagram.

/** @import {TitleApi} from "./api.js" */
/** @import {SessionOptions} from "./engine.js" */
/** @import {Bytes} from "./wire/bytes.js" */
/** @import {Description} from "./wire/messages.js" */
import { RemoteSession } from "./api.js";
import { UnsupportedError } from "./playback.js";
import { fromBase64, toBase64Url } from "./wire/bytes.js";
import { PROTOCOL_VERSION } from "./wire/messages.js";

const HANDSHAKE_MS = 6000;
const QUEUED_DATAGRAMS = 4096; // They wait while the page is busy.

/** Throws unless the page may use WebTransport and the other interfaces. @param {string[]} interfaces */
export function checkBrowser(...interfaces) {
  if (!isSecureContext) throw new UnsupportedError("the page is not served over HTTPS");
  const lacking = ["WebTransport", ...interfaces].find((name) => !(name in globalThis));
  if (lacking) throw new UnsupportedError(`this browser lacks ${lacking}`);
}

/**
 * Opens a session, which is ended when `closing` aborts.
 * @param {SessionOptions & {api: TitleApi, patienceMs?: number}} setting
 * @param {AbortSignal} closing
 */
export async function openSession({ api, viewer, loop, isProxied, isInStep, patienceMs }, closing) {
  const { mode: _, ...wishes } = viewer;
  const fields = { ...wishes, protocolVersion: PROTOCOL_VERSION, loop, monitor: isInStep };
  /** @type {Description} */
  const description = await api.submit(`${api.path}/sessions?transport=webtransport&proxy=${isProxied}`, fields, patienceMs);
  const session = new RemoteSession(api, description.id);
  if (closing.aborted) session.end();
  closing.throwIfAborted();
  closing.addEventListener("abort", () => session.end());
  return { session, description };
}

export class Connection {
  #transport;
  #writer;

  /**
   * Starts the handshake.
   * @param {string} host
   * @param {Description} description
   * @param {AbortSignal} closing The connection is closed when it aborts.
   * @param {Bytes | null} [firstReport] It travels with the handshake, which saves a round trip.
   */
  constructor(host, { webTransport: { port, path, certificateHash } }, closing, firstReport) {
    const query = firstReport ? `?report=${toBase64Url(firstReport)}` : "";
    const serverCertificateHashes = [{ algorithm: "sha-256", value: fromBase64(certificateHash) }];
    const transport = new WebTransport(`https://${host}:${port}${path}${query}`, { serverCertificateHashes });
    this.#transport = transport;
    transport.closed.catch(() => {}); // `read` tells of it.
    closing.addEventListener("abort", () => transport.close());

    /** @type {WebTransportDatagramDuplexStream & {createWritable?: () => WritableStream}} */
    const datagrams = transport.datagrams;
    Object.assign(datagrams, { incomingHighWaterMark: QUEUED_DATAGRAMS, incomingMaxBufferedDatagrams: QUEUED_DATAGRAMS });
    this.#writer = (datagrams.createWritable?.() ?? datagrams.writable).getWriter();

    const timer = setTimeout(() => transport.close(), HANDSHAKE_MS);
    /** It settles when the handshake is over. */
    this.ready = transport.ready
      .finally(() => clearTimeout(timer))
      .catch(() => {
        throw new UnsupportedError(`nothing gets through to UDP port ${port}`);
      });
    this.ready.catch(() => {}); // It may be closed before anyone waits for it.
  }

  /** Hands over each datagram, and returns when the connection has closed or broken. @param {(datagram: Bytes) => void} onDatagram */
  async read(onDatagram) {
    const reader = this.#transport.datagrams.readable.getReader();
    for (;;) {
      const datagram = await reader.read().then(
        ({ value }) => value,
        () => undefined,
      );
      if (!datagram) return;
      onDatagram(datagram);
    }
  }

  /** A datagram that cannot be sent counts as lost. @param {Bytes} datagram */
  send(datagram) {
    this.#writer.write(datagram).catch(() => {});
  }
}

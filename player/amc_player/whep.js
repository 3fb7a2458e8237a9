// Playing by the browser's own WebRTC, where healed.js cannot. Losses are resent, and the picture waits for them.

/** @import {Playback, Setting} from "./playback.js" */
import { RemoteSession, ServerError } from "./api.js";

const GATHERING_MS = 3000;
const FOLLOWING_MS = 500;

/** The STUN and TURN servers in a WHEP endpoint's `Link` header. @param {string} links @returns {RTCIceServer[]} */
function iceServers(links) {
  const found = links.matchAll(/<([^>]*)>; rel="ice-server"(?:; username=("(?:\\.|[^"\\])*"); credential=("(?:\\.|[^"\\])*"))?/g);
  return [...found].map(([, urls, user, password]) =>
    user ? { urls, username: JSON.parse(user), credential: JSON.parse(password) } : { urls },
  );
}

/** @param {RTCPeerConnection} connection @returns {Promise<void>} */
function gathered(connection) {
  return new Promise((resolve) => {
    connection.onicecandidate = ({ candidate }) => candidate || resolve();
    setTimeout(resolve, GATHERING_MS);
  });
}

/** @implements {Playback} */
export class WhepPlayback {
  /** @type {RemoteSession | null} */
  session = null;
  description = null;
  buffered = 0;
  isSoundBlocked = false;
  #setting;
  #connection = new RTCPeerConnection({ bundlePolicy: "max-bundle" });
  #timer = 0;
  #commands = 0;

  /** @param {Setting} setting */
  constructor(setting) {
    this.#setting = setting;
  }

  get #isClosed() {
    return this.#connection.signalingState === "closed";
  }

  async open() {
    const { api, video, loop, position, onError } = this.#setting;
    const [connection, stream] = [this.#connection, new MediaStream()];
    video.srcObject = stream;
    connection.ontrack = ({ track }) => stream.addTrack(track);
    connection.onconnectionstatechange = () => {
      if (connection.connectionState === "connected") this.#start();
      if (connection.connectionState !== "failed") return;
      onError(video.videoWidth ? new ServerError("the stream has stopped") : new Error("no UDP gets through to the server"));
    };
    const body = await this.#offer();
    const response = await api.fetch(`${api.path}/whep${loop ? "?loop=true" : ""}`, {
      method: "POST",
      headers: { "Content-Type": "application/sdp" },
      body,
    });
    this.session = new RemoteSession(api, response.headers.get("Location")?.split("/").pop() ?? "");
    if (this.#isClosed) this.session.end();
    if (position) await this.seek(position);
    await connection.setRemoteDescription({ type: "answer", sdp: await response.text() });
  }

  async pause() {
    this.#setting.video.pause();
    return this.session?.send("pause");
  }

  async resume() {
    this.#setting.video.play().catch(() => {});
    return this.session?.send("resume");
  }

  /** @param {number} position */
  async seek(position) {
    this.#commands++;
    await this.session?.send("seek", { position });
    this.#commands++;
  }

  /** @param {number} volume */
  setVolume(volume) {
    Object.assign(this.#setting.video, { volume, muted: !volume });
    if (volume) this.isSoundBlocked = false;
  }

  /** @returns {[string, string][]} */
  figures() {
    const { videoWidth, videoHeight } = this.#setting.video;
    return [
      ["Transport", "WebRTC"],
      ["Picture", `${videoWidth}×${videoHeight}`],
    ];
  }

  close() {
    clearTimeout(this.#timer);
    this.#connection.close();
    this.session?.end();
  }

  async #offer() {
    const [{ api }, connection] = [this.#setting, this.#connection];
    const servers = iceServers((await api.fetch(`${api.path}/whep`, { method: "OPTIONS" })).headers.get("Link") ?? "");
    connection.setConfiguration({ ...connection.getConfiguration(), iceServers: servers });
    for (const kind of ["video", "audio"]) connection.addTransceiver(kind, { direction: "recvonly" });
    // Chromium mixes down to mono unless its own description asks for stereo (RFC 7587).
    const { sdp } = await connection.createOffer();
    await connection.setLocalDescription({ type: "offer", sdp: sdp?.replace(/useinbandfec=1(?!.*stereo)/, "$&;stereo=1") });
    if (servers.length) await gathered(connection);
    return connection.localDescription?.sdp;
  }

  #start() {
    const { video } = this.#setting;
    video.play().catch(({ name }) => {
      if (name !== "NotAllowedError") return;
      this.isSoundBlocked = video.muted = true;
      video.play().catch(() => {});
    });
    this.#follow();
  }

  /** Only the server knows the place in the title. */
  async #follow() {
    const { video, onPicture, onEnd, onError } = this.#setting;
    const commands = this.#commands;
    clearTimeout(this.#timer);
    const stats = await this.session?.stats().catch((error) => (this.#isClosed ? undefined : onError(error)));
    if (!stats || this.#isClosed) return;
    this.#timer = setTimeout(() => this.#follow(), FOLLOWING_MS);
    if (commands !== this.#commands) return; // it may be from before a seek
    if (stats.state === "finished") onEnd();
    else if (stats.state === "ended") onError(new ServerError("the stream has stopped"));
    else if (stats.state === "playing" && video.videoWidth) onPicture(stats.position);
  }
}

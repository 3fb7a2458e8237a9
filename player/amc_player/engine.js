// What the element asks of an engine: on-demand.js and real-time.js are the two. An engine lasts for as
// long as its title is loaded, through any number of sessions.
//
// The element alone writes the wishes, and calls `update` after each change. The engine only reads them,
// and tells its listener what happens.

/** @import {RemoteSession, TitleApi} from "./api.js" */
/** @import {Viewer} from "./receive/modes.js" */
/** @import {TitleInfo} from "./wire/messages.js" */

/**
 * @typedef {object} Wishes
 * @property {boolean} isPaused
 * @property {number} volume
 * @property {boolean} isMuted
 * @property {number} playbackRate
 * @property {number | null} rendition
 * @property {"none" | "metadata" | "auto"} preload
 *
 * @typedef {{viewer: Viewer, loop: boolean, isProxied: boolean, isInStep: boolean}} SessionOptions
 *
 * @typedef {{currentTime?: number, rendition?: number | null, isPaused?: boolean}} Steps
 *
 * @typedef {object} Listener
 * @property {(title: TitleInfo) => void} onTitle
 * @property {() => void} onSession
 * @property {() => void} onPlaying
 * @property {() => void} onWaiting
 * @property {() => void} onSeeked
 * @property {() => void} onTime The screen shows a picture of another time.
 * @property {() => void} onProgress `buffered` or `trouble` has changed.
 * @property {(steps: Steps) => void} onSteered Something else asks for a change: the server's API, or the browser's own controls.
 * @property {() => void} onSoundBlocked
 * @property {() => void} onEnd
 * @property {(error: Error) => void} onError The engine cannot go on.
 *
 * @typedef {object} EngineSetting
 * @property {TitleApi} api
 * @property {Readonly<Wishes>} wishes
 * @property {(whenLate?: "skip") => SessionOptions} options What the attributes say now.
 * @property {number} position Where to start, in seconds.
 * @property {HTMLCanvasElement} canvas
 * @property {HTMLVideoElement} video
 * @property {Listener} listener
 *
 * @typedef {object} Engine
 * @property {"video" | "canvas"} surface
 * @property {RemoteSession | null} session
 * @property {number} position
 * @property {[start: number, end: number][]} buffered
 * @property {string | null} trouble Why it is trying again, while that holds up the picture.
 * @property {() => void} update
 * @property {(position: number) => void} seek `update` follows it.
 * @property {() => [label: string, value: string][]} figures
 * @property {() => void} close
 */

/** The title cannot be played from a store of groups here, but it may be in real time. */
export class NotOnDemandError extends Error {}

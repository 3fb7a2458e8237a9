// What the element asks of a way to play: healed.js and whep.js are the two. Each lasts for one session.

/** @import {RemoteSession, TitleApi} from "./api.js" */
/** @import {Viewer} from "./receive/modes.js" */
/** @import {Description} from "./wire/messages.js" */

/**
 * @typedef {object} Setting
 * @property {TitleApi} api
 * @property {Viewer} viewer
 * @property {number} position Where to start, in seconds.
 * @property {boolean} loop
 * @property {boolean} isProxied
 * @property {boolean} isInStep
 * @property {HTMLCanvasElement} canvas
 * @property {HTMLVideoElement} video
 * @property {(position: number) => void} onPicture
 * @property {() => void} onEnd
 * @property {(error: Error) => void} onError
 *
 * @typedef {object} Playback
 * @property {RemoteSession | null} session
 * @property {Description | null} description With it, there is a choice of renditions.
 * @property {boolean} isSoundBlocked
 * @property {number} buffered Seconds.
 * @property {() => Promise<void>} open
 * @property {() => Promise<unknown>} pause
 * @property {() => Promise<unknown>} resume
 * @property {(position: number) => Promise<unknown>} seek
 * @property {(volume: number) => void} setVolume
 * @property {() => [label: string, value: string][]} figures
 * @property {() => void} close
 */

/** This way cannot work here, but another may. */
export class UnsupportedError extends Error {}

// What the element tells its controls, beyond its public properties.

/**
 * @typedef {{width: number, height: number, bitrate: number}} Quality
 *
 * @typedef {object} State
 * @property {{name: string, width: number, height: number, duration: number, renditions?: Quality[]} | null} title
 * @property {boolean} isWaiting It wants a picture and has none.
 * @property {"video" | "canvas"} surface The element that shows the picture.
 * @property {boolean} canChooseRendition
 * @property {string | null} notice
 */

export {};

// The samples of an earlier picture, to fill the holes of an intra picture with.

/** @typedef {{offset: number, stride: number, step: number}} Plane */

const GREY = 128;

export class Backdrop {
  #samples = Uint8Array.of(GREY);
  /** @type {Plane[]} */
  #planes = Array(3).fill({ offset: 0, stride: 0, step: 0 });
  #size = { width: 2, height: 2 };

  /** It is grey without a frame, or where the decoder gives no YUV. @param {VideoFrame | null} frame */
  static async of(frame) {
    const backdrop = new Backdrop();
    if (!frame?.visibleRect || (frame.format !== "I420" && frame.format !== "NV12")) return backdrop;
    const { width, height } = frame.visibleRect;
    backdrop.#size = { width, height };
    backdrop.#samples = new Uint8Array(frame.allocationSize());
    const [y, u, v] = await frame.copyTo(backdrop.#samples);
    const step = v ? 1 : 2; // NV12 interleaves its chroma
    backdrop.#planes = [
      { ...y, step: 1 },
      { ...u, step },
      { ...(v ?? { ...u, offset: u.offset + 1 }), step },
    ];
    return backdrop;
  }

  /** In the order of I_PCM, scaled to a picture of this size. @param {number} column @param {number} row @param {{width: number, height: number}} size */
  macroblock(column, row, size) {
    const { width, height } = this.#size;
    const samples = [];
    for (const [index, { offset, stride, step }] of this.#planes.entries()) {
      const [side, shift] = index ? [8, 1] : [16, 0];
      for (let y = row * side; y < (row + 1) * side; y++) {
        const start = offset + stride * Math.min(Math.floor((y * height) / size.height), (height >> shift) - 1);
        for (let x = column * side; x < (column + 1) * side; x++) {
          samples.push(this.#samples[start + step * Math.min(Math.floor((x * width) / size.width), (width >> shift) - 1)]);
        }
      }
    }
    return samples;
  }
}

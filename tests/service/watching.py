"""<amc-player> on a page of another site, and what its visitor sees and hears."""

import contextlib
import html
import http.server
import threading

from support import wait_for

# Notes each frame that is drawn, and meters what goes to the loudspeaker.
OBSERVE = """{
    Object.assign(window, { drawn: [], beeps: [] });
    const { drawImage } = CanvasRenderingContext2D.prototype, { connect } = AudioNode.prototype;
    CanvasRenderingContext2D.prototype.drawImage = function (frame, ...place) {
        drawImage.call(this, frame, ...place);
        if (!(frame instanceof VideoFrame)) return;
        const { timestamp, displayWidth: width } = frame;
        const seen = { at: performance.now(), time: timestamp / 1e6, width };
        const [copy, samples] = [frame.clone(), new Uint8Array(frame.allocationSize())];
        copy.copyTo(samples).then(async () => {
            copy.close();
            seen.isWhite = samples.subarray(0, 4096).every(value => value > 220);
            seen.digest = new Uint8Array(await crypto.subtle.digest("SHA-1", samples)).toHex();
            drawn.push(seen);
        });
    };
    const METER = `registerProcessor("meter", class extends AudioWorkletProcessor {
        last = -1;
        process([[samples]]) {
            if (samples?.some(value => value > 0.2)) {
                if (currentTime - this.last > 0.5) this.port.postMessage(currentTime);
                this.last = currentTime;
            }
            return true;
        }
    })`;
    AudioNode.prototype.connect = function (target) {
        const { context } = this;
        if (target === context.destination) {
            const url = URL.createObjectURL(new Blob([METER], { type: "text/javascript" }));
            context.audioWorklet.addModule(url).then(() => {
                const meter = new AudioWorkletNode(context, "meter", { numberOfOutputs: 0 });
                connect.call(this, meter).port.onmessage = ({ data }) => {
                    const { contextTime, performanceTime } = context.getOutputTimestamp();
                    beeps.push(performanceTime + 1000 * (data - contextTime));
                };
            }, () => {});
        }
        return connect.call(this, target);
    };
}"""

# Notes the player's events, and gives a test what its <video> shows.
OBSERVE_VIDEO = """{
    window.heard = [];
    const { dispatchEvent } = EventTarget.prototype;
    EventTarget.prototype.dispatchEvent = function (event) {
        if (this.localName === "amc-player") heard.push(event.type);
        return dispatchEvent.call(this, event);
    };
    window.count = type => heard.filter(one => one === type).length;
    window.video = () => player.shadowRoot.querySelector("video");
    window.ranges = ({ buffered } = player) =>
        Array.from({ length: buffered.length }, (_, at) => [buffered.start(at), buffered.end(at)]);
    window.shown = async () => {
        if (video().readyState < 2) return null;
        const frame = new VideoFrame(video());
        const { timestamp, displayWidth: width } = frame;
        const samples = new Uint8Array(frame.allocationSize());
        await frame.copyTo(samples);
        frame.close();
        const digest = new Uint8Array(await crypto.subtle.digest("SHA-1", samples)).toHex();
        return { time: timestamp / 1e6, width, digest };
    };
}"""


def until(page, condition):
    return wait_for(lambda: page.evaluate(condition))


@contextlib.contextmanager
def other_site():
    """Its origin. It serves an empty page."""

    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as site:
        threading.Thread(target=site.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{site.server_port}"
        site.shutdown()


def embed(page, site, root, name, **attributes):
    """As an operator would, with the two lines of the docs."""
    more = " ".join(f'{key}="{html.escape(str(value))}"' for key, value in attributes.items())
    page.goto(site)
    page.set_content(
        f'<script type="module" src="{root}/player/amc-player.js"></script>'
        f'<amc-player id="player" src="{root}/titles/{name}" {more}></amc-player>'
    )


def through_proxy(page, start_proxy):
    """The player is told that WebTransport is where a proxy is. That gets the real address."""

    def redirect(route):
        if route.request.method != "POST":
            return route.continue_()
        response = route.fetch()
        if not response.ok:
            return route.fulfill(response=response)
        description = response.json()
        ticket = description["webTransport"]
        ticket["port"] = int(start_proxy(f"127.0.0.1:{ticket['port']}").rpartition(":")[2])
        return route.fulfill(response=response, json=description)

    page.route("**/sessions?*", redirect)

"""A plain web server, for the visitor's page and for HLS: HTTP/1.1, kept alive, over BBR."""

import contextlib
import http.server
import mimetypes
import socket
import socketserver
import threading
from collections.abc import Iterable, Iterator
from http import HTTPStatus
from pathlib import Path

from amc_lab.bench.peers.namespace import Namespace
from amc_lab.bench.watch.needs import CONGESTION_CONTROL


@contextlib.contextmanager
def serving_files(namespace: Namespace, host: str, files: Iterable[Path]) -> Iterator[str]:
    """Serve each file under its name, to pages of any origin. The block is given the base URL."""
    routes = {f"/{file.name}": file for file in files}

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True
        wbufsize = -1  # so that a small answer's head and body share a packet

        def handle(self) -> None:
            with contextlib.suppress(OSError):  # a player abandons a download by hanging up
                super().handle()

        def finish(self) -> None:
            with contextlib.suppress(OSError):
                super().finish()

        def do_GET(self) -> None:
            if (file := routes.get(self.path)) is None:
                self.send_error(HTTPStatus.NOT_FOUND)
                return
            body = file.read_bytes()
            self.send_response_only(HTTPStatus.OK)
            self.send_header("Content-Type", mimetypes.guess_type(file)[0] or "video/mp4")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Access-Control-Allow-Origin", "*")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    with namespace.entered():
        server = socketserver.ThreadingTCPServer((host, 0), Handler)
    with server:
        server.daemon_threads = True
        name = CONGESTION_CONTROL.encode()
        server.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{host}:{server.server_address[1]}"
        finally:
            server.shutdown()

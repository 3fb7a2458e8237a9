"""A reverse proxy that serves a server under a sub-path, and tells it nothing of that."""

import contextlib
import re
import select
import socket
import socketserver
import threading
from urllib.parse import urlsplit

PREFIX = b"/some/where"


@contextlib.contextmanager
def reverse_proxy(url):
    """Gives the URL of the server's root."""

    class OneRequest(socketserver.BaseRequestHandler):
        def handle(self):
            client, data = self.request, b""
            while b"\r\n\r\n" not in data:
                if not (more := client.recv(65536)):
                    return
                data += more
            method, _, rest = data.partition(b" ")
            if not rest.startswith(PREFIX + b"/"):
                client.sendall(b"HTTP/1.0 404 Not Found\r\n\r\n")
                return
            rest = re.sub(rb"(?i)connection: keep-alive", b"Connection: close", rest, count=1)
            with (
                socket.create_connection(("127.0.0.1", urlsplit(url).port)) as server,
                contextlib.suppress(OSError),
            ):
                server.sendall(method + b" " + rest.removeprefix(PREFIX))
                while data:
                    source = select.select([client, server], [], [])[0][0]
                    (server if source is client else client).sendall(data := source.recv(65536))

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), OneRequest) as proxy:
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{proxy.server_address[1]}{PREFIX.decode()}/"
        finally:
            proxy.shutdown()

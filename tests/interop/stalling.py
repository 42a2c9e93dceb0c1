"""An HTTP proxy on loopback that lets one download stall halfway."""

import http.client
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class StallingProxy(ThreadingHTTPServer):
    """It passes on GET and HEAD. The first answer about a data file stops after half of its body."""

    def __init__(self, upstream_port: int) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.upstream_port = upstream_port
        self.has_stalled = False
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def server_close(self) -> None:
        self.closing.set()
        self.shutdown()
        super().server_close()


class Handler(BaseHTTPRequestHandler):
    server: StallingProxy

    def do_GET(self) -> None:
        upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)
        upstream.request(self.command, self.path, headers=dict(self.headers))
        answer = upstream.getresponse()
        body = answer.read()
        self.send_response_only(answer.status)
        for name, value in answer.getheaders():
            self.send_header(name, value)
        self.end_headers()
        if body and "/part-" in self.path and not self.server.has_stalled:
            self.server.has_stalled = True
            self.wfile.write(body[: len(body) // 2])
            self.server.closing.wait()
        else:
            self.wfile.write(body)

    def do_HEAD(self) -> None:
        self.do_GET()

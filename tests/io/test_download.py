"""Downloads, from a server that the test starts on this machine."""

import gzip
import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import scipy.io
from oracles import relative_error

from kweave.errors import InputError
from kweave.io.download import cache_folder

QUICK = ("coils=none", "sampling=full", "solver=adjoint")


@pytest.fixture
def server(monkeypatch):
    """Serves `server.body`, and promises `server.missing` bytes more than it sends."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(server.status)
            self.send_header("Content-Length", str(len(server.body) + server.missing))
            self.end_headers()
            self.wfile.write(server.body)

        def log_message(self, *_):
            pass

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.missing = 0, 200, 0
        server.url = f"http://127.0.0.1:{server.server_port}/file"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def pincat_file(series):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, {"new": series})
    return buffer.getvalue()


def test_pincat_is_downloaded_once(server, run):
    series = np.random.default_rng(0).random((12, 9, 4))
    server.body = pincat_file(series)
    for frame in (1, 3):
        result = run("data=pincat", f"data.url={server.url}", f"data.frame={frame}", *QUICK)
        assert relative_error(np.abs(result.reference), series[..., frame] / series.max()) < 1e-6
    assert server.requests == 1


def test_brainweb_is_downloaded(server, run):
    labels = np.zeros((181, 217, 181), "u1")
    labels[90, 50:100, 40:60] = 3
    server.body = gzip.compress(labels.tobytes(), 1)
    result = run("data=brainweb", f"data.url={server.url}", *QUICK)
    assert np.array_equal(result.reference != 0, labels[90, ::-1] != 0)


@pytest.mark.parametrize(
    "fault", [{"status": 404}, {"missing": 100}, {"body": b"<html>Please log in</html>"}]
)
def test_a_failed_download_says_where_to_get_the_file_and_keeps_nothing(server, run, fault):
    vars(server).update({"body": pincat_file(np.ones((4, 5, 6)))} | fault)
    with pytest.raises(InputError, match=rf"Get it from {server.url}\nand give it as data\.path"):
        run("data=pincat", f"data.url={server.url}", *QUICK)
    assert not list(cache_folder().iterdir())

"""The catalogue, fetched from a folder and from a server on loopback."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from dba_cli import catalogue, fetching, generators
from dba_cli.catalogue import Instance, RemoteFile
from dba_cli.read_options import ReadOptions
from tests.checker import close
from tests.models import write_smps


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A catalogue of one instance, whose files are in the returned folder and not yet in the data folder."""
    folder = tmp_path / "mirror" / "smps" / "tiny"
    folder.mkdir(parents=True)
    write_smps(folder)
    files = [
        RemoteFile(f"smps/tiny/{p.name}", "a/b", "c", p.name, hashlib.sha256(p.read_bytes()).hexdigest())
        for p in sorted(folder.iterdir())
    ]
    monkeypatch.setattr(catalogue, "instances", lambda: {"tiny_2": Instance("tiny_2", tuple(files), {})})
    monkeypatch.setattr(fetching, "FIRST_PAUSE", 0)
    monkeypatch.setenv("DBA_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "mirror"


@pytest.fixture
def server(mirror):
    """Answers with the faults in its list first."""
    faults = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            content, fault = (mirror / self.path[1:]).read_bytes(), faults.pop(0) if faults else None
            self.send_response(429 if isinstance(fault, tuple) else fault if isinstance(fault, int) else 200)
            if isinstance(fault, tuple):
                self.send_header(*fault)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(
                content[:5] if fault == "cut" else content[::-1] if fault == "wrong" else content
            )

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{httpd.server_port}", faults
        httpd.shutdown()


def test_fetch_then_solve_from_any_folder(dba, mirror, tmp_path):
    assert "Run: dba fetch tiny_2" in dba("solve", "tiny_2.smps", code=2).stderr
    assert "3 file(s)" in dba("fetch", "tiny_2", "--from", mirror).stdout
    assert close(dba("solve", "tiny_2.smps", "--json")["objective"], 6)
    (tmp_path / "data/smps/tiny/tiny.cor").write_text("damaged")
    assert "1 file(s)" in dba("fetch", "tiny_2", "--from", mirror).stdout
    assert "Did you mean 'tiny_2'" in dba("fetch", "tiny2", "--from", mirror, code=2).stderr


def test_faults_are_retried(dba, server):
    server[1].extend([503, "cut", "wrong"])
    dba("fetch", "tiny_2", "--from", server[0])
    assert close(dba("solve", "tiny_2", "--json")["objective"], 6)


def test_retry_after_is_honoured(dba, server, tmp_path, monkeypatch):
    pauses = []
    monkeypatch.setattr(fetching.time, "sleep", pauses.append)
    server[1].extend([("Retry-After", "7"), None, ("Retry-After", "Fri, 01 Jan 2100 00:00:00 GMT")])
    message = dba("fetch", "tiny_2", "--from", server[0], code=2).stderr
    assert max(pauses) == 7 and "asks to wait" in message and "are kept" in message
    assert "2 file(s)" in dba("fetch", "tiny_2", "--from", server[0]).stdout


@pytest.mark.parametrize(
    ("faults", "words"), [(["wrong"] * 4, "checksum"), (["cut"] * 4, "cannot fetch"), ([404], "404")]
)
def test_a_failed_fetch_leaves_no_file(dba, server, tmp_path, faults, words):
    server[1].extend(faults)
    assert words in dba("fetch", "tiny_2", "--from", server[0], code=2).stderr
    assert not any(path.is_file() for path in tmp_path.glob("data/**/*"))


def test_the_catalogue_matches_the_public_files(dba, data, tmp_path, monkeypatch):
    monkeypatch.setenv("DBA_DATA", str(tmp_path / "data"))
    dba("fetch", "all", "--from", data)
    assert all(entry["present"] for entry in dba("datasets", "--json")["instances"])


def test_every_set_names_known_instances(dba):
    for chosen in catalogue.sets().values():
        assert set(chosen.quick) <= set(chosen.instances)
        assert all(
            name in catalogue.instances()
            or generators._NAME.fullmatch(name)
            or catalogue.reference(name, ReadOptions(integer=False, normalize=False))
            for name in chosen.instances
        )
    file = catalogue.instances()["lands"].files[0]
    assert f"/{file.repository}/{file.commit}/" in fetching.address(file, None)
    assert "4node_1024" in dba("datasets", "lp").stdout

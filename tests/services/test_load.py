"""`--load` drives a server that does not end by itself."""

import shlex
import sys

from twins import only_alarm

from atomicinfer.infer.formats import storage

SERVER = """
    import os, socketserver
    tickets = 0
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"?")
            self.rfile.readline()
            self.wfile.write(b"%d" % issue())
    def issue():
        global tickets
        tickets += 1
        return tickets
    if os.path.exists("socket"):
        os.unlink("socket")
    socketserver.ThreadingUnixStreamServer("socket", Handler).serve_forever()
"""
CLIENT = """
    import socket, sys
    links = [socket.socket(socket.AF_UNIX) for _ in range(2)]
    for link in links:
        link.connect("socket")
        link.recv(1)  # both threads start before either ends, or the server would order them
    for link in links:
        link.sendall(b"\\n")
    print(sorted(link.recv(9) for link in links))
    sys.exit(int(sys.argv[1]))
"""


def load(project, status=0):
    project.write("server.py", SERVER)
    project.write("client.py", CLIENT)
    return "--load", f"{shlex.quote(sys.executable)} client.py {status}"


def test_run_and_confirm(project):
    done = project.command("run", "--no-jitter", *load(project), "server.py")
    assert done.returncode == 0, done.stderr
    analysis = storage.load_analysis(project.path / "server.trace")
    assert analysis.complete
    assert only_alarm(analysis).fields == ("server.tickets",)
    done = project.command("confirm", *load(project), "server.trace", "server.py")
    assert done.returncode == 1, done.stderr
    assert only_alarm(storage.load_analysis(project.path / "server.trace")).has_failed


def test_the_status_is_that_of_the_load(project):
    assert project.command("record", *load(project, 3), "server.py").returncode == 3


def test_a_program_that_never_listens(project):
    project.write("quiet.py", "raise SystemExit(4)")
    done = project.command("record", "--load", "touch loaded", "quiet.py")
    assert done.returncode == 2
    assert "listen on a socket, but it ended first, with status 4" in done.stderr
    assert not (project.path / "loaded").exists()

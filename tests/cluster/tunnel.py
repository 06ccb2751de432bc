"""A loopback port that leads to one address in the test cluster's network."""

import contextlib
import ctypes
import os
import socket
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_CLONE_NEWNET = 0x40000000


@contextlib.contextmanager
def tunnel(network, address):
    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            _enter(network)
            with contextlib.suppress(OSError), socket.create_connection(address, timeout=10) as remote:
                remote.settimeout(None)
                sender = threading.Thread(target=_copy, args=(self.request, remote), daemon=True)
                sender.start()
                _copy(remote, self.request)
                sender.join()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def accepts(network, address):
    def connect():
        _enter(network)
        with contextlib.suppress(OSError), socket.create_connection(address, timeout=1):
            return True
        return False

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(connect).result()


def _enter(network):
    """Move this thread alone into the network namespace. `os.setns` needs Python 3.12."""
    with Path(network).open() as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _copy(source, target):
    with contextlib.suppress(OSError):
        while data := source.recv(2**16):
            target.sendall(data)
    with contextlib.suppress(OSError):
        target.shutdown(socket.SHUT_WR)

"""Free loopback ports for the servers that tests start."""

import random
import socket
import time

# Below the range from which the kernel serves outgoing connections, so that none of those
# takes a port between our choosing it and the server's binding it.
_RANGE = (20000, 32000)
_random = random.SystemRandom()
_handed_out = set()


def free_port():
    while True:
        port = _random.randrange(*_RANGE)
        if port not in _handed_out and _can_bind(port):
            _handed_out.add(port)
            return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until_ready(ready, process, log, timeout=120):
    """Poll `ready()`. If the server ends or takes too long, fail with the end of its log."""
    deadline = time.monotonic() + timeout
    while not ready():
        if process.poll() is not None or time.monotonic() > deadline:
            process.kill()
            process.wait()
            tail = log.read_text(errors="replace")[-3000:]
            raise RuntimeError(f"{process.args[0]} did not come up:\n{tail}")
        time.sleep(0.05)


def _can_bind(port):
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", port))
        except OSError:
            return False
    return True

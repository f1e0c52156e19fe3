"""A real nginx on loopback, with deploy/nginx/strew.conf and only its addresses changed."""

import re
import subprocess
from pathlib import Path

from tests.support.ports import free_port, is_listening, wait_until_ready
from tests.support.server import Server
from tests.support.tools import require

_SITE = Path(__file__).parents[2] / "deploy" / "nginx" / "strew.conf"
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class Nginx:
    """Fronts two `Server`s, and is reached as one is. `tls` is a certificate and its key."""

    access_key, secret_key = Server.access_key, Server.secret_key
    s3, api = Server.s3, Server.api

    def __init__(self, folder, gateways, tls=None):
        self.folder = folder
        self.port, self.api_port = free_port(), free_port()
        self.certificate = tls and tls[0]
        scheme = "https" if tls else "http"
        self.endpoint = f"{scheme}://127.0.0.1:{self.port}"
        self.api_url = f"{scheme}://127.0.0.1:{self.api_port}"
        self.access_log = folder / "access.log"
        folder.mkdir(parents=True)
        temporary = "".join(f"{kind}_temp_path {kind};\n" for kind in _TEMPORARY)
        (folder / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; events {}\n"
            f"http {{\naccess_log off;\n{temporary}{self._site(gateways, tls)}}}\n"
        )

    def __enter__(self):
        log = self.folder / "error.log"
        command = [require("nginx"), "-p", self.folder, "-c", "nginx.conf", "-e", log]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL)
        wait_until_ready(lambda: is_listening(self.api_port), self.process, log)
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def _site(self, gateways, tls):
        ssl = " ssl" if tls else ""
        changes = {
            "listen 9000;": f"listen 127.0.0.1:{self.port}{ssl};",
            "listen 9001;": f"listen 127.0.0.1:{self.api_port}{ssl};",
            "9001 strew_api": f"{self.api_port} strew_api",
            "/var/log/nginx/access.log": str(self.access_log),
        }
        for number, gateway in enumerate(gateways, 1):
            changes[f"gateway{number}:9000"] = f"127.0.0.1:{gateway.port}"
            changes[f"gateway{number}:9001"] = f"127.0.0.1:{gateway.api_port}"
        if tls:
            changes["# ssl_certificate /etc/nginx/tls/cert.pem"] = f"ssl_certificate {tls[0]}"
            changes["# ssl_certificate_key /etc/nginx/tls/key.pem"] = (
                f"ssl_certificate_key {tls[1]}"
            )
        site = _SITE.read_text()
        for shipped, here in changes.items():
            assert shipped in site
            site = site.replace(shipped, here)
        assert not re.search(r"^\s*(listen|server) (?!127\.0\.0\.1:|\{)", site, re.MULTILINE)
        return site

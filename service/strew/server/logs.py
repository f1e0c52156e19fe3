"""Where the server's log goes."""

import logging

from strew.server.settings import Settings


def start_logging(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("strew").setLevel(settings.log_level.upper())

"""`rollwatch serve`: the scoring service and the web console."""

import argparse
import gc

from rollwatch.settings import Settings
from rollwatch.settings.following import SettingsFile


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (127.0.0.1)")
    parser.add_argument(
        "--port", type=int, default=8000, help="the port (8000); 0 picks a free one"
    )


def run(args: argparse.Namespace, settings: Settings) -> int:
    # Before the slow import, so that it holds what the settings were read from.
    file = SettingsFile(args.config, args.home)
    # What is imported stays, and looking through it for garbage takes a sixth of the time.
    gc.disable()
    try:
        from rollwatch.service.server import serve
    finally:
        gc.freeze()
        gc.enable()

    serve(settings, args.host, args.port, file)
    return 0

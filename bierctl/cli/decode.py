"""decode."""

import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO

import click

from bierctl.cli import options
from bierctl.cli.text import counted, ranges
from bierctl.errors import BierctlError
from bierctl.wire.capture import read_frames
from bierctl.wire.dissect import CodePoints, dissect, is_supported
from bierctl.wire.errors import Malformed


@click.command()
@click.argument("file")
@click.option("--port", type=click.IntRange(1, 65535), help="The UDP port of replies. Default: 8011.")
@options.common(show=("config", "json"))
def decode(file: str, port: int | None) -> int:
    """Show the BIER and OAM in a pcap or pcapng capture, field by field.

    FILE may be - for standard input. Give --config if the domain has its own code points.

    \b
    Examples:
      bierctl decode probes.pcap
      tcpdump -Uw - -i eth0 | bierctl decode -
    """
    points = _code_points()
    points = points._replace(port=port or points.port)
    try:
        stream = sys.stdin.buffer if file == "-" else open(file, "rb")  # noqa: SIM115
    except OSError as error:
        raise BierctlError(f"{file}: {error.strerror}; name a pcap or pcapng capture") from None
    with stream:
        capture = Capture(stream, points)
        for piece in capture.as_json() if options.wants_json() else capture.as_text():
            print(piece, flush=file == "-")
    if capture.damage:
        raise BierctlError(f"{file}: {capture.damage}")
    return 0


def _code_points() -> CodePoints:
    if path := options.config_path():
        from bierctl.domain.load import load_domain

        oam = load_domain(Path(path)).oam
        return CodePoints(oam.port, oam.bob_proto, oam.sbfd_message_type)
    return CodePoints()


class Capture:
    """Frames are printed as they are read, so a capture of any size takes little memory."""

    def __init__(self, stream: BinaryIO, points: CodePoints) -> None:
        self._stream, self._points = stream, points
        self.frames = self.shown = 0
        self.damage: str | None = None

    def as_json(self) -> Iterator[str]:
        yield '{"packets": ['
        for packet in self._packets():
            yield ("," if self.shown > 1 else " ") + json.dumps(packet)
        yield f'], "frames": {self.frames}, "error": {json.dumps(self.damage)}}}'

    def as_text(self) -> Iterator[str]:
        for packet in self._packets():
            lines = [f"Frame {packet['frame']}: {packet['length']} bytes{_when(packet['time'])}"]
            for layer in packet["layers"]:
                lines.append(f"  {layer['layer']:<9}{_fields({k: v for k, v in layer.items() if k != 'layer'})}")
            yield "\n".join(lines)
        if self.frames or not self.damage:
            yield f"{counted(self.frames, 'frame')}, of which {self.shown} with BIER or its OAM."

    def _packets(self) -> Iterator[dict[str, Any]]:
        try:
            for frame in read_frames(self._stream):
                self.frames += 1
                if not is_supported(frame.link_type):
                    self.damage = f"link type {frame.link_type} is not supported; capture on Ethernet, or on `any`"
                elif layers := dissect(frame.link_type, frame.data, self._points):
                    self.shown += 1
                    yield {"frame": self.frames, "time": frame.time, "length": frame.length, "layers": layers}
        except Malformed as error:
            self.damage = (
                f"{error}; the {counted(self.frames, 'frame')} before that were read" if self.frames else str(error)
            )


def _when(time: float | None) -> str:
    with suppress(ValueError, OverflowError, OSError):
        if time is not None:
            return f" at {datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S.%f} UTC"
    return ""


def _fields(fields: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, dict):
            return f"({_fields(value)})"
        if isinstance(value, list):
            return ranges(value)
        return f'"{value}"' if " " in str(value) else str(value).lower() if isinstance(value, bool) else str(value)

    return " ".join(f"{key.replace('_', '-')}={shown(value)}" for key, value in fields.items() if value is not None)

"""decode."""

import json
import sys
from collections import Counter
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
from bierctl.wire.dissect import CodePoints, dissect_or_skip, is_supported
from bierctl.wire.errors import Malformed
from bierctl.wire.wrappers import Skipped

_MOST_REASONS_SHOWN = 10


@click.command()
@click.argument("file")
@click.option("--port", type=click.IntRange(1, 65535), help="The UDP port of replies. Default: 8011.")
@click.option("--tunnel-port", type=click.IntRange(1, 65535), help="The UDP port of tunnels, beside 6635.")
@click.option("--joins", is_flag=True, help="Also show the IGMP and MLD outside BIER, as on an edge link.")
@options.common(show=("config", "json"))
def decode(file: str, port: int | None, tunnel_port: int | None = None, joins: bool = False) -> int:
    """Show the BIER and OAM in a pcap or pcapng capture, field by field.

    FILE may be gzipped, or - for standard input. BIER is found inside MPLS-in-UDP, VXLAN, Geneve,
    GRE and ERSPAN. With --config, bits are shown as BFR-ids, and the domain's code points apply.

    \b
    Examples:
      bierctl decode probes.pcap
      bierctl decode --config domain.toml mirror.pcapng.gz
      tcpdump -Uw - -i eth0 | bierctl decode -
    """
    points = _code_points()
    points = points._replace(port=port or points.port, tunnel_port=tunnel_port or points.tunnel_port)
    points = points._replace(plain_joins=joins or points.plain_joins)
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
        from bierctl.domain.labels import Labels
        from bierctl.domain.load import load_domain

        domain = load_domain(Path(path))
        oam, interpret = domain.oam, Labels(domain).interpret
        points = CodePoints(oam.port, oam.bob_proto, oam.sbfd_message_type, domain.tunnels.port, interpret=interpret)
        return points._replace(extension_type=domain.joins.extension_type, plain_joins=True) if domain.joins else points
    return CodePoints()


class Capture:
    """Frames are printed as they are read, so a capture of any size takes little memory."""

    def __init__(self, stream: BinaryIO, points: CodePoints) -> None:
        self._stream, self._points = stream, points
        self.frames = self.shown = 0
        self.skipped: Counter[str] = Counter()
        self.damage: str | None = None

    def as_json(self) -> Iterator[str]:
        yield '{"packets": ['
        for packet in self._packets():
            yield ("," if self.shown > 1 else " ") + json.dumps(packet)
        yield "], " + json.dumps({"frames": self.frames, "skipped": self.skipped, "error": self.damage})[1:]

    def as_text(self) -> Iterator[str]:
        for packet in self._packets():
            lines = [f"Frame {packet['frame']}: {packet['length']} bytes{_when(packet['time'])}"]
            for layer in packet["layers"]:
                lines.append(f"  {layer['layer']:<8} {_fields({k: v for k, v in layer.items() if k != 'layer'})}")
            yield "\n".join(lines)
        if reasons := [f"{count} {reason}" for reason, count in self.skipped.most_common()]:
            more = ", and more" * (len(reasons) > _MOST_REASONS_SHOWN)
            yield f"Skipped: {', '.join(reasons[:_MOST_REASONS_SHOWN])}{more}."
        if self.frames or not self.damage:
            yield f"{counted(self.frames, 'frame')}, of which {self.shown} with BIER or its OAM."

    def _packets(self) -> Iterator[dict[str, Any]]:
        try:
            for frame in read_frames(self._stream):
                self.frames += 1
                if not is_supported(frame.link_type):
                    self.damage = f"link type {frame.link_type} is not supported; capture on Ethernet, or on `any`"
                try:
                    layers = dissect_or_skip(frame.link_type, frame.data, self._points)
                except Skipped as reason:
                    self.skipped[str(reason)] += 1
                else:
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
            return ranges(value) if all(type(each) is int for each in value) else ",".join(map(shown, value))
        if isinstance(value, str) and value.isprintable() and " " not in value:
            return value
        return json.dumps(value)  # which also disarms what a packet may hold for a terminal

    return " ".join(f"{key.replace('_', '-')}={shown(value)}" for key, value in fields.items() if value is not None)

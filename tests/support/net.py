"""Network namespaces of the tests' own, and running bierctl in them."""

import json
import os
import select
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count
from pathlib import Path

from bierctl.cli.client import ask
from bierctl.kernel.compiler import ProgramKind, compile_programs
from bierctl.kernel.links import open_netlink
from bierctl.lab import namespaces
from bierctl.lab.lab import remove_namespace

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"
BIERCTL = [sys.executable, "-m", "bierctl"]
PATIENCE = float(os.environ.get("BIERCTL_TEST_PATIENCE", "1"))  # raised under emulation
_numbers = count()


def unique(name):
    return f"t{os.getpid()}-{next(_numbers)}-{name}"


def eventually(condition, seconds=15):
    """Polls until the condition gives something true, and returns that."""
    give_up = time.monotonic() + seconds * PATIENCE
    while not (result := condition()):
        assert time.monotonic() < give_up, (
            f"never came true: {condition.__code__.co_filename}:{condition.__code__.co_firstlineno}"
        )
        time.sleep(0.02)
    return result


def run(*argv, status=0, env=None, **more):
    environment = {key: value for key, value in os.environ.items() if key != "BIERCTL_CONFIG"} | (env or {})
    done = subprocess.run([str(word) for word in argv], capture_output=True, text=True, env=environment, **more)
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, f"{argv} gave {done.returncode}\n{done.stdout}{done.stderr}"
    return done


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@cache
def passing_program():
    source = "int someone_elses(struct xdp_md *xdp) { return XDP_PASS; }\nint their_filter(void *skb) { return -1; }"
    return compile_programs(source, {"someone_elses": ProgramKind.XDP, "their_filter": ProgramKind.TC})


class Node:
    """A network namespace."""

    def __init__(self, name, env=None):
        self.name, self.env = name, env or {}

    def entered(self):
        return namespaces.entered(self.name)

    def run(self, *argv, env=None, **more):
        return run("ip", "netns", "exec", self.name, *argv, env=self.env | (env or {}), **more)

    def ip(self, *lines):
        return run("ip", "-n", self.name, "-batch", "-", input="\n".join(lines) + "\n").stdout

    def link(self, name):
        return json.loads(run("ip", "-n", self.name, "-d", "-j", "link", "show", name).stdout)[0]

    def bierctl(self, *arguments, **more):
        return self.run(*BIERCTL, *arguments, **more)

    def json(self, *arguments, **more):
        return json.loads(self.bierctl(*arguments, "--json", **more).stdout)

    def ask(self, command, **arguments):
        """As the CLI would, without the time that it takes to start."""
        with self.entered():
            return ask(command, **arguments)

    def counters(self):
        return self.ask("show", what="counters")

    def ports(self):
        return {port["name"]: port for port in self.ask("status")["ports"]}

    def next_hops(self, bfr_id, sub_domain=0):
        entries = [e for e in self.ask("show", what="bift")["bift"] if e["sub_domain"] == sub_domain]
        return [hop["router"] for entry in entries if bfr_id in entry["bfr_ids"] for hop in entry["next_hops"]]

    def agent_pid(self):
        return self.ask("status")["agent"]["pid"]

    def signal_agent(self, number):
        pid = self.agent_pid()
        os.kill(pid, number)
        if number in (signal.SIGTERM, signal.SIGKILL):
            eventually(lambda: not is_running(pid))
        return pid

    def socket(self, *arguments):
        with self.entered():
            sock = socket.socket(*arguments)
        sock.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        return sock

    def tap(self, port):
        sock = self.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        sock.setsockopt(263, 23, 1)  # PACKET_IGNORE_OUTGOING
        sock.bind((port, 3))
        return sock

    def attach_foreign_xdp(self, *ports):
        self.attach_xdp(passing_program()["someone_elses"], *ports)

    def attach_xdp(self, program, *ports):
        with self.entered(), open_netlink() as netlink:
            for port in ports:
                attributes = [("IFLA_XDP_FD", program.fd), ("IFLA_XDP_FLAGS", 4)]
                netlink.link("set", index=socket.if_nametoindex(port), xdp={"attrs": attributes})

    @contextmanager
    def background(self, *argv, **more):
        command = ["ip", "netns", "exec", self.name, *map(str, argv)]
        with subprocess.Popen(command, env=os.environ | self.env, text=True, **more) as process:
            try:
                yield process
            finally:
                process.terminate()

    def http(self, path, port=9811):
        with self.socket() as sock:
            sock.settimeout(10 * PATIENCE)
            sock.connect(("127.0.0.1", port))
            sock.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            head, _, body = sock.makefile("rb").read().decode().partition("\r\n\r\n")
        return int(head.split()[1]), body


def drain(sock):
    """What is waiting on a socket."""
    found = []
    while select.select([sock], [], [], 0)[0]:
        found.append(sock.recv(65536))
    return found


def changes(before, after):
    """The counters that rose, as "drops.no_route": 1."""

    def flat(counters):
        pairs = [(k, v) for k, v in counters.items() if not isinstance(v, dict)]
        return dict(pairs + [(f"{k}.{i}", n) for k, v in counters.items() if isinstance(v, dict) for i, n in v.items()])

    old = flat(before)
    return {key: value - old.get(key, 0) for key, value in flat(after).items() if value != old.get(key, 0)}


class Network(ExitStack):
    """Namespaces made by hand, and removed again with whatever agent runs in them."""

    def __init__(self):
        super().__init__()
        self.directory = Path(tempfile.mkdtemp(prefix="bierctl-test-"))
        self.directory.chmod(0o755)
        self.callback(shutil.rmtree, self.directory)
        self.config = self.directory / "domain.toml"

    def node(self, name):
        node = Node(unique(name), {"BIERCTL_CONFIG": str(self.config)})
        namespaces.create(node.name)
        self.callback(remove_namespace, node.name)
        for setting in ("ipv4/conf/{}/rp_filter", "ipv6/conf/{}/accept_dad"):
            with node.entered():
                for scope in ("all", "default"):
                    Path("/proc/sys/net", setting.format(scope)).write_text("0")
        return node


@contextmanager
def lab(domain=None, *options):
    """A lab under a name of its own. Yields a Lab."""
    with tempfile.TemporaryDirectory() as directory:
        handle = Lab()
        file = []
        if domain:
            file = [domain if isinstance(domain, Path) else Path(directory, "lab.toml")]
            if not isinstance(domain, Path):
                file[0].write_text(domain)
        try:
            handle.describe(json.loads(handle.command("up", *file, *options, "--json").stdout))
            yield handle
        finally:
            handle.command("down")


class Lab(dict):
    """Its routers and hosts by name."""

    def __init__(self):
        super().__init__()
        self.name = unique("lab")

    def command(self, *arguments, **more):
        return run(*BIERCTL, "lab", *arguments, env={"BIERCTL_LAB": self.name}, **more)

    def describe(self, document):
        self.config = Path(document["config"])
        self.routers = [router["name"] for router in document["routers"]]
        self.core_ports = {router["name"]: router["ports"] for router in document["routers"]}
        for router in document["routers"]:
            self[router["name"]] = Node(router["namespace"], {"BIERCTL_CONFIG": router["config"]})
            for host in router["hosts"]:
                self[host] = Node(f"{router['namespace']}.{host.partition('/')[2]}")
        self.update({each["name"]: Node(each["namespace"]) for each in document["ip_routers"]})

    @contextmanager
    def fault(self, *words):
        """Yields a list that afterwards holds what each lossy link has seen and lost."""
        tallies = []
        try:
            self.command("fault", *words)
            yield tallies
        finally:
            tallies += json.loads(self.command("heal", "--json").stdout)["links"]

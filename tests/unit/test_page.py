"""The HTTP server on loopback, and the page in a real browser, with reports from simulated domains."""

import asyncio
import json
import socket
import subprocess
import sys
import threading
from collections import Counter
from contextlib import ExitStack
from itertools import combinations

import pytest

from bierctl.agent.http import HttpServer, listen
from bierctl.errors import BierctlError
from bierctl.web.page import Page
from tests.support.browser import Browser
from tests.support.marking_sim import MarkedSim

MARKUP = '<img src=x onerror="document.title=1">&amp;</text>'
BOX = "(({left, top, right, bottom}) => [left, top, right, bottom])(e.getBoundingClientRect())"


def star():
    """A cloud: two relays, each with tunnels to 100 machines."""
    machines = {f"vm{n}": n + 2 for n in range(200)}
    links = ["src-relay1", "src-relay2", *(f"relay{1 + n // 100}-vm{n}" for n in range(200))]
    sim = MarkedSim(" ".join(links), {"src": 1} | machines, tunnelled=True)
    sim.lossy["relay2", "vm137"] = 0.2
    return sim.measure(0.3)


def deep():
    """A tree that forks in three, with 200 BFERs at its ends."""
    sim = MarkedSim(
        " ".join(f"r{(n - 1) // 3}-r{n}" for n in range(1, 300)), {"r0": 1} | {f"r{n}": n - 98 for n in range(100, 300)}
    )
    sim.lossy["r20", "r62"] = 0.2
    return sim.measure(0.3)


def marked_up():
    sim = MarkedSim("a-EVIL EVIL-c", {"a": 1, "EVIL": 2, "c": 3})
    sim.lossy["a", "EVIL"] = 0.2
    return json.loads(json.dumps(sim.measure(0.3)).replace("EVIL", json.dumps(MARKUP)[1:-1]))


class Reports:
    """A BFIR with a few flows in its file and 10,000 that follow joins."""

    def __init__(self):
        self.asked = Counter()
        self.losses = {"star": star(), "deep": deep(), MARKUP: marked_up()}
        self.groups = [f"239.1.{n // 100}.{n % 100}" for n in range(10000)]

    async def status(self):
        port = {"name": MARKUP, "role": "core", "state": "up", "mtu": 1500, "copies": "tc", "copies_reason": MARKUP}
        router = {"name": "src", "prefix": "192.0.2.1", "sub_domains": [{"id": 0, "bfr_id": 1}]}
        agent = {"version": "1", "uptime_seconds": 5}
        return {"agent": agent, "router": router, "ports": [port], "neighbors": 2, "warnings": [MARKUP]}

    async def monitors(self):
        bfers = [{"name": MARKUP, "state": "down", "diagnosis": {"message": MARKUP}}, *[{"state": "up"}] * 199]
        return {"monitors": [{"name": MARKUP, "flow": None, "interval_ms": 50, "bfers": bfers}]}

    async def show(self, what):
        self.asked[what] += 1
        if what == "joins":
            listener = {"group": "239.1.0.7", "mode": "include", "sources": ["203.0.113.5"], "version": "IGMPv3"}
            flows = [{"name": group, "bfers": [MARKUP, "vm2"]} for group in self.groups]
            return {"enabled": True, "ports": [{"name": "eth2", "listeners": [listener]}], "flows": flows}
        flow = {"source": None, "group": "232.1.1.1", "from": "src", "bfr_ids": [2], "entropy": 7, "roles": ["ingress"]}
        return {
            "flows": [flow | {"name": "away", "from": "far", "roles": []}]
            + [flow | {"name": name} for name in self.losses]
            + [flow | {"name": group, "group": group, "learned": True} for group in self.groups]
        }

    async def loss(self, flow):
        self.asked["loss", flow] += 1
        if flow not in self.losses:
            raise BierctlError(f"cannot measure {flow}")
        return self.losses[flow]


@pytest.fixture(scope="module")
def site():
    reports, sock, loop = Reports(), listen("127.0.0.1", 0), asyncio.new_event_loop()
    reports.address = sock.getsockname()
    reports.url = f"http://127.0.0.1:{reports.address[1]}/"
    server = HttpServer(Page(reports, reports.loss).routes())
    loop.run_until_complete(server.serve(sock))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield reports
    asyncio.run_coroutine_threadsafe(server.serve(None), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    assert sock.fileno() == -1


@pytest.fixture(scope="module")
def browser():
    with Browser() as started:
        yield started


def fetch(site, request):
    with socket.create_connection(site.address, 20) as sock:
        sock.sendall(request + b"\r\n\r\n")
        head, _, body = sock.makefile("rb").read().partition(b"\r\n\r\n")
    return int(head.split()[1]), body


def assert_readable(browser):
    """No name or label covers another, none is shrunk, and none is cut off."""
    boxes = [box for box in browser.each(".tree text", BOX) if box[2] > box[0]]
    assert not [
        (a, b) for a, b in combinations(boxes, 2) if a[0] < b[2] and b[0] < a[2] and a[1] < b[3] and b[1] < a[3]
    ]
    assert min(bottom - top for _, top, _, bottom in boxes) >= 11
    assert browser.each(".canvas", "e.scrollWidth <= e.clientWidth") == [True]
    assert browser.each(".tree", "e.getBoundingClientRect().height < 800") == [True]


def test_the_agent_starts_without_aiohttp():
    code = "import sys, bierctl.agent.agent; sys.exit('aiohttp' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET / HTTP/1.1", 200),
        (b"POST / HTTP/1.1\r\nHost: a", 405),
        (b"GET /../pyproject.toml HTTP/1.0", 404),
        (b"GET /page/loss HTTP/1.0", 400),
        (b"GET /page/loss?flow=%ff%00 HTTP/1.0", 400),
        (b"GET /?" + b"a=b&" * 200 + b" HTTP/1.0", 400),
    ],
)
def test_requests(site, request_, status):
    assert fetch(site, request_)[0] == status


def test_stalled_clients_make_room_oldest_first(site):
    with ExitStack() as stack:
        stalled = [stack.enter_context(socket.create_connection(site.address, 20)) for _ in range(140)]
        assert fetch(site, b"HEAD / HTTP/1.0") == (200, b"")
        assert stalled[0].recv(1) == b""
        stalled[-1].sendall(b"GET / HTTP/1.0\r\n\r\n")
        assert stalled[-1].recv(12) == b"HTTP/1.1 200"


def test_the_state_is_small_and_viewers_share_it(site):
    before = site.asked["flows"]
    with ExitStack() as stack:
        viewers = [stack.enter_context(socket.create_connection(site.address, 20)) for _ in range(10)]
        for viewer in viewers:
            viewer.sendall(b"GET /page/state HTTP/1.0\r\n\r\n")
        assert all(1000 < len(viewer.makefile("rb").read()) < 40000 for viewer in viewers)
    assert site.asked["flows"] - before <= 2


def test_a_cloud_of_200_shows_every_bfer_and_the_one_lossy_tunnel(site, browser):
    browser.open(site.url)
    browser.wait_for("#verdict.bad", "were lost in the tunnel from relay2 to vm137")
    assert len(browser.each(".node.bfer")) == 200 and not browser.each(".edge:not(.tunnel)")
    (label,) = browser.each(".edge.lossy text")
    assert label.startswith("tunnel · ") and label.endswith("% lost")
    assert browser.each(".node.missed", "e.dataset.router") == ["vm137"]
    assert_readable(browser)
    assert {key for key in site.asked if key[0] == "loss"} <= {("loss", "star"), ("loss", "\ufffd\0")}
    assert all(url.startswith(site.url) for url in browser.requested) and not browser.errors


def test_a_deep_tree_of_200_is_folded_but_for_the_way_to_the_fault(site, browser):
    browser.open(site.url + "#flow=deep")
    browser.wait_for("#verdict.bad", "on the link from r20 to r62")
    shown = browser.each(".node", "e.dataset.router")
    assert {"r0", "r1", "r6", "r20", "r62"} <= set(shown) and len(shown) < 40
    assert_readable(browser)
    folded = browser.each('[aria-expanded="false"]', "e.dataset.router")[0]
    browser.click(f'[data-router="{folded}"]')
    assert f"r{3 * int(folded[1:]) + 1}" in browser.each(".node", "e.dataset.router")


def test_the_tree_is_live(site, browser):
    browser.open(site.url + "#flow=deep")
    browser.wait_for("#verdict.bad")
    lossy, site.losses["deep"] = site.losses["deep"], MarkedSim("a-b", {"a": 1, "b": 2}).measure(1)
    try:
        browser.wait_for("#verdict.good", "No loss found in 100 packets to 1 BFER.")
        assert browser.each(".node", "e.dataset.router") == ["a", "b"]
    finally:
        site.losses["deep"] = lossy


def test_names_stay_text_on_the_page(site, browser):
    browser.open(site.url)
    browser.wait_for("#flows b", MARKUP)
    browser.each("#flows li:nth-child(3) a", "e.click()")
    for place in ("#verdict", ".node title", "#flow h2", "#notices", "#ports", "#monitors", "#listeners"):
        browser.wait_for(place, MARKUP)
    assert len(browser.each("img")) == 1 and browser.each("head title") == ["src · bierctl"]


def test_one_of_10000_flows_is_found_by_search(site, browser):
    browser.open(site.url)
    browser.wait_for("#flows", "100 of 10,004 shown")
    assert browser.wait_for("#listeners tr", "239.1.0.7203.0.113.5IGMPv3")
    browser.type("#search", "239.1.99.99")
    browser.wait_for("#flows li:only-child", "239.1.99.99")
    browser.each("#flows a", "e.click()")
    browser.wait_for("#verdict.warn", "Cannot measure 239.1.99.99.")
    browser.type("#search", "away")
    browser.wait_for("#flows li:only-child", "away")
    browser.each("#flows a", "e.click()")
    browser.wait_for("#verdict", "enters the domain at far")
    assert ("loss", "away") not in site.asked

"""Headless Chromium, driven over its debugging pipe."""

import base64
import json
import os
import shutil
import subprocess
import tempfile
from contextlib import ExitStack
from itertools import count

import pytest

from tests.support.net import eventually

_FLAGS = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
_FLAGS += " --disable-component-update --disable-sync --hide-scrollbars --remote-debugging-pipe"


class Browser(ExitStack):
    """One tab. `requested` has every URL that it asked for, and `errors` what its console and its scripts raised."""

    def __init__(self, width=1280, height=800):
        super().__init__()
        if not (program := shutil.which("chromium")):
            pytest.skip("needs chromium")
        profile = self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        flags = [*_FLAGS.split(), f"--user-data-dir={profile}", *["--no-sandbox"] * (os.geteuid() == 0)]
        on_3_and_4 = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "-"]
        self._process = subprocess.Popen([*on_3_and_4, program, *flags], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self.enter_context(self._process)
        self.callback(self._process.terminate)
        self._ids, self._unread, self._session = count(1), b"", {}
        self.requested, self.errors = [], []
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")
        self.resize(width, height)

    def call(self, method, **params):
        message = {"id": next(self._ids), "method": method, "params": params} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        self._process.stdin.flush()
        while (answer := self._read()).get("id") != message["id"]:
            if answer.get("method") == "Network.requestWillBeSent":
                self.requested.append(answer["params"]["request"]["url"])
            elif answer.get("method") in ("Runtime.exceptionThrown", "Log.entryAdded"):
                self.errors.append(answer["params"])
        assert "error" not in answer, answer
        return answer["result"]

    def _read(self):
        while b"\0" not in self._unread:
            more = self._process.stdout.read1()
            assert more, "chromium has ended"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def resize(self, width, height):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def open(self, url):
        self.call("Page.navigate", url="about:blank")
        self.call("Page.navigate", url=url)

    def each(self, selector, expression="e.textContent"):
        """The expression's value for each element `e` that matches."""
        script = f"[...document.querySelectorAll({json.dumps(selector)})].map((e) => {expression})"
        result = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in result, result
        return result["result"]["value"]

    def wait_for(self, selector, text=""):
        return eventually(lambda: [each for each in self.each(selector) if text in each], 30)

    def click(self, selector):
        assert self.each(selector, "e.dispatchEvent(new MouseEvent('click', {bubbles: true}))")

    def type(self, selector, text):
        self.each(selector, "e.select()")
        self.call("Input.insertText", text=text)

    def screenshot(self, path):
        path.write_bytes(base64.b64decode(self.call("Page.captureScreenshot")["data"]))

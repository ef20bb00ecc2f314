import json
import os
import select
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

# The browser opens local files only: it has no background traffic, resolves no name, and is driven over a pipe.
FLAGS = """--headless --remote-debugging-pipe --no-sandbox --disable-gpu --disable-dev-shm-usage --no-first-run
--disable-background-networking --disable-component-update --disable-sync --disable-default-apps --disable-extensions
--disable-domain-reliability --disable-breakpad --no-pings --no-proxy-server --hide-scrollbars"""
# Chromium reads its commands from descriptor 3 and answers on 4.
LAUNCH = "import os, sys; os.dup2(0, 3); os.dup2(1, 4); os.dup2(2, 1); os.execv(sys.argv[1], sys.argv[1:])"


class Browser:
    """Headless Chromium with one tab, through the DevTools protocol."""

    def __init__(self, program, profile):
        flags = [*FLAGS.split(), "--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={profile}"]
        line = [sys.executable, "-c", LAUNCH, program, *flags, "about:blank"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        self.process = subprocess.Popen(line, bufsize=0, **pipes)
        self.pending, self.events, self.sent, self.session = b"", [], 0, {}
        tab = self.call("Target.createTarget", url="about:blank")["targetId"]
        self.session = {"sessionId": self.call("Target.attachToTarget", targetId=tab, flatten=True)["sessionId"]}
        for domain in ("Page", "Runtime", "Log", "Network"):
            self.call(f"{domain}.enable")

    def receive(self):
        while b"\0" not in self.pending:
            assert select.select([self.process.stdout], [], [], 180)[0], "Chromium does not answer"
            chunk = os.read(self.process.stdout.fileno(), 1 << 20)
            assert chunk, "Chromium has stopped"
            self.pending += chunk
        text, self.pending = self.pending.split(b"\0", 1)
        self.events.append(json.loads(text))
        return self.events[-1]

    def call(self, method, **params):
        self.sent += 1
        message = {"id": self.sent, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(message).encode() + b"\0")
        while (answer := self.receive()).get("id") != self.sent:
            pass
        assert "error" not in answer, answer
        return answer["result"]

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def resize(self, width, height=900):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=height, deviceScaleFactor=1, mobile=False)

    def open(self, path, width=1280):
        self.resize(width)
        self.events.clear()
        self.call("Page.navigate", url=path.resolve().as_uri())
        while not self.seen("Page.loadEventFired"):
            self.receive()

    def run(self, script):
        """The value of a script, once what it changed has been drawn."""
        frames = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(done))))"
        answer = self.call("Runtime.evaluate", expression=script, awaitPromise=True, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        self.call("Runtime.evaluate", expression=frames, awaitPromise=True)
        return answer["result"].get("value")

    def texts(self, selector):
        return self.run(f"[...document.querySelectorAll({json.dumps(selector)})].map((each) => each.textContent)")

    def click(self, selector, text):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        self.run(f"{found}.find((each) => each.textContent.startsWith({json.dumps(text)})).click()")

    def search(self, text):
        self.run("document.getElementById('search').select()")
        self.run("document.getElementById('search').focus()")
        self.call("Input.insertText", text=text)

    def draw_all(self):
        self.run("document.querySelectorAll('details').forEach((each) => (each.open = true))")
        self.run("dispatchEvent(new Event('beforeprint'))")

    @property
    def faults(self):
        """Exceptions, dialogs, console errors and warnings, and every request after the one for the page itself."""
        faults = self.seen("Runtime.exceptionThrown") + self.seen("Page.javascriptDialogOpening")
        faults += [each for each in self.seen("Runtime.consoleAPICalled") if each["type"] in ("error", "warning")]
        faults += [each for each in self.seen("Log.entryAdded") if each["entry"]["level"] in ("error", "warning")]
        requests = [each["request"]["url"] for each in self.seen("Network.requestWillBeSent")]
        return faults + [url for url in requests[1:] if not url.startswith(("data:", "blob:"))]

    def close(self):
        # Chromium ends when its pipe closes.
        self.process.stdin.close()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
            self.process.stdout.close()


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None or os.name != "posix":
        give_up = pytest.fail if os.environ.get("HTSDL_REQUIRE_BROWSER") else pytest.skip
        give_up("the report is not tested in a browser, since there is no Chromium (apt-get install chromium)")
    opened = Browser(program, tmp_path_factory.mktemp("profile"))
    yield opened
    opened.close()


@pytest.fixture(scope="session")
def sales():
    """Two regions of two stores, by three departments, over 84 days. Toys alone sell best at weekends."""
    dates = pd.date_range("2024-01-01", periods=84)
    index = pd.MultiIndex.from_product([["n1", "n2", "s1", "s2"], ["toys", "food", "tools"], dates])
    table = index.to_frame(index=False, name=["store", "dept", "date"])
    table.insert(0, "region", table["store"].str[0].map({"n": "north", "s": "south"}))
    busy = (table["date"].dt.dayofweek > 4) == (table["dept"] == "toys")
    size = table["store"].map({"n1": 4, "n2": 3, "s1": 2, "s2": 1})
    return table.assign(units=size * np.random.default_rng(0).normal(20 + 15 * busy, 2))

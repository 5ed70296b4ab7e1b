"""browser_live.py ORIGIN INTERFACE FOLDER checks the proxy's live page, for scripts/test-live-page.

It drives Chromium through the DevTools protocol, and writes its screenshots to FOLDER.
"""

import base64
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

FLAGS = [
    *("--headless", "--disable-gpu", "--no-first-run", "--no-proxy-server"),
    *("--disable-background-networking", "--disable-component-update"),
    *("--disable-sync", "--remote-debugging-pipe"),
]
# Only a hang takes this many seconds.
TIMEOUT = 180

# What a reader sees of each client. The height of a chart's drawing is zero if it has no bars.
CLIENTS = """document.readyState != "complete" ? [] : [...document.querySelectorAll("section")].map(section => ({
    heading: section.querySelector("h2").innerText,
    flows: section.querySelector("ul").innerText,
    charts: [...section.querySelectorAll("figure")].map(figure => ({
        caption: figure.querySelector("figcaption").innerText,
        height: figure.querySelector("path").getBoundingClientRect().height,
        samples: figure.querySelector("path").getBBox().width,
    })),
}))"""


class Browser:
    """One tab. Chromium reads commands from descriptor 3 and answers on 4, each ended by a zero."""

    def __init__(self, profile: str) -> None:
        # Chromium's sandbox does not start as root.
        sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []
        flags = [*FLAGS, *sandbox, f"--user-data-dir={profile}"]
        launch = 'exec chromium "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1'
        self.process = subprocess.Popen(
            ["sh", "-c", launch, "sh", *flags],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, "HOME": profile},
        )
        self.unread = b""
        self.events: list[Any] = []
        self.session: dict[str, str] = {}
        tab = self.call("Target.createTarget", url="about:blank")
        self.session = self.call("Target.attachToTarget", **tab, flatten=True)
        self.call("Network.enable")
        self.call("Log.enable")

    def call(self, method: str, **params: object) -> Any:
        """Returns nothing if the call failed, as when the page is reloading."""
        assert self.process.stdin and self.process.stdout
        command = {"id": 1, "method": method, "params": params, **self.session}
        self.process.stdin.write(json.dumps(command).encode() + b"\0")
        self.process.stdin.flush()
        while True:
            while b"\0" not in self.unread:
                read = os.read(self.process.stdout.fileno(), 1 << 20)
                assert read, "Chromium has exited"
                self.unread += read
            text, self.unread = self.unread.split(b"\0", 1)
            message = json.loads(text)
            if "id" in message:
                return message.get("result", {})
            self.events.append(message)

    def wait_for(self, expression: str) -> Any:
        """The first value of `expression` that is not null."""
        while True:
            answer = self.call(
                "Runtime.evaluate", expression=expression, returnByValue=True
            )
            if (value := answer.get("result", {}).get("value")) is not None:
                return value
            time.sleep(0.2)

    def params_of(self, method: str) -> list[Any]:
        return [each["params"] for each in self.events if each["method"] == method]


def check_clients(browser: Browser, interface: str) -> None:
    # Nothing here reloads the page, so it gets that many samples only if it does so itself.
    lossy, clean = browser.wait_for(
        f"(all => all.length == 2 && all.every(each => each.charts[3].samples >= 4) ? all : null)({CLIENTS})"
    )
    assert lossy["heading"] == f"192.0.2.2 on {interface}", lossy
    assert "to 203.0.113.1:443. The gateway is making up for" in lossy["flows"], lossy
    titles = [chart["caption"].split(":")[0] for chart in lossy["charts"]]
    assert titles == ["Loss", "Repairs", "Overhead", "Round trip"], lossy
    assert all(chart["height"] > 20 for chart in lossy["charts"]), lossy
    assert "No help is needed: the link to the gateway has lost" in clean["flows"], (
        clean
    )
    assert clean["charts"][0]["height"] == 0, clean
    assert (
        browser.wait_for("document.querySelectorAll('img, script, h2 b').length") == 0
    )


def check_layout(browser: Browser, width: int, scheme: str, folder: Path) -> None:
    screen = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.call("Emulation.setDeviceMetricsOverride", **screen)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.call("Emulation.setEmulatedMedia", features=features)
    used = browser.wait_for(
        "document.querySelector('footer') && document.documentElement.scrollWidth"
    )
    assert used <= width, f"the page is {used} wide on a screen of {width}"
    while not (picture := browser.call("Page.captureScreenshot")):
        time.sleep(0.2)
    (folder / f"{width}-{scheme}.png").write_bytes(base64.b64decode(picture["data"]))


def main() -> None:
    origin, interface, folder = sys.argv[1:]
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(TIMEOUT)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        browser = Browser(profile)
        page = f"{origin}/live?%3Cimg%3E"
        browser.call("Page.navigate", url=page)
        check_clients(browser, interface)
        check_layout(browser, 1280, "light", Path(folder))
        check_layout(browser, 360, "dark", Path(folder))
        requests = browser.params_of("Network.requestWillBeSent")
        urls = {each["request"]["url"] for each in requests}
        assert urls - {"data:,"} == {page}, urls
        # The page's own policy would block a load from elsewhere, and log that.
        assert not (log := browser.params_of("Log.entryAdded")), log

        browser.call("Page.navigate", url=f"{origin}/status")
        status = browser.wait_for(
            "location.pathname == '/status' ? document.querySelector('pre')?.innerText : null"
        )
        assert interface in status, status
        browser.call("Browser.close")
        browser.process.wait()


if __name__ == "__main__":
    main()

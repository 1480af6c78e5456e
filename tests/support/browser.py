"""Opening a page in headless Chromium, to see its errors and what it would fetch."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from urllib.parse import unquote

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
needed = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")

_FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=3000 --dump-dom"
)

# The policy turns each request for anything outside the page into an event, and sends none.
_PROBE = """
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
      content="default-src data: blob: 'unsafe-inline' 'unsafe-eval'">
<script>
const problems = [];
addEventListener("error", e => problems.push(e.message || "not loaded: " + e.target.src), true);
addEventListener("unhandledrejection", e => problems.push(String(e.reason)));
addEventListener("securitypolicyviolation", e => problems.push("request: " + e.blockedURI));
console.error = (...parts) => problems.push(parts.join(" "));
addEventListener("load", () => setTimeout(() => {
  const pictures = [...document.images].filter(image => image.naturalWidth > 0).length;
  // A drawing's labels fade in by animation frames, of which a busy machine may give none.
  const labels = [...document.querySelectorAll("svg text")].map(label => label.textContent);
  const seen = {problems, pictures, text: [document.body.innerText, ...labels].join(" ")};
  document.documentElement.dataset.visit = encodeURIComponent(JSON.stringify(seen));
}, 1500));
</script>
"""


@dataclass(frozen=True)
class Visit:
    """Script errors and requests, the number of images that were drawn, and the visible text."""

    problems: list
    pictures: int
    text: str


def visit(page, scratch):
    source = page.read_text(encoding="utf-8")
    # A page's own policy would stop the probe.
    source = re.sub(r'<meta http-equiv="Content-Security-Policy"[^>]*>', "", source)
    probed = scratch / "probed.html"
    probed.write_text(source.replace("<head>", "<head>" + _PROBE, 1), encoding="utf-8")
    command = [CHROMIUM, *_FLAGS.split(), f"--user-data-dir={scratch / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        command.append("--no-sandbox")
    done = subprocess.run([*command, probed.as_uri()], capture_output=True, timeout=120, check=True)
    found = re.search(rb'data-visit="([^"]*)"', done.stdout)
    assert found, f"The page did not finish loading: {done.stderr[-2000:]}"
    return Visit(**json.loads(unquote(found[1].decode())))

"""Serves the live page from a thread of its own. Browsers ask for the present state, so nothing queues for them."""

from __future__ import annotations

import asyncio
import ipaddress
import logging
import math
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib.resources import files
from weakref import WeakSet

import msgspec
from aiohttp import web

from agent.service.http_address import http_address
from agent.service.previews import Preview
from agent.service.web.state import PageState
from protocols import BadInput

WATCHED_S = 3.0  # a browser that asked this recently is still there, and the exit waits as long for it to ask again
FAREWELL_S = 0.7  # for it then to fetch the last pictures; it asks every 0.25 s
SHUTDOWN_S = 0.2  # for the requests under way
FILES = {
    "/": ("page.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
}
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
}

_unlogged = logging.Logger(__name__, logging.CRITICAL + 1)  # a bad request must not fill the run's log


@contextmanager
def serving_page(
    where: str, previews: Callable[[], Preview | None], *, insecure: bool = False
) -> Iterator[tuple[PageState, str]]:
    """Yields the consumer and the URL. `where` is PORT or HOST:PORT. `previews` is called when a browser wants one."""
    host, port = http_address("--web", where, insecure=insecure)
    try:
        family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
        listener = socket.create_server((host.strip("[]"), port), family=family)
    except (OSError, UnicodeError, TypeError) as error:
        raise BadInput(f"cannot serve the live page on {where}: {error}; choose another address") from error
    site, loop, stop = _Site(previews, any_name=insecure), asyncio.SelectorEventLoop(), asyncio.Event()
    thread = threading.Thread(
        target=lambda: loop.run_until_complete(site.serve(listener, stop)), name="web", daemon=True
    )
    url = f"http://{socket.gethostname() if host in ('0.0.0.0', '[::]') else host}:{listener.getsockname()[1]}/"
    thread.start()
    try:
        yield site.state, url
    finally:
        with suppress(KeyboardInterrupt):
            site.let_browsers_see_the_end()
        loop.call_soon_threadsafe(stop.set)
        thread.join()
        loop.close()
        listener.close()


class _Site:
    def __init__(self, previews: Callable[[], Preview | None], *, any_name: bool) -> None:
        self.state, self._asked, self._asked_s = PageState(), threading.Event(), -math.inf
        self._previews, self._any_name = previews, any_name
        self._connections: WeakSet[asyncio.Transport] = WeakSet()

    def let_browsers_see_the_end(self) -> None:
        self._asked.clear()
        if time.monotonic() - self._asked_s < WATCHED_S and self._asked.wait(WATCHED_S):
            time.sleep(FAREWELL_S)

    async def serve(self, listener: socket.socket, stop: asyncio.Event) -> None:
        app = web.Application()
        app.add_routes(web.get(path, self._answer) for path in (*FILES, "/state", "/stops", "/preview"))
        runner = web.AppRunner(app, access_log=None, logger=_unlogged, shutdown_timeout=SHUTDOWN_S)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            await stop.wait()
        finally:
            for connection in list(self._connections):  # a plain close would wait for a browser that does not read
                connection.abort()
            await runner.cleanup()
            await asyncio.get_running_loop().shutdown_default_executor()

    async def _answer(self, request: web.Request) -> web.Response:
        if request.transport:
            self._connections.add(request.transport)
        # Another site's page could otherwise read this one, by pointing its own name at the loopback address.
        if not (self._any_name or _is_loopback(request.url.host or "")):
            raise web.HTTPForbidden(text="Open this page as localhost or 127.0.0.1, or start tiltloop with --insecure")
        if request.path in FILES:
            name, kind = FILES[request.path]
            body = files("agent.service.web").joinpath(name).read_bytes()
            return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)
        document: object
        if request.path == "/state":
            self._asked.set()
            document, self._asked_s = self.state.document(), time.monotonic()
        elif request.path == "/stops":
            document = self.state.stops()
        else:
            document = preview = await asyncio.to_thread(self._previews)
            if preview and preview.id == request.query.get("have"):
                return web.Response(status=204, headers=HEADERS)
        return web.Response(body=msgspec.json.encode(document), content_type="application/json", headers=HEADERS)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"

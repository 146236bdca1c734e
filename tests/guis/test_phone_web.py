import asyncio
import ssl
import subprocess

import pytest

from craniux.guis.phone.framing import MAX_MESSAGE_BYTES
from craniux.guis.phone.switchboard import MAX_CONNECTIONS, Switchboard
from tests.support import free_port, need_module, need_program


def test_https_serves_the_page_and_the_link_keeps_its_limits():
    aiohttp = need_module("aiohttp")
    from craniux.guis.phone.web import serve_web

    making = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=home -keyout key -out certificate"
    command = [need_program("openssl"), *making.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, check=True, capture_output=True)
    setup = {"address": "127.0.0.1", "port": free_port(), "certificate": "certificate", "key": "key"}

    async def visit():
        told = asyncio.Queue()
        switchboard = Switchboard(lambda *message: told.put_nowait(message))
        server = asyncio.create_task(serve_web(switchboard, setup))
        assert await told.get() == ("web", "")
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile="certificate"))
        async with aiohttp.ClientSession(f"https://127.0.0.1:{setup['port']}", connector=connector) as http:
            async with http.get("/") as page, http.get("/web.py") as source:
                assert "STOP" in await page.text() and source.status == 404
            with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
                await http.ws_connect("/link", origin="https://another.example")

            subject = await http.ws_connect("/link")
            await subject.send_str("hello")
            assert await told.get() == (1, "hello")
            switchboard.deliver(1, '{"type":"welcome"}')
            await subject.receive_str()
            crowd = [await http.ws_connect("/link") for _ in range(MAX_CONNECTIONS)]
            assert await told.get() == (2, None)
            await crowd[-1].send_str("x" * (MAX_MESSAGE_BYTES + 1))
            assert await told.get() == (MAX_CONNECTIONS + 1, None)
            await subject.send_str("still here")
            assert await told.get() == (1, "still here")
            await asyncio.gather(*(each.close() for each in [subject, *crowd]))
        server.cancel()
        await asyncio.gather(server, return_exceptions=True)

    asyncio.run(visit())

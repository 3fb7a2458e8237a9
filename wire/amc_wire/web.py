"""Running a FastAPI application beside other work on the current event loop."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Iterator

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from amc_wire import udp
from amc_wire.access import Access

MAX_CONNECTIONS = 1000


class _Uvicorn(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Signals belong to the program, which may run several servers."""
        yield


def new_app(title: str) -> FastAPI:
    # The interactive documentation pages would load scripts from other hosts.
    app = FastAPI(title=title, docs_url=None, redoc_url=None)

    @app.exception_handler(RequestValidationError)
    async def explain(_request: Request, error: RequestValidationError) -> JSONResponse:
        faults = (f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
        return JSONResponse({"detail": "; ".join(faults)}, 422)

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    return app


@contextlib.asynccontextmanager
async def serving(app: FastAPI, address: udp.Address, access: Access) -> AsyncIterator[str]:
    """Serve within the block, which is given the base URL."""
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        lifespan="off",
        ws="none",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=2,
        ssl_certfile=access.certificate,
        ssl_keyfile=access.key,
    )
    try:
        config.load()
    except OSError as error:
        raise OSError(f"cannot use the TLS certificate {access.certificate}: {error}") from error
    with udp.bind(address, socket.SOCK_STREAM) as listener:
        server = _Uvicorn(config)
        running = asyncio.create_task(server.serve([listener]))
        try:
            scheme = "https" if access.certificate else "http"
            yield f"{scheme}://{udp.show_address(listener.getsockname())}"
        finally:
            server.should_exit = True
            await running

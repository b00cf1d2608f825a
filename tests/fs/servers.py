"""SFTP, Azure's emulator and a small stand-in for GCS, all on loopback with dummy credentials."""

import asyncio
import base64
import itertools
import json
import os
import re
import shutil
import subprocess
import threading
from contextlib import contextmanager
from urllib.parse import quote, unquote

import fsspec
import pytest
from werkzeug import Request, Response
from werkzeug.serving import make_server

from tests.faults.processes import running


@contextmanager
def sftp(folder):
    asyncssh, _ = pytest.importorskip("asyncssh"), pytest.importorskip("paramiko")

    class Server(asyncssh.SSHServer):
        def password_auth_supported(self):
            return True

        def validate_password(self, user, password):
            return password == "dummy"

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            server_factory=Server,
            config=None,
            gss_host=None,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=str(folder)),
        )

    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, daemon=True).start()
    server = asyncio.run_coroutine_threadsafe(listen(), loop).result()
    options = {"look_for_keys": False, "allow_agent": False}
    try:
        yield f"sftp://ann:dummy@127.0.0.1:{server.get_port()}/lab", options
    finally:
        loop.call_soon_threadsafe(server.close)


@contextmanager
def azure(folder):
    """This needs adlfs, and the command azurite-blob from the npm package azurite."""
    pytest.importorskip("adlfs")
    command = shutil.which("azurite-blob") or pytest.skip("Azurite is not installed")
    flags = "--blobHost 127.0.0.1 --blobPort 0 --silent --disableTelemetry --skipApiVersionCheck"
    key = base64.b64encode(b"dummy").decode()
    env = os.environ | {"AZURITE_ACCOUNTS": f"dummy:{key}"}
    with running(
        command, *flags.split(), cwd=folder, env=env, stdout=subprocess.PIPE, text=True
    ) as process:
        url = next(filter(None, (re.search(r"http://\S+", line) for line in process.stdout)))[0]
        parts = f"DefaultEndpointsProtocol=http;AccountName=dummy;AccountKey={key}"
        options = {"connection_string": f"{parts};BlobEndpoint={url}/dummy;"}
        fsspec.filesystem("az", **options).mkdir("lab")
        yield "az://lab", options


class GoogleCloud:
    """The objects of one bucket in GCS's JSON API, with generations and their conditions."""

    def __init__(self):
        self.objects, self.generations, self.turn = {}, itertools.count(1), threading.Lock()

    def described(self, name):
        content, generation = self.objects[name]
        fields = {"kind": "storage#object", "bucket": "lab", "name": name}
        return fields | {"size": str(len(content)), "generation": generation}

    def listed(self, prefix, delimiter):
        names = sorted(name for name in self.objects if name.startswith(prefix))
        deep = [name for name in names if delimiter and delimiter in name[len(prefix) :]]
        return {
            "kind": "storage#objects",
            "items": [self.described(name) for name in names if name not in deep],
            "prefixes": sorted({name[: name.index("/", len(prefix)) + 1] for name in deep}),
        }

    def answer(self, request):
        path, args = request.environ["RAW_URI"].partition("?")[0], request.args
        names = [unquote(name) for name in re.findall("/b/lab/o/([^/]+)", path)]
        name, content = names[-1] if names else args.get("name"), request.get_data()
        if request.method == "GET" and name is None:
            return self.listed(args.get("prefix", ""), args.get("delimiter"))
        if names and names[0] not in self.objects:
            return 404
        if request.method == "GET":
            return self.objects[name][0] if args.get("alt") == "media" else self.described(name)
        if args.get("uploadType") == "resumable":  # Small files then come in one part.
            name = request.get_json()["name"]
            return Response(headers={"Location": f"{request.base_url}?name={quote(name)}"})
        if args.get("uploadType") == "multipart":
            _, head, rest = content.split(b"\n\n", 2)
            name, content = json.loads(head.split(b"\n")[0])["name"], rest[: rest.rindex(b"\n--")]
        generation = self.objects.get(name, (b"", "0"))[1]
        if args.get("ifGenerationMatch", generation) != generation:
            return 412
        if request.method == "DELETE":
            del self.objects[name]
            return 204
        self.objects[name] = (
            self.objects[names[0]][0] if names else content,
            str(next(self.generations)),
        )
        return {"done": True} if names else self.described(name)

    def __call__(self, environ, respond):
        with self.turn:
            found = self.answer(Request(environ))
        if isinstance(found, int):
            found = Response(status=found)
        elif isinstance(found, bytes):
            found = Response(found)
        elif isinstance(found, dict):
            found = Response(json.dumps(found), content_type="application/json")
        return found(environ, respond)


@contextmanager
def gcs(_folder):
    with pytest.MonkeyPatch.context() as patch:
        # Otherwise gcsfs asks Google's own servers what type the bucket has.
        patch.setenv("GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT", "false")
        if pytest.importorskip("gcsfs").GCSFileSystem.__name__ != "GCSFileSystem":
            pytest.skip("gcsfs was imported before its extension could be turned off")
    server = make_server("127.0.0.1", 0, GoogleCloud(), threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    url = f"http://127.0.0.1:{server.port}"
    try:
        yield "gs://lab", {"token": "anon", "project": "dummy", "endpoint_url": url}
    finally:
        server.shutdown()

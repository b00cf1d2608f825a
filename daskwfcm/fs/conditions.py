"""Requests that object storage carries out only if a file still has the version that was seen.

A version is an ETag or a generation, and None stands for a file that does not exist.
"""

import asyncio
from abc import ABC, abstractmethod
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.asyn import sync

# Azure is asked after so many seconds whether a copy has finished.
_POLL = 0.2


class Server(ABC):
    """Each request raises the library's own error if the version differs."""

    version_field: str  # This is the entry of fsspec's ``info`` that holds the version.

    def __init__(self, fs: AbstractFileSystem) -> None:
        self.fs = fs

    @abstractmethod
    def put(self, path: str, content: bytes, version: str | None) -> None: ...

    @abstractmethod
    def copy(self, source: str, path: str, version: str | None) -> None:
        """``version`` is that of the file at ``path``. The copy has finished when this returns."""

    @abstractmethod
    def delete(self, path: str, version: str) -> None: ...

    def copy_of_any_size(self, source: str, path: str, version: str | None) -> None:
        self.copy(source, path, version)


class S3(Server):
    version_field = "ETag"

    def _place(self, path: str) -> dict[str, str]:
        return dict(zip(("Bucket", "Key"), self.fs.split_path(path)[:2], strict=True))

    def _call(self, method: str, path: str, version: str | None, **fields: object) -> None:
        condition = {"IfNoneMatch": "*"} if version is None else {"IfMatch": version}
        self.fs.call_s3(method, **self._place(path), **condition, **fields)

    def put(self, path: str, content: bytes, version: str | None) -> None:
        self._call("put_object", path, version, Body=content)

    def copy(self, source: str, path: str, version: str | None) -> None:
        self._call("copy_object", path, version, CopySource=self._place(source))

    def delete(self, path: str, version: str) -> None:
        self._call("delete_object", path, version)

    def copy_of_any_size(self, source: str, path: str, version: str | None) -> None:  # noqa: ARG002
        """Over 5 GB a copy takes many requests, which s3fs makes without a condition."""
        self.fs.cp_file(source, path)


class GoogleCloud(Server):
    version_field = "generation"

    def put(self, path: str, content: bytes, version: str | None) -> None:
        bucket, key, _ = self.fs.split_path(path)
        self.fs.call(
            "POST",
            self.fs.base.replace("/storage/v1/", f"/upload/storage/v1/b/{bucket}/o"),
            uploadType="media",
            name=key,
            ifGenerationMatch=version or "0",
            headers={"Content-Type": "application/octet-stream"},
            data=content,
        )

    def copy(self, source: str, path: str, version: str | None) -> None:
        names = (*self.fs.split_path(source)[:2], *self.fs.split_path(path)[:2])
        answer: dict[str, Any] = {"done": False}
        while not answer["done"]:
            answer = self.fs.call(
                "POST",
                "b/{}/o/{}/rewriteTo/b/{}/o/{}",
                *names,
                ifGenerationMatch=version or "0",
                rewriteToken=answer.get("rewriteToken"),
                headers={"Content-Type": "application/json"},
                json_out=True,
            )

    def delete(self, path: str, version: str) -> None:
        names = self.fs.split_path(path)[:2]
        self.fs.call("DELETE", "b/{}/o/{}", *names, ifGenerationMatch=version)


class Azure(Server):
    version_field = "etag"

    def _blob(self, path: str) -> Any:
        return self.fs.service_client.get_blob_client(*self.fs.split_path(path)[:2])

    @staticmethod
    def _condition(version: str | None) -> dict[str, object]:
        from azure.core import MatchConditions

        if version is None:
            return {"match_condition": MatchConditions.IfMissing}
        return {"etag": version, "match_condition": MatchConditions.IfNotModified}

    def put(self, path: str, content: bytes, version: str | None) -> None:
        self.fs.pipe_file(path, content, **self._condition(version))

    async def _copy(self, source: str, path: str, version: str | None) -> None:
        async with self._blob(path) as blob:
            url, condition = self._blob(source).url, self._condition(version)
            status = (await blob.start_copy_from_url(url, **condition))["copy_status"]
            while status == "pending":
                await asyncio.sleep(_POLL)
                status = (await blob.get_blob_properties()).copy.status
        if status != "success":
            raise OSError(f"The copy to {path} ended as {status}")

    def copy(self, source: str, path: str, version: str | None) -> None:
        sync(self.fs.loop, self._copy, source, path, version)

    async def _delete(self, path: str, version: str) -> None:
        async with self._blob(path) as blob:
            await blob.delete_blob(**self._condition(version))

    def delete(self, path: str, version: str) -> None:
        sync(self.fs.loop, self._delete, path, version)


# File systems are known by the names of their classes, since their libraries are optional.
SERVERS: dict[str, type[Server]] = {
    "S3FileSystem": S3,
    "GCSFileSystem": GoogleCloud,
    "AzureBlobFileSystem": Azure,
}

"""fsspec's storage options in the words of `deltalake`, which has a storage client of its own.

An option that chooses the server or the identity is translated or refused. Dropped, it would send the request to the
default endpoint, with whatever keys the environment has.
"""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from qcdstream.errors import InputError
from qcdstream.locations import is_local, protocols_of

_S3_NAMES = {
    "key": "aws_access_key_id",
    "username": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "password": "aws_secret_access_key",
    "token": "aws_session_token",
    "aws_access_key_id": "aws_access_key_id",
    "aws_secret_access_key": "aws_secret_access_key",
    "aws_session_token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "profile": "aws_profile",
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
}
_S3FS_NAMES = {
    "access_key_id": "key",
    "secret_access_key": "secret",
    "session_token": "token",
    "endpoint": "endpoint_url",
    "endpoint_url": "endpoint_url",
    "profile": "profile",
}
_NO_BEARING_ON_READS = {
    *("allow_http", "conditional_put", "copy_if_not_exists", "s3_allow_unsafe_rename", "s3_locking_provider"),
    *("timeout", "connect_timeout", "max_retries", "retry_timeout", "ec2_metadata_disabled"),
}
_AZURE_NAMES = {
    "account_name": "azure_storage_account_name",
    "account_key": "azure_storage_account_key",
    "sas_token": "azure_storage_sas_key",
    "client_id": "azure_client_id",
    "client_secret": "azure_client_secret",
    "tenant_id": "azure_tenant_id",
}
_CONNECTION_STRING_NAMES = {
    "accountname": "azure_storage_account_name",
    "accountkey": "azure_storage_account_key",
    "sharedaccesssignature": "azure_storage_sas_key",
    "blobendpoint": "azure_storage_endpoint",
    "usedevelopmentstorage": "azure_storage_use_emulator",
}
_AZURE_SECRETS = {"azure_storage_account_key", "azure_storage_sas_key", "azure_client_secret"}


def delta_location(filesystem: Any, path: str) -> tuple[str, dict[str, str] | None]:
    """The URI and the options with which `deltalake` finds what `filesystem` has at `path`."""
    if is_local(filesystem):
        return Path(path).as_uri(), None
    protocols = protocols_of(filesystem)
    for scheme, translate in (("s3", _of_s3), ("gs", _of_google), ("az", _of_azure)):
        if scheme in protocols:
            options = {name: value for name, value in translate(filesystem).items() if value}
            if any(str(value).startswith("http:") for value in options.values()):
                options["allow_http"] = True
            return f"{scheme}://{path}", {k: "true" if v is True else str(v) for k, v in options.items()}
    raise InputError(
        f"A Delta table cannot be reached by {min(protocols)}. Keep it on a disk or an object store."
    )


def s3fs_options(given: Mapping[str, str]) -> dict[str, Any] | None:
    """The other way: `deltalake`'s options for S3 as s3fs takes them, or None if it has no word for one."""
    if "AWS_ENDPOINT" in os.environ and "AWS_ENDPOINT_URL" not in os.environ:  # which s3fs would not heed
        given = {"endpoint": os.environ["AWS_ENDPOINT"], **given}
    options: dict[str, Any] = {}
    for name, value in given.items():
        name = name.lower().removeprefix("aws_")
        if name in ("region", "default_region"):
            options["client_kwargs"] = {"region_name": value}
        elif name == "skip_signature":
            options["anon"] = value.lower() == "true"
        elif name in _S3FS_NAMES:
            options[_S3FS_NAMES[name]] = value
        elif name not in _NO_BEARING_ON_READS:
            return None
    return options


def _of_s3(filesystem: Any) -> dict[str, Any]:
    given = filesystem.storage_options
    if given.get("session"):
        raise _untranslatable("session", "key, secret and token, or profile")
    given = {**(given.get("client_kwargs") or {}), **{name: value for name, value in given.items() if value}}
    options = {_S3_NAMES[name]: value for name, value in given.items() if name in _S3_NAMES}
    return options | {"allow_invalid_certificates": given.get("verify") is False}


def _of_azure(filesystem: Any) -> dict[str, Any]:
    """From its attributes, in which adlfs has joined the options, the URL and the environment."""
    if filesystem.connection_string:  # adlfs then uses nothing else
        pairs = (part.partition("=") for part in filesystem.connection_string.split(";"))
        parts = {name.strip().lower(): value for name, _, value in pairs}
        options = {ours: parts.get(theirs) for theirs, ours in _CONNECTION_STRING_NAMES.items()}
        if (suffix := parts.get("endpointsuffix")) and "blobendpoint" not in parts:
            options["azure_storage_endpoint"] = f"https://{parts.get('accountname')}.blob.{suffix}"
        if not options["azure_storage_account_name"]:
            options["azure_storage_account_name"] = urlsplit(parts.get("blobendpoint", "")).netloc.split(".")[
                0
            ]
        return options
    options = {ours: getattr(filesystem, theirs, None) for theirs, ours in _AZURE_NAMES.items()}
    if host := getattr(filesystem, "account_host", None):
        options["azure_storage_endpoint"] = f"https://{host}"
    if credential := filesystem.storage_options.get("credential"):
        if not isinstance(credential, str):
            raise _untranslatable(
                "credential", "account_key, sas_token, or client_id with its secret and tenant"
            )
        options["azure_storage_sas_key" if "sig=" in credential else "azure_storage_account_key"] = credential
    has_secret = any(options.get(name) for name in _AZURE_SECRETS)
    return options | {"azure_skip_signature": filesystem.anon and not has_secret}


def _of_google(filesystem: Any) -> dict[str, Any]:
    given = filesystem.storage_options
    endpoint = given.get("endpoint_url") or os.environ.get("STORAGE_EMULATOR_HOST", "").replace("default", "")
    options = {"google_base_url": endpoint if "://" in endpoint or not endpoint else f"http://{endpoint}"}
    token = given.get("token")
    if token in (None, "google_default", "cloud"):  # both libraries then ask the environment
        return options
    if token == "anon":
        # Its writes ignore skip_signature, and would ask the machine's metadata server for an identity.
        no_key = dict.fromkeys(("client_email", "private_key", "private_key_id"), "") | {
            "disable_oauth": True
        }
        return options | {"google_skip_signature": True, "google_service_account_key": json.dumps(no_key)}
    if isinstance(token, Mapping) and token.get("type") == "service_account":
        return options | {"google_service_account_key": json.dumps(token)}
    if isinstance(token, str) and os.path.isfile(token):
        return options | {"google_application_credentials": token}
    raise _untranslatable("token", "the file or the contents of a service account's key, or 'anon'")


def _untranslatable(option: str, instead: str) -> InputError:
    return InputError(
        f"deltalake cannot use this {option!r} of storage_options. Give {instead}. To read, you can also open "
        "the table with deltalake and pass that."
    )

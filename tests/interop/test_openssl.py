"""Keys, ciphers and certificates, as OpenSSL makes them."""

import contextlib
import json
import os
import socket
import ssl
import subprocess

import pytest
from conftest import PATIENCE, free_port


@pytest.fixture
def version_1(tmp_path):
    """The files of a certificate and its key."""
    certificate, key = tmp_path / "v1.crt", tmp_path / "v1.key"
    request = subprocess.check_output(
        ["openssl", "req", "-new", "-newkey", "rsa:2048", "-nodes", "-keyout", key]
        + ["-subj", "/CN=smsc"]
    )
    # Without a configuration, no version of OpenSSL has an extension to add.
    subprocess.run(
        ["openssl", "x509", "-req", "-signkey", key, "-out", certificate],
        input=request,
        env=os.environ | {"OPENSSL_CONF": os.devnull},
        check=True,
    )
    assert b"Version: 1" in subprocess.check_output(
        ["openssl", "x509", "-text", "-in", certificate]
    )
    return certificate, key


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("is_pinned", [True, False])
def test_an_smscs_is_trusted_only_if_it_is_pinned(gateway, version_1, version, is_pinned):
    context, port = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), free_port()
    context.load_cert_chain(*version_1)
    context.maximum_version = version
    pin = f"SSL_CAFILE={version_1[0]}" if is_pinned else ""
    gateway.edit(f":{gateway.smsc.port}", f":{port}\nSSL\n{pin}")
    with socket.create_server(("127.0.0.1", port)) as listener:
        listener.settimeout(PATIENCE)
        probe = subprocess.Popen(
            gateway.command("probe", "operator", "--json"), stdout=subprocess.PIPE
        )
        if is_pinned:
            with context.wrap_socket(listener.accept()[0], server_side=True) as smsc:
                assert b"account" in smsc.recv(100)
        else:
            with pytest.raises(OSError):
                context.wrap_socket(listener.accept()[0], server_side=True)
    tls = json.loads(probe.communicate(timeout=PATIENCE)[0])["steps"][2]
    assert (tls["step"], tls["ok"]) == ("tls", is_pinned)
    assert is_pinned or "version 1" in tls["advice"]


def test_our_own_is_refused_for_its_version(gateway, version_1):
    files = "SSL\nSSL_CERTFILE={}\nSSL_KEYFILE={}".format(*version_1)
    gateway.edit("USERDB=users", f"USERDB=users\n{files}")
    verify = subprocess.run(gateway.command("verify"), capture_output=True, text=True, check=False)
    assert verify.returncode == 1
    assert "X.509 version 1" in verify.stdout + verify.stderr


@pytest.mark.parametrize(
    ("key", "ciphers", "works"),
    [
        ("rsa:2048", "ECDHE+AESGCM", True),
        ("rsa:2048", "ECDHE+CHACHA20", True),
        ("rsa:2048", "ECDHE+AES+SHA256:!AESGCM", False),
        ("rsa:2048", "kRSA+AESGCM", False),
        ("rsa:1024", "ECDHE+AESGCM", False),
        ("ec -pkeyopt ec_paramgen_curve:P-256", None, True),
        ("ec -pkeyopt ec_paramgen_curve:P-384", None, True),
        ("ec -pkeyopt ec_paramgen_curve:P-521", None, False),
        ("ed25519", None, True),
    ],
)
def test_an_smsc_needs_the_keys_and_ciphers_that_the_manual_lists(
    gateway, tmp_path, key, ciphers, works
):
    files = tmp_path / "smsc.crt", tmp_path / "smsc.key"
    subprocess.run(
        ["openssl", "req", "-x509", "-newkey", *key.split(), "-nodes", "-subj", "/CN=smsc"]
        + ["-out", files[0], "-keyout", files[1]],
        check=True,
    )
    context, port = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), free_port()
    if ciphers:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(f"{ciphers}:@SECLEVEL=0")
    context.load_cert_chain(*files)
    gateway.edit(f":{gateway.smsc.port}", f":{port}\nSSL\nSSL_CAFILE={files[0]}")
    with socket.create_server(("127.0.0.1", port)) as listener:
        listener.settimeout(PATIENCE)
        probe = subprocess.Popen(
            gateway.command("probe", "operator", "--json"), stdout=subprocess.PIPE
        )
        with (
            contextlib.suppress(OSError),
            context.wrap_socket(listener.accept()[0], server_side=True) as smsc,
        ):
            smsc.recv(100)
    tls = json.loads(probe.communicate(timeout=PATIENCE)[0])["steps"][2]
    assert (tls["step"], tls["ok"]) == ("tls", works)

"""The .deb, unpacked and not installed."""

import subprocess

from conftest import HERE


def output(*command, **options):
    return subprocess.check_output(command, text=True, **options)


def test_the_package_runs_outside_the_checkout_and_has_its_manuals(tmp_path):
    package = output(HERE / "../../scripts/package").strip()
    assert "libc6" in output("dpkg-deb", "--field", package, "Depends")
    output("dpkg-deb", "--extract", package, tmp_path)
    for file in (
        "lib/systemd/system/emgd.service",
        "usr/share/man/man1/emgd.1.gz",
        "usr/share/man/man1/emgd-queue-list.1.gz",
        "usr/share/bash-completion/completions/emgd",
    ):
        assert (tmp_path / file).stat().st_size > 0
    show = output(tmp_path / "usr/bin/emgd", "demo", "--exit", cwd=tmp_path, env={}, timeout=60)
    assert "rejected with 0x58" in show

# shellcheck shell=bash
# Shared by the scripts: moves to the checkout, installs what is missing, and links RocksDB.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
CACHE=$PWD/.cache

say() { printf '%s\n' "$*" >&2; }
die() { say "error: $*"; exit 1; }
has() { command -v "$1" >/dev/null; }
is_debian() { has apt-get && has dpkg-query; }

as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif has sudo; then
        sudo "$@"
    else
        die "this needs root, and there is no sudo: $*"
    fi
}

apt_get() { as_root env DEBIAN_FRONTEND=noninteractive apt-get -qq -o Dpkg::Use-Pty=0 "$@" >/dev/null; }

# Prints those of the named packages that are not installed.
missing() {
    local package
    for package in "$@"; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || echo "$package"
    done
}

# Installs libraries and tools. Packages that bring a service go through `unpack`.
need() {
    is_debian || return 0
    local packages
    mapfile -t packages < <(missing "$@")
    [ ${#packages[@]} -gt 0 ] || return 0
    say "Installing system packages: ${packages[*]}"
    apt_get update
    apt_get install -y --no-install-recommends "${packages[@]}"
}

# Puts servers on the PATH without installing them, because installing one also starts its
# service. The packages, and those that they need, are unpacked into the cache.
unpack() {
    is_debian || return 0
    local root=$CACHE/servers wanted package downloads
    for wanted in "$@"; do
        [ ! -e "$root/.has-$wanted" ] || continue
        say "Unpacking $wanted into .cache (no service is installed or started)"
        [ -n "${lists_are_fresh:-}" ] || apt_get update
        lists_are_fresh=yes
        mkdir -p "$root"
        downloads=$(mktemp -d)
        # shellcheck disable=SC2046
        (cd "$downloads" && apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$wanted" \
            $(apt-get -s install --no-install-recommends "$wanted" | awk '/^Inst / { print $2 }'))
        for package in "$downloads"/*.deb; do dpkg-deb -x "$package" "$root"; done
        rm -r "$downloads"
        touch "$root/.has-$wanted"
    done
    local libraries
    libraries=lib/$(cc -print-multiarch)
    export PATH=$root/usr/sbin:$root/usr/bin:$PATH
    export LD_LIBRARY_PATH=$root/usr/$libraries:$root/$libraries${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
}

# Makes a Python environment in the cache from a requirements file, and puts it on the PATH.
python_env() {
    local env=$CACHE/$1 requirements=$2
    need python3 python3-venv
    if ! cmp -s "$requirements" "$env/requirements.txt"; then
        say "Installing Python packages into .cache: $(xargs <"$requirements")"
        python3 -m venv --clear "$env"
        "$env/bin/pip" install -q -r "$requirements"
        cp "$requirements" "$env/requirements.txt"
    fi
    export PATH=$env/bin:$PATH
}

# Prepares cargo to build emgd. With the distribution's RocksDB that takes minutes instead of a
# quarter of an hour. The choice is saved in .cargo/config.toml, so plain cargo follows it.
prepare_build() {
    has cargo || die "Rust is not installed. Get it from https://rustup.rs"
    need build-essential libclang-dev librocksdb-dev
    local library shim=$CACHE/rocksdb
    library=$(cc -print-file-name=librocksdb.so)
    if ! is_debian || [ ! -e "$library" ]; then
        say "Building the bundled RocksDB: about 17 minutes on 2 cores, once for each profile."
        say "It needs a C++20 compiler and libclang."
        return
    fi
    [ ! -e "$shim/librocksdb.so" ] || [ ! -e .cargo/config.toml ] || return 0
    mkdir -p "$shim" .cargo
    # The crate's drop code names one function that RocksDB 7 lacks. It never runs, because emgd
    # makes no WriteBufferManager. A linker script groups the library with a weak stand-in.
    cc -c -fPIC -x c -o "$shim/stand-in.o" - <<'C'
#include <stdlib.h>
__attribute__((weak)) void rocksdb_write_buffer_manager_destroy(void *manager) { abort(); }
C
    printf 'GROUP ( "%s" "%s" )\n' "$(realpath "$library")" stand-in.o >"$shim/librocksdb.so"
    grep -qs ROCKSDB_LIB_DIR .cargo/config.toml || cat >>.cargo/config.toml <<'TOML'
[env]
ROCKSDB_LIB_DIR = { value = ".cache/rocksdb", relative = true }
TOML
}

# Builds the release binary, and names it in EMGD.
build_release() {
    prepare_build
    cargo build --release --locked
    EMGD=$(realpath "${CARGO_TARGET_DIR:-target}/release/emgd")
    export EMGD
}

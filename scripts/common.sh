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

# Puts the tools of requirements.txt and package.json in the cache, and on the PATH. Node.js comes
# as a Python package, because some distributions' own is too old.
toolbox() {
    local box=$CACHE/tools wanted
    need python3 python3-venv
    wanted=$(cat scripts/requirements.txt scripts/package-lock.json | cksum)
    if [ "$(cat "$box/installed" 2>/dev/null)" != "$wanted" ]; then
        say "Installing linters and test peers into .cache"
        python3 -m venv --clear "$box"
        "$box/bin/pip" install -q --disable-pip-version-check -r scripts/requirements.txt
        cp scripts/package.json scripts/package-lock.json "$box"
        PATH=$box/bin:$PATH npm ci --prefix "$box" --silent --ignore-scripts
        echo "$wanted" >"$box/installed"
    fi
    export PATH=$box/bin:$box/node_modules/.bin:$PATH NODE_PATH=$box/node_modules
}

# Prepares cargo to build emgd. With the distribution's RocksDB that takes minutes instead of a
# quarter of an hour. The choice is saved in .cargo/config.toml, so plain cargo follows it.
prepare_build() {
    has cargo || die "Rust is not installed. Get it from https://rustup.rs"
    need build-essential libclang-dev librocksdb-dev
    local shim=$CACHE/rocksdb
    if ! is_debian || dpkg --compare-versions "$(dpkg-query -W -f '${Version}' librocksdb-dev)" lt 7.8; then
        say "Building the bundled RocksDB: 17 to 30 minutes on 2 cores, once for each profile."
        say "It needs a C++20 compiler and libclang."
        return
    fi
    mkdir -p "$shim" .cargo
    if [ scripts/rocksdb-shim.cc -nt "$shim/shim.o" ]; then
        c++ -c -std=c++20 -fPIC -fno-rtti -o "$shim/shim.o" scripts/rocksdb-shim.cc
        # A linker script in the library's place, which brings both.
        printf 'GROUP ( shim.o "%s" -lstdc++ )\n' "$(cc -print-file-name=librocksdb.so)" >"$shim/librocksdb.so"
    fi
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

# Builds an earlier commit, once, and prints the path of its binary.
build_commit() {
    local commit binary builds=$CACHE/builds
    commit=$(git rev-parse --quiet --verify "$1^{commit}") || die "there is no commit $1 in this clone"
    binary=$builds/emgd-${commit:0:7}
    if [ ! -x "$binary" ]; then
        rm -rf "$builds/source" && mkdir -p "$builds/source"
        git archive "$commit" | tar -xm -C "$builds/source"
        cargo build --release --locked --manifest-path "$builds/source/Cargo.toml" \
            --target-dir "$builds/target" || die "$1 does not build"
        cp "$builds/target/release/emgd" "$binary"
    fi
    echo "$binary"
}

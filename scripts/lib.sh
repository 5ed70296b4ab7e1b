# Shared by the scripts here: moves to the project root and installs what a machine lacks.
# shellcheck shell=bash

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit 1
PATH="$PATH:/usr/sbin:/sbin"
TARGET_DIR="${CARGO_TARGET_DIR:-$PWD/target}"
export PATH TARGET_DIR

fail() {
    echo "error: $*" >&2
    exit 1
}

# skip TEST REASON says that a test cannot run here. Under SIDEKICK_NO_SKIPS that is a failure.
skip() {
    [ -z "${SIDEKICK_NO_SKIPS:-}" ] || fail "$1 cannot run, and SIDEKICK_NO_SKIPS is set: $2"
    echo "skipped $1: $2" >&2
}

# wait_for PATTERN FILE waits up to ten seconds for a program to log a line.
wait_for() {
    for _ in $(seq 200); do
        ! grep -qs "$1" "$2" || return 0
        sleep 0.05
    done
    fail "$(cat "$2")"
}

as_root() {
    if [ "$(id -u)" -eq 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "cannot run '$*': run it as root, then try again"
    fi
}

# Installs those of the named Debian packages that are missing.
need_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        echo "warning: not Debian or Ubuntu; make sure that you have the like of: $*" >&2
        return 0
    fi
    for package in "$@"; do
        dpkg-query -W -f='${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    [ "${#missing[@]}" -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# has_rust VERSION succeeds if the rustc on PATH is at least that new.
has_rust() {
    local found
    found=$(rustc --version 2>/dev/null | cut -d' ' -f2) || true
    [ "$(printf '%s\n' "$1" "${found:-0}" | sort -V | head -n 1)" = "$1" ]
}

# Distributions ship a compiler that is too old, so a missing or old one comes from rustup.
need_rust() {
    local wanted
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    has_rust "$wanted" && return 0
    PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    has_rust "$wanted" && return 0
    echo "Installing Rust with rustup, because $wanted or later is needed" >&2
    if command -v rustup >/dev/null; then
        rustup toolchain install stable
    else
        need_packages curl
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path
    fi
    export RUSTUP_TOOLCHAIN=stable
}

# BoringSSL needs a C++ compiler, cmake, git and libclang; real runs need ip and ethtool.
need_build_tools() {
    need_packages build-essential ca-certificates cmake ethtool git iproute2 libclang-dev util-linux
    need_rust
}

# Sets Cargo up to build for 64-bit ARM, and to run what it builds under QEMU.
ARM_TARGET=aarch64-unknown-linux-gnu
need_arm() {
    need_packages gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
    [ -d "$(rustc --print target-libdir --target "$ARM_TARGET")" ] || rustup target add "$ARM_TARGET" ||
        fail "install Rust's standard library for $ARM_TARGET, then try again"
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
    export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER=qemu-aarch64 QEMU_LD_PREFIX=/usr/aarch64-linux-gnu
}

# The release that every later one has to work with, and where its source is unpacked.
RELEASED_COMMIT=ca8ecbdd2f5fe59795d1971fde0aafdd4e028e90
RELEASED="$TARGET_DIR/released"

# Fails if the checkout lacks that commit, as a shallow clone does.
unpack_release() {
    [ ! -f "$RELEASED/Cargo.toml" ] || return 0
    git cat-file -e "$RELEASED_COMMIT" 2>/dev/null || return 1
    mkdir -p "$RELEASED"
    git archive "$RELEASED_COMMIT" | tar -x -C "$RELEASED"
}

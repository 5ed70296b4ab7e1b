# Mixes the released binaries with today's. SIDEKICK_RELEASED names a folder that has them already.
# shellcheck shell=bash

if [ -z "${SIDEKICK_RELEASED:-}" ]; then
    unpack_release || fail "this checkout lacks the released commit; fetch the whole history"
    CARGO_TARGET_DIR="$RELEASED/target" cargo build --locked --release \
        --manifest-path "$RELEASED/Cargo.toml" --package sidekick --package sidekick-proxy >&2
    export SIDEKICK_RELEASED="$RELEASED/target/release"
fi
"$(program sidekick-lab targets)" release

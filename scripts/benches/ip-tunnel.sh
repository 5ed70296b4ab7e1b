# Unmodified programs through `tunnel up`, beside Debian's kcptun.
# shellcheck shell=bash

command -v kcptun-client >/dev/null || need_packages kcptun >&2
"$(program sidekick-lab targets)" ip-tunnel

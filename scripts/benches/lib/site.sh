# A scratch site for the benches that run `sidekick serve` beside Caddy.
# shellcheck shell=bash

# Moves to a new folder with `root`, `cert.pem` and `key.pem`, which goes when the shell exits.
enter_site() {
    site=$(mktemp -d)
    trap 'rm -rf "$site"' EXIT
    cd "$site" || exit
    mkdir root
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -keyout key.pem -out cert.pem 2>/dev/null
}

# Prints a port below the ephemeral range that no TCP or UDP socket has.
free_port() {
    local port
    while port=$((20000 + RANDOM % 10000)) && [ -n "$(ss -Htuan "sport = :$port")" ]; do :; done
    echo "$port"
}

# caddyfile PORT PROTOCOLS [DIRECTIVE] prints the settings of a Caddy that contacts nobody.
caddyfile() {
    cat <<END
{
    admin off
    auto_https off
    servers {
        protocols $2
    }
}
https://localhost:$1 {
    bind 127.0.0.1
    tls cert.pem key.pem
    ${3:-}
    root * root
    file_server
}
END
}

# Starts Caddy in the background, on the folder's `Caddyfile`.
start_caddy() {
    HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run --config Caddyfile >caddy.log 2>&1 &
}

# await_port tcp|udp PORT waits up to ten seconds for a server to listen there.
await_port() {
    for _ in $(seq 200); do
        [ -z "$(ss -Hln "--$1" "sport = :$2")" ] || return 0
        sleep 0.05
    done
    fail "no server has opened $1 port $2; run it by hand to see why"
}

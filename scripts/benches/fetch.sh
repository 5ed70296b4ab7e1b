# 100 small files over a long path, beside ngtcp2's client, and downloads whose path breaks.
# shellcheck shell=bash

fetch_trials=7
fetch_relay=$PWD/scripts/benches/relay.py

# fetch_start SERVER RELAY_ARGUMENT... starts a server behind a relay, and sets $port and $relay.
# Call it in a subshell, whose end stops both.
fetch_start() {
    local own
    own=$(python3 -c 'import socket; s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("127.0.0.1", 0)); print(s.getsockname()[1])')
    case $1 in
    ngtcp2) gtlsserver -q -d root 127.0.0.1 "$own" key.pem cert.pem >/dev/null 2>&1 & ;;
    Caddy)
        printf '{\nadmin off\nauto_https off\n}\n:%s {\nbind 127.0.0.1\ntls cert.pem key.pem\nroot * root\nfile_server\n}\n' "$own" >Caddyfile
        HOME=$PWD XDG_CONFIG_HOME=$PWD XDG_DATA_HOME=$PWD caddy run --config Caddyfile >/dev/null 2>&1 &
        ;;
    *) sidekick serve --listen "127.0.0.1:$own" --root root --cert cert.pem --key key.pem >/dev/null & ;;
    esac
    server=$!
    rm -f relay.port
    python3 "$fetch_relay" "$own" "${@:2}" >relay.port &
    relay=$!
    trap 'kill -KILL "$server" "$relay"' EXIT
    wait_for . relay.port
    port=$(cat relay.port)
    sidekick fetch -sSfk --http3-only --retry 50 --retry-all-errors --retry-delay 100ms -o /dev/null "https://localhost:$own/small0" 2>/dev/null ||
        fail "$1 did not start; run it by hand to see why"
}

# fetch_time COMMAND... prints the seconds that it takes to fill down/ with the small files.
fetch_time() {
    local start=$EPOCHREALTIME
    timeout 60 "$@" >&2
    awk -v start="$start" -v end="$EPOCHREALTIME" 'BEGIN { print end - start }'
    diff -rq -x large root down >&2 || fail "the files that $1 fetched differ from the originals"
    rm down/*
}

fetch_median() {
    sort -n "$1" | awk '{ time[NR] = $1 } END { print time[int((NR + 1) / 2)] }'
}

fetch_parallel_row() (
    fetch_start "$1" 50
    urls=("https://127.0.0.1:$port/small"{0..99})
    ours=(sidekick fetch -sSfk --http3-only --remote-name-all --output-dir down "${urls[@]}")
    for _ in $(seq "$fetch_trials"); do
        fetch_time gtlsclient -q --exit-on-all-streams-close --download down 127.0.0.1 "$port" "${urls[@]}" >>"$1.theirs"
        fetch_time "${ours[@]}" -Z >>"$1.ours"
    done
    awk -v name="$1" -v theirs="$(fetch_median "$1.theirs")" -v ours="$(fetch_median "$1.ours")" -v turn="$(fetch_time "${ours[@]}")" 'BEGIN {
        ratio = sprintf("%.2f", ours / theirs)
        printf "| %s | %.3f | %.3f | %s (target ≤ 1)%s | %.1f |\n", name, theirs, ours, ratio, (ratio + 0 > 1 ? " **missed**" : ""), turn }'
)

# fetch_break_row SERVER SECONDS: the link is gone for that long, or for 0 the client's port changes.
fetch_break_row() (
    fetch_start "$1" 30 10
    sidekick fetch -sSfk -m 100 --stats stats.json -C - -o down/large "https://127.0.0.1:$port/large" &
    client=$!
    size() { stat -c %s down/large.sidekick-part 2>/dev/null || echo "$1"; }
    while [ "$(size 0)" -lt 1000000 ] && kill -0 "$client"; do sleep 0.02; done
    if [ "$2" = 0 ]; then
        event="A new port"
        kill -USR2 "$relay"
    else
        event="Gone for $2 s"
        kill -USR1 "$relay"
        sleep "$2"
        kill -USR1 "$relay"
    fi
    start=$EPOCHREALTIME
    # More than was under way in the relay.
    enough=$(($(size 0) + 300000))
    while [ "$(size "$enough")" -lt "$enough" ] && kill -0 "$client"; do sleep 0.02; done
    pause=$(awk -v start="$start" -v end="$EPOCHREALTIME" 'BEGIN { printf "%.1f", end - start }')
    wait "$client" && cmp -s root/large down/large && file=intact || file='**missed**'
    echo "| $1 | $event | $pause | $(sed -n 's/.*"connects": \([0-9]*\).*/\1/p' stats.json) | $file |"
    rm -f down/*
)

(
    need_packages openssl python3 >&2
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    cd "$work" || exit
    mkdir root down
    # ngtcp2's server takes a name that is a number for the length of a body to make up.
    for name in small{0..99}; do
        head -c 5000 /dev/urandom >"root/$name"
    done
    head -c 5000000 /dev/urandom >root/large
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -keyout key.pem -out cert.pem 2>/dev/null
    printf "\n| Server | ngtcp2's client, s | \`fetch -Z\`, s | Time, of ngtcp2's | \`fetch\` in turn, s |\n|---|---|---|---|---|\n"
    for name in Caddy ngtcp2 Ours; do
        fetch_parallel_row "$name"
    done
    printf '\n| Server | The link | Seconds until another 300 kB have come | Connections | The file |\n|---|---|---|---|---|\n'
    fetch_break_row Caddy 0
    fetch_break_row Caddy 40
    fetch_break_row Ours 0
)

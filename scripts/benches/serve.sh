# Answers a second and peak memory of `sidekick serve` and of Caddy, for 100 clients on loopback.
# shellcheck shell=bash

serve_clients=100
serve_seconds=3
serve_trials=3

# serve_trial SERVER BYTES REQUESTS prints answers a second, the server's peak in kB, and its
# microseconds of CPU time for each answer.
serve_trial() (
    port=$(free_port)
    if [ "$1" = caddy ]; then
        caddyfile "$port" "h1 h2 h3" >Caddyfile
        start_caddy
    else
        sidekick serve --stack "$1" --listen "127.0.0.1:$port" --root root --cert cert.pem --key key.pem >/dev/null &
    fi
    server=$!
    trap 'kill -KILL "$server"' EXIT
    await_port udp "$port"
    rate=$("$serve_load" "127.0.0.1:$port" "/$2" "$2" "$serve_clients" "$serve_seconds" "$3") || exit
    awk -v rate="$rate" -v seconds="$serve_seconds" -v hertz="$(getconf CLK_TCK)" '
        $1 == "VmHWM:" { peak = $2 }
        FILENAME ~ /stat$/ { cpu = ($14 + $15) / hertz }
        END { print rate, peak, 1e6 * cpu / (rate * seconds) }' "/proc/$server/status" "/proc/$server/stat"
)

# The trial with the median rate, and the largest peak.
serve_summary() {
    sort -n "$1.trials" | awk '{ rate[NR] = $1; cpu[NR] = $3; if ($2 > peak) peak = $2 }
        END { middle = int((NR + 1) / 2); print rate[middle], peak * 1.024 / 1000, cpu[middle] }'
}

# serve_rows NAME BYTES REQUESTS
serve_rows() {
    local server
    rm -f ./*.trials
    head -c "$2" /dev/urandom >"root/$2"
    for _ in $(seq "$serve_trials"); do
        for server in caddy quiche tquic; do
            serve_trial "$server" "$2" "$3" >>"$server.trials"
        done
    done
    for server in caddy quiche tquic; do
        awk -v load="$1" -v server="$server" '
            function judged(ratio, target, met) {
                return server == "caddy" ? "" : sprintf("%.2f (target %s)%s", ratio, target, met ? "" : " **missed**")
            }
            { printf "| %s | %s | %d | %s | %.0f | %s | %.0f |\n", server == "caddy" ? load : "",
                  server == "caddy" ? "Caddy" : "Ours on " server,
                  $1, judged($1 / $4, "≥ 1", $1 >= $4), $2, judged($2 / $5, "< 1", $2 < $5), $3 }
        ' <<<"$(serve_summary "$server") $(serve_summary caddy)"
    done
}

(
    need_packages openssl >&2
    # shellcheck source=scripts/benches/lib/site.sh
    . scripts/benches/lib/site.sh
    serve_load=$(program sidekick load)
    enter_site
    printf '\n| Load | Server | Answers a second | Of Caddy | Peak, MB | Of Caddy | CPU for each, µs |\n|---|---|---|---|---|---|---|\n'
    serve_rows "5 kB" 5000 5000
    serve_rows "100 kB" 100000 5000
    serve_rows "5 kB, a connection for each" 5000 1
)

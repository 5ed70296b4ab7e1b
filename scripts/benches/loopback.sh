# A 1 GB file from disk to disk over loopback, unassisted: time and peak memory of each end.
# shellcheck shell=bash

loopback_trials=5
loopback_bytes=1000000000

# Waits until the process has a UDP socket, and prints its port.
loopback_port() {
    local port
    for _ in $(seq 100); do
        port=$(ss -Hulnp | sed -n "s/.*127\.0\.0\.1:\([0-9]*\) .*pid=$1,.*/\1/p")
        [ -z "$port" ] || { echo "$port"; return; }
        sleep 0.05
    done
    fail "the server did not start; run it by hand to see why"
}

# loopback_trial SERVER CLIENT prints seconds, then the client's and the server's peak in kB.
loopback_trial() (
    case $1 in
    ngtcp2) gtlsserver -q -d root 127.0.0.1 0 key.pem cert.pem >/dev/null 2>&1 & ;;
    *) sidekick serve --stack "$1" --assist off --listen 127.0.0.1:0 --root root --cert cert.pem --key key.pem >/dev/null & ;;
    esac
    server=$!
    trap 'kill "$server"' EXIT
    port=$(loopback_port "$server") || exit
    url="https://127.0.0.1:$port/file"
    case $2 in
    ngtcp2) client=(gtlsclient -q --exit-on-all-streams-close --download down 127.0.0.1 "$port" "$url") ;;
    *) client=(sidekick fetch -sSfk --assist off -o down/file "$url") ;;
    esac
    rm -f down/file
    command time -f '%e %M' -o usage timeout 120 "${client[@]}" >&2
    cmp -s root/file down/file || fail "the file that $1 moved differs from the original"
    echo "$(cat usage) $(awk '$1 == "VmHWM:" { print $2 }' "/proc/$server/status")"
)

# The median time, and the largest peaks.
loopback_summary() {
    sort -n "$1.trials" | awk '{ time[NR] = $1; if ($2 > client) client = $2; if ($3 > server) server = $3 }
        END { print time[int((NR + 1) / 2)], client * 1.024 / 1000, server * 1.024 / 1000 }'
}

loopback_row() {
    awk -v name="$2" -v ours="$([ "$1" = ngtcp2 ] || echo 1)" -v bytes="$loopback_bytes" '
        function memory(mb) { return sprintf("%.0f", mb) (ours ? " (target < 100)" (mb < 100 ? "" : " **missed**") : "") }
        { ratio = $4 / $1
          printf "| %s | %.2f | %.0f | %.2f%s | %s | %s |\n", name, $1, bytes * 8 / $1 / 1e6, ratio,
              ours ? " (target ≥ 1)" (ratio < 1 ? " **missed**" : "") : "", memory($2), memory($3) }
    ' <<<"$(loopback_summary "$1") $(loopback_summary ngtcp2)"
}

(
    need_packages openssl time >&2
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    cd "$work" || exit
    mkdir root down
    head -c "$loopback_bytes" /dev/urandom >root/file
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -keyout key.pem -out cert.pem 2>/dev/null
    for _ in $(seq "$loopback_trials"); do
        for pair in ngtcp2 quiche tquic; do
            # A virtual machine can take seconds to map memory that lay idle, so that is done first.
            cp root/file down/file
            loopback_trial "$pair" "$pair" >>"$pair.trials"
        done
    done
    printf '\n| Server and client | Seconds | Goodput | Speed, of ngtcp2 | Client, MB | Server, MB |\n|---|---|---|---|---|---|\n'
    loopback_row ngtcp2 "ngtcp2's"
    loopback_row quiche "Ours, server on quiche"
    loopback_row tquic "Ours, server on tquic"
    printf '\n| ngtcp2-client downloads from | Seconds | The file |\n|---|---|---|\n'
    for stack in quiche tquic; do
        trial=$(loopback_trial "$stack" ngtcp2)
        echo "| Our server on $stack | ${trial%% *} | intact |"
    done
)

# One TCP flow between two namespaces on a veth pair, through `tunnel up` and through wireguard-go.
# shellcheck shell=bash

# Runs as root of a private network, which is the client's. The server has a namespace inside it.
veth_trials() {
    local trials=5 seconds=3 way name
    set -euo pipefail
    server() { nsenter --net=/run/netns/server "$@"; }
    mount -t tmpfs tmpfs /run
    cd /run || exit
    ip netns add server
    ip link add veth up type veth peer name veth netns server
    ip address add 192.0.2.2/24 dev veth
    server ip -batch - <<<$'link set lo up\nlink set veth up\naddress add 192.0.2.1/24 dev veth'

    echo bench >token
    server sidekick tunnel serve --listen 192.0.2.1:4434 --token-file token \
        --pool 203.0.113.0/24 --allow 203.0.113.1 >serve.log 2>&1 &
    wait_for listening serve.log
    sidekick tunnel up --tunnel https://192.0.2.1:4434 -k --token-file token --route 203.0.113.1 >up.log 2>&1 &
    wait_for 'is up' up.log

    (umask 077 && wg genkey >client.key && wg genkey >server.key)
    export WG_I_PREFER_BUGGY_USERSPACE_TO_POLISHED_KMOD=1
    wireguard-go client 2>/dev/null
    server wireguard-go server 2>/dev/null
    wg set client private-key client.key peer "$(wg pubkey <server.key)" allowed-ips 0.0.0.0/0 endpoint 192.0.2.1:51820
    server wg set server private-key server.key listen-port 51820 peer "$(wg pubkey <client.key)" allowed-ips 0.0.0.0/0
    ip -batch - <<<$'address add 198.51.100.2/24 dev client\nlink set client up'
    server ip -batch - <<<$'address add 198.51.100.1/24 dev server\nlink set server up'

    server iperf3 --server --forceflush >iperf.log &
    wait_for listening iperf.log
    rate() {
        iperf3 --client "$@" --congestion cubic --time "$seconds" --format m | awk '/receiver/ { print $7 }'
    }
    median() { sort -n "$1" | sed -n "$(((trials + 1) / 2))p"; }
    printf '\n| One TCP CUBIC flow over veth | Our tunnel | wireguard-go | Ratio |\n|---|---|---|---|\n'
    for name in Download Upload; do
        way=()
        [ "$name" = Upload ] || way=(--reverse)
        for _ in $(seq "$trials"); do
            rate 203.0.113.1 "${way[@]}" >>"$name.ours"
            rate 198.51.100.1 "${way[@]}" >>"$name.theirs"
        done
        awk -v name="$name" -v ours="$(median "$name.ours")" -v theirs="$(median "$name.theirs")" 'BEGIN {
            printf "| %s | %d | %d | %.2f (target ≥ 1)%s |\n", name, ours, theirs, ours / theirs, ours < theirs ? " **missed**" : "" }'
    done
}

command -v iperf3 >/dev/null || need_packages iperf3 >&2
command -v wireguard-go >/dev/null || need_packages wireguard-go >&2
command -v wg >/dev/null || need_packages wireguard-tools >&2
# All that it starts ends with its PID namespace.
unshare -Urnm --pid --fork --kill-child --mount-proc bash -c "$(declare -f fail wait_for veth_trials); veth_trials"

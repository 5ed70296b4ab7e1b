# Memory and descriptors of the proxy, the servers and the tunnel, under churn and faults.
# SIDEKICK_SOAK_MINUTES shortens it for a trial.
# shellcheck shell=bash

# Runs as root of a private network, which is the client's. The other hosts have namespaces inside it:
#   client 192.0.2.x --near-- 192.0.2.1 gateway 198.51.100.2 --far-- 198.51.100.1 server
soak_network() {
    local benches=$1 minutes=$2
    set -euo pipefail
    on() { nsenter "--net=/run/netns/$1" "${@:2}"; }
    mount -t tmpfs tmpfs /run
    cd /run || exit
    # Copies, so that a build during the run changes nothing.
    mkdir bin
    cp "$(command -v sidekick)" "$(command -v sidekick-proxy)" "$benches"/soak*.py bin
    PATH=/run/bin:$PATH

    python3 bin/soak_link.py near lan 10 2 >near.log 2>&1 &
    local near=$!
    python3 bin/soak_link.py wan far 15 0 >far.log 2>&1 &
    wait_for ready near.log
    wait_for ready far.log
    ip -batch - <<END
netns add gateway
netns add server
link set lan netns gateway
link set wan netns gateway
link set far netns server
link set lo up
link set near up
address add 192.0.2.2/24 dev near
route add default via 192.0.2.1
END
    on gateway ip -batch - <<END
link set lo up
link set lan up
link set wan up
address add 192.0.2.1/24 dev lan
address add 198.51.100.2/24 dev wan
END
    on server ip -batch - <<END
link set lo up
link set far up
address add 198.51.100.1/24 dev far
address add 203.0.113.1/32 dev lo
address add 203.0.113.2/32 dev lo
route add default via 198.51.100.2
END
    on gateway tee /proc/sys/net/ipv4/ip_forward <<<1 >/dev/null
    echo 1 >/proc/sys/net/ipv4/conf/near/promote_secondaries

    echo soak >token
    openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=soak \
        -keyout key.pem -out cert.pem 2>/dev/null
    python3 bin/soak.py "$minutes" "$near"
}

soak_minutes=${SIDEKICK_SOAK_MINUTES:-30}
[[ $soak_minutes =~ ^[1-9][0-9]{0,3}$ ]] || fail "SIDEKICK_SOAK_MINUTES is a whole number of minutes, such as 2"
need_packages curl openssl python3 >&2
# All that it starts ends with its PID namespace.
unshare -Urnm --pid --fork --kill-child --mount-proc \
    bash -c "$(declare -f fail wait_for soak_network); soak_network \"\$@\"" soak "$PWD/scripts/benches" "$soak_minutes"

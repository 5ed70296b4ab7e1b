# The machine that a block of the manual runs on: private namespaces and a scratch folder, with the
# interface `lan`, a few files, and a server for https://example.org. Nothing else can be reached.
# shellcheck shell=bash
set -euo pipefail
# shellcheck source=scripts/lib.sh
. scripts/lib.sh

# start PATTERN COMMAND... runs a server as if in another terminal, and returns once it is ready.
start() {
    local log
    log=$(mktemp -p /run)
    command "${@:2}" >"$log" 2>&1 &
    wait_for "$1" "$log"
}

sudo() {
    "$@"
}

sidekick() {
    case "$*" in
    serve\ * | tunnel\ serve\ * | tunnel\ forward\ * | media\ receive\ *) start listening sidekick "$@" ;;
    media\ send\ *--duration*) command sidekick "$@" ;;
    media\ send\ *) command sidekick "$@" --duration 100ms ;;
    *) command sidekick "$@" ;;
    esac
}

sidekick-proxy() {
    case "$*" in
    *--check*) command sidekick-proxy "$@" ;;
    *) start ready sidekick-proxy "$@" ;;
    esac
}

# A run is cut down to one short trial of each variant.
sidekick-lab() {
    case "$*" in
    run\ *--trials*) command sidekick-lab "$@" --set work.time_limit=300ms ;;
    run\ *) command sidekick-lab "$@" --set work.time_limit=300ms --trials 1 ;;
    *) command sidekick-lab "$@" ;;
    esac
}

mount -t tmpfs none /run
mkdir -p /run/origin/root /run/home/docs
ip link set lo up
ip link add lan type veth peer name wan
ip address add 192.0.2.1/24 dev lan
ip link set lan up
ip link set wan up
ip route add 224.0.0.0/4 dev lan

cd /run/origin
echo "127.0.0.1 localhost example.org" >hosts
mount --bind hosts /etc/hosts
seq 200000 >root/big.iso
echo hello >root/index.html
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=example.org \
    -addext subjectAltName=DNS:example.org -keyout key.pem -out cert.pem 2>/dev/null
sidekick serve --listen 127.0.0.1:443 --root root --cert cert.pem --key key.pem --upload
export CURL_CA_BUNDLE=$PWD/cert.pem

cd /run/home
cp ../origin/cert.pem me.pem
cp ../origin/key.pem me.key
echo https://example.org/big.iso >urls
echo "a key for this test only" >key

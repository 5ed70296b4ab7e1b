# Headless Chromium finds `sidekick serve` through Alt-Svc, and loads a page and its parts over HTTP/3.
# With Chromium installed, the proxy's live page is checked too.
# shellcheck shell=bash

# The page reloads itself a few times for as long as it has come over TCP, and then reports the
# protocols of its first and last visits.
browser_site() {
    echo '<!doctype html><link rel="stylesheet" href="a.css"><img src="50%25 é.svg"><p></p><script src="a.js"></script>' >root/index.html
    echo 'p { width: 7px }' >root/a.css
    echo '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"/>' >'root/50% é.svg'
    cat >root/a.js <<'END'
onload = () => {
    const visits = location.search.slice(1).split(",").filter(Boolean);
    const protocol = performance.getEntriesByType("navigation")[0].nextHopProtocol;
    visits.push(protocol);
    if (protocol != "h3" && visits.length < 20) {
        setTimeout(() => (location.search = visits.join()), 200);
        return;
    }
    const parts = [document.querySelector("p").offsetWidth, document.images[0].naturalWidth];
    console.log(["found", visits[0], protocol, ...parts, "end"].join(" "));
};
END
}

# browser_visit PORT prints what the page reports.
browser_visit() (
    key=$(openssl pkey -in key.pem -pubout -outform der | openssl dgst -sha256 -binary | base64)
    # Chromium takes a private root over QUIC only for a host that the last flag names. With another
    # port there, nothing is forced on the site's own.
    flags=(--headless --disable-gpu --no-first-run --disable-background-networking --disable-component-update
        --disable-sync --no-proxy-server --user-data-dir="$PWD/$1.profile" --enable-logging=stderr
        --host-resolver-rules='MAP localhost 127.0.0.1, MAP * ~NOTFOUND'
        --ignore-certificate-errors-spki-list="$key" --origin-to-force-quic-on=localhost:1)
    # Chromium's sandbox does not start as root.
    [ "$(id -u)" != 0 ] || flags+=(--no-sandbox)
    timeout 80 chromium "${flags[@]}" "https://localhost:$1/" >"$1.log" 2>&1 &
    browser=$!
    while kill -0 "$browser" 2>/dev/null && ! grep -qs '"found .* end"' "$1.log"; do
        sleep 0.1
    done
    kill "$browser" 2>/dev/null || true
    wait "$browser" || true
    sed -n 's/.*"found \(.*\) end".*/\1/p' "$1.log"
)

# browser_row STACK FRONT, where FRONT has the TCP port and is `--tcp` or `Caddy`.
browser_row() (
    port=$(free_port)
    flags=(--stack "$1" --listen "127.0.0.1:$port" --root root --cert cert.pem --key key.pem)
    servers=()
    trap 'kill "${servers[@]}"' EXIT
    if [ "$2" = Caddy ]; then
        caddyfile "$port" "h1 h2" "header alt-svc \`h3=\":$port\"; ma=86400\`" >Caddyfile
        start_caddy
        servers+=($!)
    else
        flags+=(--tcp)
    fi
    sidekick serve "${flags[@]}" >/dev/null &
    servers+=($!)
    await_port udp "$port"
    await_port tcp "$port"
    read -r first last style picture <<<"$(browser_visit "$port")"
    [ "$last" = h3 ] && missed='' || missed=' **missed**'
    [ "$style $picture" = "7 9" ] && parts=loaded || parts='**missed**'
    echo "| $1 | $2 | ${first:-none} | ${last:-none} (target h3)$missed | $parts |"
)

(
    need_packages chromium openssl >&2
    # shellcheck source=scripts/benches/lib/site.sh
    . scripts/benches/lib/site.sh
    enter_site
    browser_site
    printf '\n| Server on | TCP port served by | First visit | After Alt-Svc | Script, style sheet and picture |\n|---|---|---|---|---|\n'
    browser_row quiche --tcp
    browser_row tquic --tcp
    browser_row quiche Caddy
)
SIDEKICK_PROFILE=${SIDEKICK_PROFILE:-release} scripts/test-live-page >&2

#!/usr/bin/env bash
# Shows that scripts/test-manual fails for each kind of mistake in a page.
set -euo pipefail
cd "$(dirname "$0")/../.."

page=$(mktemp)
trap 'rm "$page"' EXIT

# refuses REASON TEXT, where TEXT has ' for each backtick and \n for each line end.
refuses() {
    local output
    printf '%b\n' "$2" | tr "'" '`' >"$page"
    if output=$(scripts/test-manual "$page" 2>&1) || [[ $output != *"$1"* ]]; then
        echo "error: $2 was not refused for '$1': $output" >&2
        exit 1
    fi
}

refuses --absent "Run 'sidekick-proxy --workers COUNT --absent'."
refuses absent "'''text\n\$ sidekick absent\n'''"
refuses "as sh" "'''bash\nsidekick probe URL\n'''"
refuses "as sh" "'''\nsidekick probe URL\n'''"
refuses "sh block" "Run:\n\n    sidekick probe URL"
refuses "cannot run" "'''sh\nsidekik probe URL\n'''"
refuses "no scripts/absent" "'''sh\nscripts/absent\n'''"
refuses "no --test absent" "'''sh\ncargo test --test absent\n'''"
if unshare -Urn true 2>/dev/null; then
    refuses "exit code 22" "'''sh\nsidekick fetch -f https://example.org/absent\necho\n'''"
fi

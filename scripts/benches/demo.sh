# The time that scripts/demo takes to its first table from cold, beside that of the released commit.
# shellcheck shell=bash

# first_table SOURCE PROFILE LAB_OPTION... prints the build's CPU seconds, then the table's seconds.
first_table() (
    cd "$1" || exit 1
    CARGO_TARGET_DIR=$(mktemp -d)
    export CARGO_TARGET_DIR
    trap 'rm -rf "$CARGO_TARGET_DIR"' EXIT
    cargo fetch --locked || exit 1
    # `time` reports to the standard output, and the programs write to the standard error.
    exec 3>&2 2>&1
    TIMEFORMAT='%U %S'
    time cargo build --locked --profile "$2" --package sidekick --package sidekick-proxy \
        --package sidekick-lab >&3 2>&3 || exit 1
    TIMEFORMAT=%R
    time "$CARGO_TARGET_DIR/$2/sidekick-lab" run upload --set client.cc=cubic \
        --variants assisted,unassisted,lossless --real --brief "${@:3}" >&3 2>&3
)

unpack_release || fail "this checkout lacks the released commit; fetch the whole history"
before=$(first_table "$RELEASED" release --jobs 2 --set work.time_limit=15s)
present=$(first_table . demo --jobs 4 --set work.time_limit=12s)

printf '\n| Source | Build, CPU seconds | First table, s | Sum | Of ca8ecbd |\n|---|---|---|---|---|\n'
printf '%s %s\n' "$before" "$present" | xargs | awk '{
    before = $1 + $2 + $3; now = $4 + $5 + $6
    printf "| ca8ecbd, `release` profile | %.0f | %.0f | %.0f |  |\n", $1 + $2, $3, before
    printf "| Present, `demo` profile | %.0f | %.0f | %.0f | %.2f (target ≤ 0.5)%s |\n", $4 + $5, $6, now,
           now / before, (now > before / 2 ? " **missed**" : "")
}'

# Criterion's medians for the sketches, as ratios to the textbook versions in the same run.
# shellcheck shell=bash

export CRITERION_HOME="$TARGET_DIR/criterion"
"$(program sidekick-quack sketches)" --bench >&2

median() {
    sed 's/.*"median":{[^}]*},"point_estimate":\([0-9.]*\).*/\1/' "$CRITERION_HOME/$1/new/estimates.json"
}

printf '\n| Work | Textbook, ns | Ours, ns | Ratio |\n|---|---|---|---|\n'
while read -r group target title; do
    awk -v slow="$(median "$group/textbook")" -v fast="$(median "$group/ours")" -v target="$target" -v title="$title" \
        'BEGIN { printf "| %s | %.0f | %.0f | %.1f (target ≥ %s)%s |\n", title, slow, fast, slow / fast, target,
                 slow / fast < target ? " **missed**" : "" }'
done <<'END'
insert_t10 1.5 Power sums: insert one identifier at t = 10
encode_t10_batch64 7.6 Power sums: encode 64 identifiers at t = 10
decode_10_of_320 10 Power sums: decode 10 missing among 320
riblt_insert_160 20 Rateless IBLT: insert one identifier at 160 symbols
riblt_encode_160_batch64 20 Rateless IBLT: encode 64 identifiers at 160 symbols
riblt_decode_10_in_160 20 Rateless IBLT: decode 10 missing
END

#!/bin/sh
# Usage: sh feed.sh [URL [ROUNDS [DAYS]]]
# Posts made-up reports: first for each hour of the last DAYS days (1), then every 5 seconds for ROUNDS rounds (120).
# KEY_FILE names a file with the API key, if one is needed.
set -eu
url=${1:-http://127.0.0.1:8080}
rounds=${2:-120}
days=${3:-1}
key=$(cat "${KEY_FILE:-/dev/null}")

# One row for each country, as of so many seconds ago.
report() {
    at=$(($(date +%s) - $1))
    stamp=$(date -u -d "@$at" '+%F %T' 2>/dev/null || date -u -r "$at" '+%F %T')
    awk -v at="$at" -v stamp="$stamp" -v most="$2" 'BEGIN {
        srand(at)
        count = split("Italy,IT France,FR India,IN Brazil,BR Japan,JP Namibia,NA", countries, " ")
        for (i = 1; i <= count; i++)
            printf "%s,%d,%d,%s\n", countries[i], rand() * most / i, (at - 1600000000) / 1000 / i, stamp
    }'
}

# The rows go in an argument so that the key can go through a pipe, where other users cannot see it.
post() {
    echo "X-API-Key: $key" | curl --silent --show-error --fail --noproxy '*' --output /dev/null --header @- \
        --data-binary "$1" "$url/covid-data"
}

while [ $((days -= 1)) -ge 0 ]; do
    post "$(for hours in $(seq 24 -1 1); do report $(((24 * days + hours) * 3600)) 14400; done)"
done
round=0
while [ $((round += 1)) -le "$rounds" ]; do
    sleep 5
    rows=$(
        report 0 20
        # Now and then some that are two hours late, and more rarely a bad one.
        [ $((round % 12)) -ne 1 ] || report 7200 20
        [ $((round % 240)) -ne 1 ] || report 0 20 | sed -n 's/^Italy,IT,/Italy,ITA,/p'
    )
    post "$rows" || echo "Round $round was not taken." >&2
done

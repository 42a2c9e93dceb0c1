#!/bin/sh
# Usage: guard.sh SIGNAL COMMAND...
# Runs a server until it ends, or until standard input does. That is a pipe from Tidemark, and it closes however
# Tidemark ends, `kill -9` included.
signal=$1
shift
exec 3<&0
"$@" </dev/null 3<&- &
server=$!
(
    read -r _ <&3
    kill -s "$signal" "$server"
    for _ in $(seq 100); do sleep 0.2; done
    kill -s KILL "$server"
) >/dev/null 2>&1 &
watcher=$!
wait "$server"
status=$?
kill "$watcher"
exit "$status"

#!/bin/sh
# Usage: verify.sh MODEL MACRO...
# Passes if spin finds no error in all of the model's states, and a failing assertion once any one
# of the macros is defined.
set -eu

model=$(realpath "$1")
shift
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

search() {
    spin "$@" -a "$model"
    cc -w -DSAFETY -DMEMLIM=1024 -o pan pan.c
    ./pan -m1000000 >report
}

fail() {
    cat report
    echo "$1" >&2
    exit 1
}

search
grep -q 'errors: 0$' report || fail "the model has an error"
if grep -q -e 'Search not completed' -e 'max search depth too small' report; then
    fail "the search was cut short"
fi
if grep 'unreached in' -A 1000 report | grep -v -e '"-end-"' | grep -q 'state [0-9]'; then
    fail "part of the model never runs"
fi
echo "verified: $(grep 'states, stored' report)"

for macro; do
    search "-D$macro"
    grep -q '^pan:1: assertion violated' report || fail "the model has no error $macro"
    echo "$macro: $(grep '^pan:1:' report)"
done

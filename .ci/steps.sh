# shellcheck shell=bash
# What ./dev and the scripts beside this file are made of. Paths are relative to the checkout.

# The tools that were tested are the system's, not those of a version manager.
if [[ -e /etc/debian_version ]]; then
    PATH=/usr/bin:$PATH
fi
export PYTHONDONTWRITEBYTECODE=1

passed=0 failed=0 skipped=0 failed_steps=()

# need PACKAGE...: installs those that are missing. Other systems get the list.
need() {
    if ! grep -qsx 'ID=debian' /etc/os-release; then
        echo "This needs what Debian packages as: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in $(printf '%s\n' "$@" | sort -u); do
        dpkg-query --show --showformat='${db:Status-Status}\n' "$package" 2>/dev/null |
            grep -x installed >/dev/null || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing: ${missing[*]}" >&2
    ((EUID == 0)) || as_root=(sudo)
    if ! "${as_root[@]}" .ci/install-packages "${missing[@]}" >&2; then
        echo "Could not install them. As root, run: apt-get install ${missing[*]}" >&2
        exit 1
    fi
}

# quietly COMMAND...: shows the output only if the command fails.
quietly() {
    local output
    output=$("$@" 2>&1) || { printf '%s\n' "$output" >&2; return 1; }
}

# configure DIRECTORY [MESON OPTION...]
configure() {
    local again=()
    [[ ! -e $1/build.ninja ]] || again=(--reconfigure)
    quietly meson setup "${again[@]}" -Dtests=enabled "$@"
}

# build DIRECTORY [MESON OPTION...]: configures, and compiles everything.
build() {
    configure "$@" && ninja -C "$1" -j "$(nproc)"
}

heading() {
    printf '\n== [%d:%02d] %s\n' $((SECONDS / 60)) $((SECONDS % 60)) "$1"
}

# step TITLE COMMAND...: a failure counts as one failed test.
step() {
    heading "$1"
    "${@:2}" && return
    failed=$((failed + 1))
    failed_steps+=("$1")
    return 1
}

# suite TITLE DIRECTORY [MESON TEST OPTION...]: runs tests, and counts their cases.
suite() {
    local log=$2/meson-logs/testlog.json status=0 good bad unrun
    heading "$1"
    rm -f "$log"
    UBSAN_OPTIONS=halt_on_error=1:print_stacktrace=1 \
        meson test --print-errorlogs -C "${@:2}" || status=$?
    read -r good bad unrun < <(python3 .ci/count_cases.py "$log")
    if ((bad == 0 && (status != 0 || good == 0))); then
        bad=1
    fi
    passed=$((passed + good)) failed=$((failed + bad)) skipped=$((skipped + unrun))
    ((bad == 0)) || failed_steps+=("$1")
}

# tallied COMMAND...: runs all of its steps, even after one fails, and ends with the totals.
tallied() {
    "$@" || true
    heading "result"
    ((failed == 0)) || printf 'Failed: %s\n' "${failed_steps[@]}"
    printf '%d passed, %d failed' "$passed" "$failed"
    ((skipped == 0)) || printf ', %d skipped' "$skipped"
    echo
    ((failed == 0))
}

# show_cpu_path DIRECTORY [EXPECTED]: asks the library how it reaches the CPU magazines here.
show_cpu_path() {
    local report=$PWD/$1/cpu-path.json path
    rm -f "$report"
    "$1/src/tool/slabmt" run --option "stats_file=$report" -- ls >/dev/null || return
    path=$(python3 -c 'import json; print(json.load(open(0))["process"]["cpu_path"])' <"$report") ||
        return
    echo "CPU path: $path"
    [[ $path == "${2:-$path}" ]]
}

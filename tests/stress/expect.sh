# shellcheck shell=bash
# Sourced by the tests in this folder.

# expect STATUS PATTERN COMMAND...: the command ends with that status, and prints a line that matches.
# It leaves what was printed in $output.
expect() {
    local wanted=$1 pattern=$2 status=0
    shift 2
    output=$("$@" 2>&1) || status=$?
    if ((status != wanted)) || ! grep -qE -- "$pattern" <<<"$output"; then
        printf '%s\nFAILED: %s\n  gave status %d; wanted %d and /%s/\n' "$output" "$*" $status "$wanted" "$pattern"
        exit 1
    fi
}

# json_field JSON KEY...: prints one field, and fails if the text is not JSON.
json_field() {
    JSON=$1 KEYS=$(IFS=';' && echo "${*:2}") cmake -P "${BASH_SOURCE[0]%/*}/JsonField.cmake" 2>&1
}

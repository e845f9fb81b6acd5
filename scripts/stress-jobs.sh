# shellcheck shell=bash
# What scripts/soak and scripts/stress-matrix share: their arguments, and running tally-stress in parallel.
# The script sets `usage` and `options`, a map from each of its own flags to its default, and then sources this.
# shellcheck disable=SC2154

root=$(cd "$(dirname "$0")/.." && pwd)
options+=([--jobs]=1 [--seed]=$((RANDOM << 15 | RANDOM)) [--program]='')
scenarios=()

refuse() {
    echo "${0##*/}: $1" >&2
    exit 2
}

check_option() {
    local pattern takes
    case $1 in
    --program) pattern=. takes='a path' ;;
    --seed) pattern='^(0|[1-9][0-9]{0,17})$' takes='a whole number of up to 18 digits' ;;
    --jobs) pattern='^[1-9][0-9]{0,3}$' takes='a whole number from 1 to 9999' ;;
    *) pattern='^([1-9][0-9]{0,5}(\.[0-9]+)?|0?\.0*[1-9][0-9]*)$' takes='a number above 0' ;;
    esac
    [[ $2 =~ $pattern ]] || refuse "$1 takes $takes, not '$2'"
}

# Sets `options`, `program` and `scenarios`. Without --program, it builds tally-stress.
read_arguments() {
    while (($#)); do
        case $1 in
        -h | --help) echo "$usage" && exit 0 ;;
        --*=*) set -- "${1%%=*}" "${1#*=}" "${@:2}" ;;
        -*)
            [[ ${options[$1]+known} ]] || refuse "there is no option '$1'; --help lists them"
            check_option "$1" "${2-}"
            options[$1]=$2
            shift 2
            ;;
        *) scenarios+=("$1") && shift ;;
        esac
    done
    program=${options[--program]:-$root/build/bin/tally-stress}
    [[ ${options[--program]} ]] || "$root/scripts/run" --version >&2
    command -v "$program" >/dev/null || refuse "there is no program '$program'"
    "$program" --settings "${scenarios[@]}" >/dev/null || exit 2
    ((${#scenarios[@]})) || mapfile -t scenarios < <("$program" --list | cut -d ' ' -f 1)
}

# run_one SCENARIO THREADS SEED VARIABLE=VALUE...: prints a line, and adds the result to the file $results.
run_one() {
    local report verdict=passed checked=0 total='"checked_operations": ([0-9]+), "failures"'
    file=$(mktemp)
    env "${@:4}" "$program" "$1" --threads "$2" --seed "$3" --seconds "${options[--seconds]}" --json >"$file" &
    trap 'kill $!; rm -f "$file"; exit' TERM
    wait $! || verdict=FAILED
    report=$(<"$file")
    rm -f "$file"
    [[ $report != *'"result": "skipped"'* ]] || verdict=skipped
    [[ ! $report =~ $total ]] || checked=${BASH_REMATCH[1]}
    echo "$verdict $checked" >>"$results"
    printf '%-7s %-13s %2d threads %12d checked  %s\n' $verdict "$1" "$2" "$checked" "${*:4}"
}

# start_run ARGUMENT...: starts run_one, and returns once there is room for another.
start_run() {
    if [[ ! ${results-} ]]; then
        results=$(mktemp)
        trap 'rm -f "$results"' EXIT
        trap 'stop_runs; exit 130' INT TERM
        echo "Seed ${options[--seed]}"
    fi
    run_one "$@" &
    while (($(jobs -pr | wc -l) >= options[--jobs])); do
        wait -n || true
    done
}

stop_runs() {
    local job
    for job in $(jobs -pr); do
        kill "$job" 2>/dev/null || true
    done
}

# Fails if any run did.
sum_up() {
    wait
    local verdict checked runs=0 failed=0 sum=0
    while read -r verdict checked; do
        runs=$((runs + 1)) sum=$((sum + checked))
        [[ $verdict != FAILED ]] || failed=$((failed + 1))
    done <"$results"
    echo "$runs runs, $failed failed; $sum checked operations in $SECONDS s"
    ((runs && !failed))
}

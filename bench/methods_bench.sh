#!/usr/bin/env bash
# Every method's rank and time on the corpus. Each program is hunted once, and the methods read what
# that leaves. Arguments name programs; the default is all that have a bug.

# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/../scripts/lib.sh"
export LC_ALL=C

scripts/build >&2
cmake --build build --target corpus >&2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

methods=(hunt access-pairs falcon patterns invariants isolate)
declare -A first listed milliseconds

now_ms() { echo $((${EPOCHREALTIME/./} / 1000)); }

# The rank of the first finding that names a line of each marked side, with "=" if it ties for the
# first place. "-" if there is none.
rank_in() { # SOURCE REPORT
  local sides
  sides=$(grep -no '// @[a-z]$' "$1" | jq -R 'split(":") | {line: (.[0] | tonumber), side: .[1]}' |
    jq -s 'group_by(.side) | map(map(.line))')
  jq -r --argjson sides "$sides" --arg file "/$(basename "$1")" '
    [.findings[] | [.accesses[] | select(.file // "" | endswith($file)) | .line] as $lines
      | select(all($sides[]; any(.[]; IN($lines[])))) | "\(.rank)\(if .tied then "=" else "" end)"]
    | first // "-"' "$2"
}

# Leaves the report in $work/report. A hunt and an isolation are timed with all their runs.
apply() { # METHOD PROGRAM
  local folder=$work/hunt
  case $1 in
    hunt | isolate)
      folder=$work/$1
      rm -rf "$folder"
      build/bin/ptmon "$1" --dir "$folder" --hang 1.5 --time 20 -- "$2" &>/dev/null || true
      ;;&
    hunt | isolate) build/bin/pt-localize "$folder" --format json ;;
    *) build/bin/pt-localize "$folder" --format json --method "$1" ;;
  esac >"$work/report" 2>/dev/null || echo '{"findings": []}' >"$work/report"
}

printf '%-20s' 'rank and ms'
printf '%14s' "${methods[@]}"
echo
programs=0
for source in tests/subjects/corpus/*.c tests/subjects/corpus/*.cc; do
  name=$(basename "${source%.*}")
  grep -q '^// kind: none' "$source" && continue
  [[ $# == 0 || " $* " == *" $name "* ]] || continue
  ((++programs))
  printf '%-20s' "$name"
  for method in "${methods[@]}"; do
    start=$(now_ms)
    apply "$method" "build/tests/subjects/corpus/$name"
    took=$(($(now_ms) - start))
    rank=$(rank_in "$source" "$work/report")
    printf '%8s%6d' "$rank" "$took"
    [[ ${rank%=} != 1 ]] || first[$method]=$((${first[$method]-0} + 1))
    [[ $rank == - ]] || listed[$method]=$((${listed[$method]-0} + 1))
    milliseconds[$method]=$((${milliseconds[$method]-0} + took))
  done
  echo
done
((programs > 0)) || { echo "methods_bench: no buggy program '$*' in tests/subjects/corpus" >&2 && exit 2; }
printf '\n%-20s' "first, of $programs"
for method in "${methods[@]}"; do printf '%14d' "${first[$method]-0}"; done
printf '\n%-20s' 'at any rank'
for method in "${methods[@]}"; do printf '%14d' "${listed[$method]-0}"; done
printf '\n%-20s' 'mean ms'
for method in "${methods[@]}"; do printf '%14d' $((milliseconds[$method] / programs)); done
echo

#!/usr/bin/env bash
# Compares `ptmon hunt` with ThreadSanitizer and Helgrind: what they find, and what tracing costs.

# Paths in the arguments are the caller's, and lib.sh changes to the project's root.
caller=$PWD
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/../scripts/lib.sh"
export LC_ALL=C

usage() {
  cat <<'END'
Usage: bench/hunt_bench.sh [OPTION...] [corpus [PROGRAM...] | pigz]

  corpus          Bugs found, false reports and time, on all of the corpus or the named programs
  pigz            CPU time and peak memory of pigz on two threads: native, Helgrind, exact tracing
                  With neither, both run.

  --tools LIST    Some of hunt,tsan,helgrind (default: all)
  --time S        Whole seconds that each tool gets for each program (default: 20)
  --cases DIR     Another folder of programs in the corpus's format
  --megabytes N   Size of pigz's input (default: 16)
  --prefix DIR    Use the ptmon in DIR/bin (default: build it)
  --keep          Keep the binaries, reports and dumps
END
}

die() {
  echo "hunt_bench: $*" >&2
  exit 2
}

tools=(hunt tsan helgrind) seconds=20 cases=$PWD/tests/subjects/corpus megabytes=16 prefix='' keep=''
parts=(corpus pigz) sources=()
status=0

from_caller() { (cd "$caller" && realpath -m -- "$1"); }
uses() { [[ " ${tools[*]} " == *" $1 "* ]]; }
now_ms() { echo $((${EPOCHREALTIME/./} / 1000)); }

parse_arguments() {
  local words=() tool
  while (($# > 0)); do
    case $1 in
      --tools | --time | --cases | --megabytes | --prefix) [[ -n ${2-} ]] || die "$1 needs a value" ;;&
      --tools) IFS=, read -ra tools <<<"$2" && shift ;;
      --time) seconds=$2 && shift ;;
      --cases) cases=$(from_caller "$2") && shift ;;
      --megabytes) megabytes=$2 && shift ;;
      --prefix) prefix=$(from_caller "$2") && shift ;;
      --keep) keep=yes ;;
      -h | --help) usage && exit ;;
      -*) die "unknown option $1; see --help" ;;
      *) words+=("$1") ;;
    esac
    shift
  done
  [[ $seconds =~ ^[1-9][0-9]*$ ]] || die "--time needs a positive whole number"
  [[ $megabytes =~ ^[1-9][0-9]*$ ]] || die "--megabytes needs a positive whole number"
  for tool in "${tools[@]}"; do
    [[ $tool =~ ^(hunt|tsan|helgrind)$ ]] || die "unknown tool '$tool'"
  done
  case ${words[0]-} in
    '') choose_sources ;;
    corpus) parts=(corpus) && choose_sources "${words[@]:1}" ;;
    pigz) parts=(pigz) && { ((${#words[@]} == 1)) || die "pigz takes no program names"; } ;;
    *) die "unknown part '${words[0]}'; see --help" ;;
  esac
}

choose_sources() {
  local name source before
  (($# > 0)) || set -- '*'
  for name in "$@"; do
    before=${#sources[@]}
    # shellcheck disable=SC2086 # A name may be a pattern.
    for source in "$cases"/$name.c "$cases"/$name.cc; do
      [[ ! -f $source ]] || sources+=("$source")
    done
    ((${#sources[@]} > before)) || die "no program '$name' in $cases"
  done
  mapfile -t sources < <(printf '%s\n' "${sources[@]}" | sort -u)
}

# Each tool's reports are put in one form: a row for each report, "lines:" and then the innermost
# line in the program of each access or lock operation that it shows.

# Reads ThreadSanitizer's or Helgrind's text. A stack that only says where a thread, lock or block
# came from is no access.
reports_in_log() { # SOURCE LOG...
  awk -v file="$(basename "$1"):" '
    function finish() { if (is_report) print "lines:" lines; is_report = 0; lines = "" }
    { sub(/^==[0-9]+== ?/, "") }
    FNR == 1 || /^(==========|----------)/ { finish() }
    /^WARNING: ThreadSanitizer|^Possible data race|^Thread #[0-9]+(:| unlocked|.s call)/ { is_report = 1 }
    !/^ +(#[0-9]+ |(at|by) 0x)/ { wanted = !/created|allocated by|alloc.d|first observed|via sleep/; next }
    wanted && ((at = index($0, "/" file)) || (at = index($0, "(" file))) {
      lines = lines " " (substr($0, at + 1 + length(file)) + 0)
      wanted = 0
    }
    END { finish() }' "${@:2}"
}

reports_in_dumps() { # SOURCE DIR
  "$prefix/bin/pt-localize" "$2" --format json | jq -r --arg file "/$(basename "$1")" '
    .findings[] | ["lines:", (.accesses[] | select("/" + (.file // "") | endswith($file)) | .line)]
    | join(" ")'
}

# The one judge for all tools. Of a buggy program: "found" if any one report names a line of each
# marked side, "other" if there are only other reports, or "missed". Of a correct one: "false" if
# there is any report, or "silent".
verdict() { # SOURCE REPORTS
  awk '
    NR == FNR {
      if ($0 == "// kind: none") correct = 1
      if (/\/\/ @[a-z]$/) { side_of[FNR] = $NF; sides[$NF] }
      next
    }
    {
      reports++
      split("", named)
      for (i = 2; i <= NF; i++) if ($i in side_of) named[side_of[$i]]
      complete = 1
      for (side in sides) if (!(side in named)) complete = 0
      if (complete) found = 1
    }
    END {
      if (correct) print reports ? "false" : "silent"
      else print found ? "found" : reports ? "other" : "missed"
    }' "$1" "$2"
}

compile() { # SOURCE BINARY FLAG...
  local compiler=gcc
  [[ $1 == *.c ]] || compiler=g++
  "$compiler" -g -O2 -w -pthread "${@:3}" "$1" -o "$2"
}

# Ends the command, and whatever it has started, after MS milliseconds.
within() { # MS COMMAND...
  timeout --kill-after=2 "$(($1 / 1000)).$(printf %03d $(($1 % 1000)))" "${@:2}" </dev/null
}

# The run_ functions leave DIR/reports, and fail if the tool did not work.

run_hunt() { # SOURCE DIR MS
  local result=0
  # The hunt keeps to its own limit. This one only ends a hunt that is stuck.
  within $(($3 + 30000)) "$prefix/bin/ptmon" hunt --dir "$2/dumps" --time "$seconds" --hang 1.5 \
    -- "$2/program" &>"$2/log" || result=$?
  case $result in
    0) : >"$2/reports" ;;
    1) reports_in_dumps "$1" "$2/dumps" >"$2/reports" && [[ -s $2/reports ]] ;;
    *) return 1 ;;
  esac
}

run_tsan() {
  # GCC 12's runtime cannot start under the wider address randomization of recent kernels.
  TSAN_OPTIONS=second_deadlock_stack=1 within "$3" setarch -R "$2/program" &>"$2/log" || true
  ! grep -q -e '^FATAL: ThreadSanitizer' -e '^setarch: ' "$2/log" &&
    reports_in_log "$1" "$2/log" >>"$2/reports"
}

run_helgrind() {
  # Without fair scheduling, a spinning thread starves the one it waits for.
  within "$3" valgrind --tool=helgrind --quiet --vgdb=no --fair-sched=yes --free-is-write=yes \
    --num-callers=30 "$2/program" &>"$2/log" || true
  ! grep -q -i -E '^(valgrind|helgrind): ' "$2/log" && reports_in_log "$1" "$2/log" >>"$2/reports"
}

# Prints the verdict and the milliseconds it took. A hunt runs the program many times, so the other
# tools too run it again and again, until they have named the bug, erred, or used up their time.
try_tool() { # TOOL SOURCE
  local folder flags=() start left result
  folder=$scratch/$(basename "$2").$1
  mkdir "$folder"
  [[ $1 != tsan ]] || flags=(-fsanitize=thread)
  compile "$2" "$folder/program" "${flags[@]}" || die "$2 does not compile"
  start=$(now_ms) left=$((seconds * 1000))
  while ((left > 0)); do
    if ! "run_$1" "$2" "$folder" "$left"; then
      echo "hunt_bench: $1 did not work on $2: $(tail -n 3 "$folder/log")" >&2
      result=error
      break
    fi
    result=$(verdict "$2" "$folder/reports")
    [[ $1 != hunt && $result != found && $result != false ]] || break
    left=$((start + seconds * 1000 - $(now_ms)))
  done
  echo "$result $(($(now_ms) - start))"
}

in_seconds() { printf '%d.%d s' $(($1 / 1000)) $(($1 % 1000 / 100)); }

compare_on_corpus() {
  local source name kind tool outcome result ms buggy=0 correct=0
  local -A count=() total_ms=()
  echo "Each tool has $seconds s for each program."
  printf '\n%-24s %-35s' program kind
  printf ' %16s' "${tools[@]}"
  for source in "${sources[@]}"; do
    name=$(basename "${source%.*}") kind=$(sed -n 's|^// kind: ||p' "$source")
    if [[ $kind == none ]]; then ((++correct)); else ((++buggy)); fi
    printf '\n%-24s %-35s' "$name" "$kind"
    for tool in "${tools[@]}"; do
      outcome=$(try_tool "$tool" "$source")
      read -r result ms <<<"$outcome"
      count[$tool.$result]=$((${count[$tool.$result]-0} + 1))
      total_ms[$tool]=$((${total_ms[$tool]-0} + ms))
      [[ $result != error ]] || status=2
      printf ' %9s %6s' "$result" "$(in_seconds "$ms")"
    done
  done
  echo
  for outcome in "found:Bugs found, of $buggy" "other:Bugs with only reports that miss a side" \
    "false:Correct programs with a report, of $correct" "error:Programs on which the tool did not work"; do
    printf '\n%-60s' "${outcome#*:}"
    for tool in "${tools[@]}"; do printf ' %16d' "${count[$tool.${outcome%%:*}]-0}"; done
  done
  printf '\n%-60s' Time
  for tool in "${tools[@]}"; do printf ' %16s' "$(in_seconds "${total_ms[$tool]}")"; done
  printf '\n\n'
}

# Adds a row to the file of costs: name, user and system seconds, and the peak resident KiB of the
# largest process. CPU time includes every child. The result must be the same as the native one.
measure_pigz() { # NAME [WRAPPER...]
  /usr/bin/time --append --output="$scratch/costs" --format="$1 %U %S %M" \
    "${@:2}" pigz --processes 2 --keep --force --no-name "$scratch/text" &>"$scratch/$1.log" ||
    die "pigz failed ($1): $(tail -n 3 "$scratch/$1.log")"
  mv "$scratch/text.gz" "$scratch/$1.gz"
  cmp -s "$scratch/native.gz" "$scratch/$1.gz" || die "pigz's output differs ($1)"
}

compare_on_pigz() {
  awk -v size=$((megabytes << 20)) 'BEGIN {
    for (n = 0; size > 0; n++) { row = (n * 7919 % 1000003) " row"; print row; size -= length(row) + 1 }
  }' >"$scratch/text"
  measure_pigz native
  ! uses helgrind || measure_pigz helgrind valgrind --tool=helgrind --quiet --vgdb=no
  ! uses hunt || measure_pigz traced "$prefix/bin/ptmon" hunt --trace-only --module libz \
    --dir "$scratch/pigz.dumps" --
  echo "pigz on two threads compresses $megabytes MiB of text."
  awk '
    BEGIN { printf "\n%-10s %8s %10s %10s %10s\n", "run", "CPU s", "x native", "peak MiB", "x native" }
    function ratio(a, b) { return b > 0 ? sprintf("%.2f", a / b) : "-" }
    {
      cpu[$1] = $2 + $3; peak[$1] = $4
      printf "%-10s %8.2f %10s %10.1f %10s\n", $1, cpu[$1], ratio(cpu[$1], cpu["native"]),
             $4 / 1024, ratio($4, peak["native"])
    }
    END {
      if ("traced" in cpu && "helgrind" in cpu)
        printf "\nTraced / Helgrind: %s of the CPU time, %s of the memory\n",
               ratio(cpu["traced"], cpu["helgrind"]), ratio(peak["traced"], peak["helgrind"])
    }' "$scratch/costs"
}

clean_up() { if [[ -n $keep ]]; then echo "Kept in $scratch"; else rm -rf "$scratch"; fi; }

parse_arguments "$@"
require_packages g++ jq pigz time util-linux valgrind
if uses hunt; then
  [[ -n $prefix ]] || { scripts/build >&2 && prefix=$PWD/build; } || die "the build failed"
  [[ -x $prefix/bin/ptmon ]] || die "$prefix/bin/ptmon is missing"
fi
ulimit -c 0
scratch=$(mktemp -d --tmpdir hunt-bench-XXXXXX)
trap clean_up EXIT
for part in "${parts[@]}"; do "compare_on_$part"; done
((status == 0)) || exit "$status"

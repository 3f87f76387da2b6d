#!/usr/bin/env bash
# Lets each busy service fail once under the monitor, and scores what pt-localize makes of the dump.

# Paths in the arguments are the caller's, and lib.sh changes to the project's root.
caller=$PWD
# shellcheck source=scripts/lib.sh
source "$(dirname "$0")/../../scripts/lib.sh"
export LC_ALL=C

usage() {
  cat <<'END'
Usage: bench/services/accuracy.sh [OPTION...] [PROGRAM...]

Scores all of the services in bench/services, or the named ones.

  --rounds N    Failures of each service (default: 1, or with --reuse all that were kept)
  --prefix DIR  Use the ptmon in DIR/bin and DIR/lib (default: build/, built unless --reuse is given)
  --keep DIR    Keep the binary, source, dumps and report.json of each failure in DIR/PROGRAM/ROUND
  --reuse DIR   Score the failures kept in DIR again, and build and run no service

The status is 0 whatever the score, and 2 if a service never failed or pt-localize gave no report.
END
}

die() {
  echo "accuracy: $*" >&2
  exit 2
}

# A service ends by itself after 4.5 s, so one that outlives hang_seconds is stuck.
readonly services=$PWD/bench/services attempts=5 hang_seconds=7 analysis_seconds=60
rounds='' prefix='' keep='' reuse='' names=() service_pid='' status=0
declare -A count=()

from_caller() { (cd "$caller" && realpath -m -- "$1"); }

# Prints the path of a service's source, or nothing if the folder has none.
source_in() { # DIR NAME
  local source
  for source in "$1/$2.c" "$1/$2.cc"; do
    if [[ -f $source ]] && grep -q '^// kind: ' "$source"; then echo "$source"; fi
  done
}

parse_arguments() {
  while (($# > 0)); do
    case $1 in
      --rounds | --prefix | --keep | --reuse) [[ -n ${2-} ]] || die "$1 needs a value" ;;&
      --rounds) rounds=$2 && shift ;;
      --prefix) prefix=$(from_caller "$2") && shift ;;
      --keep) keep=$(from_caller "$2") && shift ;;
      --reuse) reuse=$(from_caller "$2") && shift ;;
      -h | --help) usage && exit ;;
      -*) die "unknown option $1; see --help" ;;
      *) names+=("$1") ;;
    esac
    shift
  done
  [[ -z $rounds || $rounds =~ ^[1-9][0-9]*$ ]] || die "--rounds needs a positive whole number"
  [[ -z $keep || -z $reuse ]] || die "--keep and --reuse exclude each other"
}

is_service() { # NAME
  [[ $1 =~ ^[a-z0-9_]+$ ]] || return 1
  if [[ -n $reuse ]]; then [[ -d $reuse/$1/1 ]]; else [[ -n $(source_in "$services" "$1") ]]; fi
}

choose_services() {
  local folder=${reuse:-$services} path name
  if ((${#names[@]} == 0)); then
    for path in "$folder"/*; do
      name=${path##*/}
      name=${name%.c} && name=${name%.cc}
      if is_service "$name"; then names+=("$name"); fi
    done
    ((${#names[@]} > 0)) || die "there are no services in $folder"
  fi
  for name in "${names[@]}"; do
    is_service "$name" || die "no service '$name' in $folder"
    [[ -z $keep || ! -e $keep/$name ]] || die "$keep/$name exists already"
  done
}

build_services() {
  # Configuring fails while packages are missing, and scripts/build installs them.
  if [[ -z $prefix ]] || ! cmake --preset release &>/dev/null; then scripts/build || return; fi
  with_huge_pages cmake --build --preset release --target "${names[@]/#/busy.}"
}

end_service() {
  [[ -n $service_pid ]] || return 0
  kill -KILL "$service_pid" || true
  wait "$service_pid" || true
  service_pid=''
} 2>/dev/null

# Runs a service once under the monitor, and succeeds if it crashed or hung.
run_service() { # NAME DIR
  local tick result=0
  LD_PRELOAD=$prefix/lib/libptmon.so PTMON_DIR=$2/dumps PTMON_RECOVER=off \
    "$2/$1" </dev/null &>"$2/log" &
  service_pid=$!
  for ((tick = 0; tick < hang_seconds * 10; tick++)); do
    if ! kill -0 "$service_pid"; then
      wait "$service_pid" || result=$?
      service_pid=''
      ((result > 128))
      return
    fi
    sleep 0.1
  done
  PTMON_DIR=$2/dumps timeout 20 "$prefix/bin/ptmon" dump --failed "$service_pid" &>>"$2/log" ||
    result=$?
  end_service
  ((result == 0))
} 2>/dev/null # The shell would announce each crash.

# Leaves the dumps of one failure in DIR/dumps. Those of runs that passed are dropped, since they
# would tell the analysis more than a first failure does.
record_failure() { # NAME DIR
  local attempt
  mkdir -p "$2"
  # The marks are kept with the binary, so that later edits do not shift their lines.
  cp "build/bench/services/$1" "$(source_in "$services" "$1")" "$2"
  for ((attempt = 0; attempt < attempts; attempt++)); do
    if run_service "$1" "$2"; then return; fi
    rm -rf "$2/dumps"
  done
}

# Prints the verdict on a report, and then what rank 1 said.
judge() { # SOURCE REPORT
  jq -r --rawfile source "$1" --arg file "/${1##*/}" '
    def own: select("/" + (.file // "") | endswith($file));
    def lines: [.accesses[] | (own, limit(4; (.stack // [])[] | own)) | .line] | unique;
    def summary: "\(.kind), \(.evidence), lines \(lines | map(tostring) | join(" "))";
    ($source | split("\n")) as $text
    | ([$text | to_entries[] | {line: (.key + 1)} + (.value | capture("// @(?<side>[a-z])$"))]
       | group_by(.side) | map(map(.line))) as $sides
    | if .failures == [] then error("the failure left no dump")
      elif .findings == [] then "silent"
      elif any($text[]; . == "// kind: none") then
        first(.findings[] | select(.kind != "memory-error") | "wrong \(summary)")
        // "right \(.findings[0] | summary)"
      else
        .findings[0] | lines as $named
        | (if all($sides[]; . - $named != .) then "right" else "wrong" end) + " \(summary)"
      end' "$2"
}

score_failure() { # NAME ROUND DIR
  local source kind group=races result=0 outcome verdict detail seconds=0 kib=0
  source=$(source_in "$3" "$1")
  [[ -n $source ]] || die "$3 has no source of $1"
  kind=$(sed -n 's|^// kind: ||p' "$source")
  [[ $kind != none ]] || group=others
  if [[ ! -d $3/dumps ]]; then
    outcome="unscored the service left no failure in $attempts runs" status=2
  else
    /usr/bin/time --quiet --output="$scratch/cost" --format='%e %M' \
      timeout --foreground --kill-after=2 "$analysis_seconds" \
      "$prefix/bin/pt-localize" "$3/dumps" --format json \
      </dev/null >"$scratch/report.json" 2>"$scratch/errors" || result=$?
    read -r seconds kib <"$scratch/cost"
    echo "$seconds $kib" >>"$scratch/costs"
    if ((result == 124)); then
      outcome="silent no report within $analysis_seconds s" status=2
    elif ((result != 0)) || ! outcome=$(judge "$source" "$scratch/report.json" 2>"$scratch/errors") ||
      [[ -z $outcome ]]; then
      outcome="silent no report (status $result): $(tail -n 1 "$scratch/errors")" status=2
    fi
    [[ ! -w $3 ]] || cp "$scratch/report.json" "$3"
  fi
  read -r verdict detail <<<"$outcome"
  count[$group.$verdict]=$((${count[$group.$verdict]-0} + 1))
  print_row "$1" "$2" "$kind" "$verdict" "$seconds" $((kib / 1024)) "$detail"
}

print_row() { printf '%-20s %5s  %-9s %-8s %7s %5s  %s\n' "$@" | sed 's/ *$//'; }

print_total() { # GROUP TITLE
  local right=${count[$1.right]-0} wrong=${count[$1.wrong]-0} silent=${count[$1.silent]-0}
  printf '%-11s %d right, %d wrong, %d silent, of %d' \
    "$2:" "$right" "$wrong" "$silent" $((right + wrong + silent))
  [[ -z ${count[$1.unscored]-} ]] || printf '; %d more unscored' "${count[$1.unscored]}"
  echo
}

score_service() { # NAME
  local round folder
  for ((round = 1; ; round++)); do
    folder=${reuse:-${keep:-$scratch/services}}/$1/$round
    if [[ -n $reuse ]]; then
      [[ -d $folder ]] && ((round <= ${rounds:-$round})) || return 0
    else
      ((round <= ${rounds:-1})) || return 0
      record_failure "$1" "$folder"
    fi
    score_failure "$1" "$round" "$folder"
  done
}

clean_up() {
  end_service
  rm -rf "$scratch"
}

parse_arguments "$@"
choose_services
require_packages jq time >&2
[[ -n $reuse ]] || build_services >&2 || die "the build failed"
prefix=${prefix:-$PWD/build}
needed=(bin/pt-localize)
[[ -n $reuse ]] || needed+=(bin/ptmon lib/libptmon.so)
for file in "${needed[@]}"; do [[ -e $prefix/$file ]] || die "$prefix/$file is missing"; done
ulimit -c 0
scratch=$(mktemp -d --tmpdir accuracy-XXXXXX)
trap clean_up EXIT
: >"$scratch/costs"

print_row program round kind verdict seconds MiB finding
for name in "${names[@]}"; do score_service "$name"; done
echo
print_total races Races
print_total others "No race"
awk '$1 > seconds { seconds = $1 } $2 > kib { kib = $2 }
  END { printf "%-11s at most %.2f s and %d MiB\n", "Analysis:", seconds, kib / 1024 }' "$scratch/costs"
((status == 0)) || exit "$status"

#!/usr/bin/env bash
# The HTML and SARIF reports of a real hunt, in a program whose name and source look like markup.
# usage: reports.sh CHECK BUILD_FOLDER
set -euo pipefail
ulimit -c 0

here=$(realpath "$(dirname "$0")")
build=$2
PATH=$build/bin:$PATH
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

name='<i>ü &amp; {0} [a](1)'
comment='</pre><img src=x><script>document.title = 1</script> &lt;'

hunt_the_service() {
  local status=0
  mkdir src
  sed "/session->user/s|\$| // ${comment//&/\\&}|" "$here/../../demo/session_service.c" >"src/$name.c"
  cc -O2 -g -pthread "src/$name.c" -o "$name"
  ptmon hunt --dir dumps -- "./$name" logout 300 >/dev/null || status=$?
  ((status == 1))
}

expect() { # FILE CONDITION...
  local condition
  for condition in "${@:2}"; do
    jq -e --arg name "$name" --arg comment "$comment" "$condition" "$1" >/dev/null && continue
    echo "Not true: $condition"
    cat "$1"
    exit 1
  done
}

# The browser can resolve no host. Its sandbox does not start as root or in most containers.
look_in_browser() {
  pt-localize dumps --format html >report.html
  cp "$here/inspect.html" .
  HOME=$scratch chromium --headless --no-sandbox --disable-gpu --disable-background-networking \
    --host-resolver-rules='MAP * ~NOTFOUND' --no-proxy-server --allow-file-access-from-files \
    --dump-dom "file://$scratch/inspect.html" | sed -n 's/^SEEN //p' | base64 -d >seen.json
  [[ -s seen.json ]]
}

# shellcheck disable=SC2016 # the variables are jq's
HtmlShowsBothOrdersInABrowserAndKeepsTextAsText() {
  hunt_the_service
  look_in_browser
  expect seen.json \
    '[.failing[].action] == ["read session::user", "write session::user", "read session::user"]' \
    '.failing | .[0].left == .[2].left and .[0].right <= .[1].left' \
    '.failing | .[0].top < .[1].top and .[1].top < .[2].top' \
    '[.passing[].action[:4]] | sort == ["read", "read", "writ", "writ"]' \
    '([.passing[].left] | min) >= ([.failing[].right] | max)' \
    '(.marked | length) == 3 and all(.marked[]; contains("session->user") and endswith($comment))' \
    '.text | contains($name + ".c:") and contains("Stack of thread 2")' \
    'all(.tags[]; IN("i", "img", "script") | not)' \
    '.requests == 0 and (.overflows | not)'
}

# shellcheck disable=SC2016
SarifPointsAtTheRacingLines() {
  local encoded='src/%3Ci%3E%C3%BC%20%26amp%3B%20%7B0%7D%20%5Ba%5D%281%29.c' lines
  hunt_the_service
  lines=$(pt-localize dumps --format json | jq -c '[.findings[0].accesses[].line]')
  pt-localize dumps --format sarif >log.json
  expect log.json '.version == "2.1.0"' \
    '.runs[0] | .results[0].ruleId as $rule | any(.tool.driver.rules[]; .id == $rule)'
  jq '.runs[0].results[0]' log.json >result.json
  expect result.json \
    '.ruleId == "atomicity-violation" and .level == "error"' \
    "[(.locations + .relatedLocations)[].physicalLocation.region.startLine] == $lines" \
    ".locations[0].physicalLocation.artifactLocation.uri == \"$encoded\"" \
    '[.codeFlows[0].threadFlows[] | [.locations[].executionOrder]] == [[1, 3], [2]]' \
    '.message.text | contains("<i>ü &amp; {{0}} [a] (1).c:")'

  (cd dumps && pt-localize . --format sarif) >log.json
  expect log.json \
    ".runs[0].results[0].locations[0].physicalLocation.artifactLocation.uri | test(\"^file:///.*/$encoded\")"
}

AFailureWithoutAFindingIsNoCleanReport() {
  cc -g -pthread -o quits -x c - <<'EOF'
#include <pthread.h>
#include <stdlib.h>
static void* give_up(void* unused) { abort(); }
int main(void) {
  pthread_t thread;
  pthread_create(&thread, NULL, give_up, NULL);
  pthread_join(thread, NULL);
}
EOF
  ptmon run --dir dumps -- ./quits || true
  pt-localize dumps --format sarif >log.json
  expect log.json '.runs[0].results == []' \
    '.runs[0].invocations[0].toolExecutionNotifications[0].message.text | contains("SIGABRT")'
  look_in_browser
  expect seen.json '.text | contains("1 x quits: SIGABRT") and contains("in give_up")'
}

"$1"

# shellcheck shell=bash
# Completion for ptmon and pt-localize. It reads their --help, so it is never out of date.

_ptmon() {
  local word=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]} help words
  COMPREPLY=()
  # What follows -- is the program's own.
  [[ " ${COMP_WORDS[*]:0:COMP_CWORD} " != *" -- "* ]] || return 0

  help=$("$1" --help 2>/dev/null)
  words=$(sed -n '/^Subcommands:/,$s/^  \([a-z]\+\) .*/\1/p' <<<"$help")
  if ((COMP_CWORD > 1)); then
    if grep -qxF -- "${COMP_WORDS[1]}" <<<"$words"; then
      help+=$'\n'$("$1" "${COMP_WORDS[1]}" --help 2>/dev/null)
      # Only pt-localize's subcommands take the options of the whole.
      [[ $1 == *pt-localize ]] || help=${help#*Subcommands:}
    fi
    words=
  fi

  if [[ $word == -* ]]; then
    words=$(sed -n 's/^  \(-.,\)\?\(--[a-z-]\+\).*/\2/p' <<<"$help" | sort -u)
  elif [[ $previous =~ ^--[a-z-]+$ ]]; then
    words=$(sed -n "s/^  $previous TEXT:{\([^}]*\)}.*/\1/p" <<<"$help" | tr , ' ')
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
  # Its first argument is a folder more often than a subcommand.
  if [[ $1 == *pt-localize && $word != -* ]] && ((COMP_CWORD == 1)); then
    compopt -o plusdirs 2>/dev/null || true
  fi
}

complete -o default -F _ptmon ptmon pt-localize

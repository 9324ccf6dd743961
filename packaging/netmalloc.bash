# SPDX-License-Identifier: MIT
# shellcheck shell=bash
# Completion for netmalloc(1). Commands and options are read from its help.
_netmalloc() {
	local word=${COMP_WORDS[COMP_CWORD]} choices i
	for ((i = 2; i < COMP_CWORD; i++)); do
		if [[ ${COMP_WORDS[i]} == -- ]]; then
			_command_offset $((i + 1))
			return
		fi
	done
	if ((COMP_CWORD == 1)); then
		choices=$("$1" --help | awk '/^  /{print $1}')
	elif [[ $word == -* ]]; then
		choices=$("$1" "${COMP_WORDS[1]}" --help 2>/dev/null | awk '/^  --/{print $1}')
	fi
	mapfile -t COMPREPLY < <(compgen -W "${choices-}" -- "$word")
}
complete -o default -F _netmalloc netmalloc

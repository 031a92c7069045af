#!/bin/sh
# A test double of lfluka: the replay driver stands in for FLUKA's library.
[ "$1 $2 $3" = "-m fluka -o" ] || exit 64
shift 2
[ "$DOUBLE_FAULT" = link ] || set -- "$@" "$(dirname "$0")/../replay_driver.o"
exec gfortran "$@"

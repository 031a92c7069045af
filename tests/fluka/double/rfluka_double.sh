#!/bin/sh
# A test double of rfluka. Like the real one, its exit status does not tell whether the run went well.
[ "$1 $3 $4 $5 $6" = "-e -N 0 -M 1" ] || exit 64
program=$2 name=$7
mkdir "fluka_$$" && cd "fluka_$$" || exit
case $DOUBLE_FAULT in
hang)
    sleep 600 &
    echo $! >"$DOUBLE_REPLAYS/sleeper.tmp" && mv "$DOUBLE_REPLAYS/sleeper.tmp" "$DOUBLE_REPLAYS/sleeper"
    wait
    ;;
crash)
    printf '   FLUKA Version 0-double\n *** Unable to resolve name element IODINE in card ***\n' >"${name}001.out"
    echo "STOP ABORT" >"${name}001.log"
    exit 0
    ;;
esac
replay=$DOUBLE_REPLAYS/$(sed -n '2s/^edgecal: \([^ ]*\) .*/\1/p' "../$name.inp")
[ -f "$replay" ] || replay=$DOUBLE_REPLAYS/default
"$program" "../$name.inp" "$replay" "${name}001.out" >"${name}001.log" 2>&1 || exit 0
echo "NEXT SEEDS: 0 0" >"${name}001.err"
mv "${name}001".* ..
for file in *; do mv "$file" "../${name}001_$file"; done
cd .. && rmdir "fluka_$$"

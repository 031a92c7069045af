#!/bin/sh
# A test double of fff. It is stricter than FLUKA's: warnings are errors, and bounds are checked.
exec gfortran -c -Wall -Wno-unused-dummy-argument -Werror -fcheck=all -I"$(dirname "$0")/../include" "$1"

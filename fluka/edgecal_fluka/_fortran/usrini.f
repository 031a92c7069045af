*     Part of edgecal (MIT licence).
*     If you have a USRINI of your own, leave this file out and call
*     ECCARD from yours for edgecal's cards.
      SUBROUTINE USRINI (WHAT, SDUM)
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      DOUBLE PRECISION WHAT(6)
      CHARACTER*8 SDUM
      LUSRIN = .TRUE.
      CALL ECCARD (WHAT, SDUM)
      END

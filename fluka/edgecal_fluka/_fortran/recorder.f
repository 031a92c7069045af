*     Part of edgecal (MIT licence).
*     Writes each event's energy in each crystal, binned by stopping
*     power, to the file "deposits". Needs USERDUMP with WHAT(1) = 100,
*     USROCALL after START, npsm.f and usrini.f.
*
*     The file is a plain stream in the machine's byte order:
*       c8 "EDGECALD", i4 version, i4 nodes, f8 MeV/cm of each node;
*       rows of i8 event, i4 crystal, f8 keV, f8 light, f4 keV by node;
*       i8 rows, i8 primaries, c8 "EDGECALZ".

      SUBROUTINE MGDRAW (ICODE, MREG)
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      INCLUDE 'trackr.inc'
      DOUBLE PRECISION ECS, ECGEV, ECSTEP, ECSPOT
      INTEGER ECWHO, ECK
      ECK = ECWHO(MREG)
      IF (ECK .EQ. 0 .OR. MTRACK .LE. 0) RETURN
      IF (ABS(WTRACK - 1) .GT. 1D-6) CALL ECFAIL
     &   ('a particle has a weight other than 1; switch biasing off')
      ECGEV = SUM(DTRACK(1:MTRACK))
      ECS = ECSTEP()
      IF (ECS .LE. 0) ECS = ECSPOT(ECGEV)
      CALL ECADD (ECK, ECGEV, ECS)
      RETURN

      ENTRY ENDRAW (ICODE, MREG, RULL, XSCO, YSCO, ZSCO)
      SELECT CASE (ICODE)
*     Escapes and time kills report energy that was not deposited.
      CASE (14, 15, 23, 24, 32, 33, 40, 41, 51, 52)
      CASE DEFAULT
         ECK = ECWHO(MREG)
         IF (ECK .GT. 0) CALL ECADD (ECK, RULL, ECSPOT(RULL))
      END SELECT
      RETURN

      ENTRY EEDRAW (ICODE)
      CALL ECEND
      RETURN

*     Without these the linker would take FLUKA's own MGDRAW as well.
      ENTRY BXDRAW (ICODE, MREG, NEWREG, XSCO, YSCO, ZSCO)
      RETURN
      ENTRY SODRAW
      RETURN
      ENTRY USDRAW (ICODE, MREG, XSCO, YSCO, ZSCO)
      RETURN
      END

      SUBROUTINE USROUT (WHAT, SDUM)
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      DOUBLE PRECISION WHAT(6)
      CHARACTER*8 SDUM
      CALL ECSHUT
      END

      SUBROUTINE ECADD (K, GEV, S)
      IMPLICIT NONE
      INCLUDE 'edgecal.inc'
      INTEGER K, NODES, CELLS, I, J, UNIT
      DOUBLE PRECISION GEV, S, LOW, HIGH, X, ECYIEL
*     A short step's loss fluctuates far beyond the mean stopping power.
      PARAMETER (NODES = 48, LOW = 1D0, HIGH = 4D3)
      PARAMETER (CELLS = NODES * ECMAXR)
      DOUBLE PRECISION KEV(0:NODES-1, ECMAXR), LIGHT(ECMAXR)
      INTEGER*8 ROWS, EVENTS
      SAVE KEV, LIGHT, ROWS, EVENTS, UNIT
      DATA KEV, LIGHT /CELLS*0D0, ECMAXR*0D0/
      DATA ROWS, EVENTS, UNIT /0, 0, 0/
      IF (GEV .LE. 0) RETURN
      X = LOG(MIN(MAX(S, LOW), HIGH) / LOW) / LOG(HIGH / LOW)
      X = MIN(X, 1D0) * (NODES - 1)
      I = MIN(INT(X), NODES - 2)
      KEV(I, K) = KEV(I, K) + 1D6 * GEV * (I + 1 - X)
      KEV(I+1, K) = KEV(I+1, K) + 1D6 * GEV * (X - I)
      LIGHT(K) = LIGHT(K) + 1D6 * GEV * ECYIEL(S)
      RETURN

      ENTRY ECEND
      IF (EVENTS .EQ. 0) THEN
         CALL ECSAY ('the recorder is active')
         OPEN (NEWUNIT = UNIT, FILE = 'deposits', ACCESS = 'STREAM',
     &         FORM = 'UNFORMATTED', STATUS = 'REPLACE')
         WRITE (UNIT) 'EDGECALD', 1, NODES,
     &      (LOW * (HIGH / LOW) ** (I / (NODES - 1D0)), I = 0, NODES-1)
      END IF
      DO J = 1, ECMAXR
         IF (LIGHT(J) .LE. 0) CYCLE
         WRITE (UNIT) EVENTS, J - 1, SUM(KEV(:, J)), LIGHT(J),
     &      REAL(KEV(:, J), 4)
         ROWS = ROWS + 1
         KEV(:, J) = 0
         LIGHT(J) = 0
      END DO
      EVENTS = EVENTS + 1
      RETURN

      ENTRY ECSHUT
      IF (EVENTS .EQ. 0) RETURN
      WRITE (UNIT) ROWS, EVENTS, 'EDGECALZ'
      CLOSE (UNIT)
      END

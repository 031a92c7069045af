*     Part of edgecal (MIT licence).
*     The scintillation model, and the USRICALL cards that set it up:
*
*       SDUM      WHAT
*       NPSM      Birks (MeV/cm), eta, trap (MeV/cm), Onsager (MeV/cm)
*       DEDX      up to three pairs of keV and MeV/cm, energies rising
*       a region  the number of the crystal that it belongs to, from 1

      BLOCK DATA ECZERO
      INCLUDE 'edgecal.inc'
      DATA ECNTAB, ECNREG /0, 0/
      DATA ECNPSM, ECDONE /.FALSE., .FALSE./
      END

      SUBROUTINE ECCARD (WHAT, SDUM)
      IMPLICIT NONE
      INCLUDE 'edgecal.inc'
      DOUBLE PRECISION WHAT(6)
      CHARACTER*8 SDUM
      INTEGER I
      IF (SDUM .EQ. 'NPSM') THEN
         IF (WHAT(1) .LE. 0 .OR. WHAT(2) .LT. 0 .OR. WHAT(2) .GE. 1
     &       .OR. WHAT(3) .LT. 0 .OR. WHAT(4) .LE. 0) CALL ECFAIL
     &      ('NPSM needs Birks > 0, 0 <= eta < 1, trap >= 0, '
     &       // 'Onsager > 0')
         ECBIRK = WHAT(1)
         ECETA = WHAT(2)
         ECTRAP = WHAT(3)
         ECONSA = WHAT(4)
         ECNPSM = .TRUE.
      ELSE IF (SDUM .EQ. 'DEDX') THEN
         DO I = 1, 5, 2
            IF (WHAT(I) .LE. 0) EXIT
            IF (ECNTAB .EQ. ECMAXT) CALL ECFAIL ('too many DEDX pairs')
            IF (WHAT(I+1) .LE. 0) CALL ECFAIL
     &         ('a DEDX stopping power must be positive')
            ECNTAB = ECNTAB + 1
            ECLOGE(ECNTAB) = LOG(WHAT(I))
            ECLOGS(ECNTAB) = LOG(WHAT(I+1))
            IF (ECNTAB .EQ. 1) CYCLE
            IF (ECLOGE(ECNTAB) .LE. ECLOGE(ECNTAB-1)) CALL ECFAIL
     &         ('the DEDX energies must rise')
         END DO
      ELSE
         IF (WHAT(1) .LT. 1 .OR. WHAT(1) .GT. ECMAXR) CALL ECFAIL
     &      ('USRICALL ' // SDUM // ': the crystal must be 1 to 32')
         IF (ECNREG .EQ. ECMAXR) CALL ECFAIL ('more than 32 regions')
         ECNREG = ECNREG + 1
         ECNAME(ECNREG) = SDUM
         ECCRYS(ECNREG) = NINT(WHAT(1))
      END IF
      END

*     The crystal that a region belongs to, or 0.
      INTEGER FUNCTION ECWHO (MREG)
      IMPLICIT NONE
      INCLUDE 'edgecal.inc'
      INTEGER MREG, I, IERR
*     Not in ECCARD: the cards may come before the geometry.
      IF (.NOT. ECDONE) THEN
         IF (ECNREG .EQ. 0) CALL ECFAIL ('no USRICALL names a region')
         IF (ECNTAB .EQ. 0) CALL ECFAIL ('no USRICALL card for DEDX')
         DO I = 1, ECNREG
            IERR = 0
            CALL GEON2R (ECNAME(I), ECREGN(I), IERR)
            IF (IERR .NE. 0) CALL ECFAIL
     &         ('the geometry has no region ' // ECNAME(I))
         END DO
         ECDONE = .TRUE.
      END IF
      ECWHO = 0
      DO I = 1, ECNREG
         IF (ECREGN(I) .EQ. MREG) ECWHO = ECCRYS(I)
      END DO
      END

*     Light per unit of energy at a stopping power in MeV/cm: Payne et
*     al., IEEE TNS 61 (2014) 2771. It is 1 without an NPSM card.
      DOUBLE PRECISION FUNCTION ECYIEL (S)
      IMPLICIT NONE
      INCLUDE 'edgecal.inc'
      DOUBLE PRECISION S
      ECYIEL = 1
      IF (ECNPSM) ECYIEL = (1 - ECETA * EXP(-S / ECONSA
     &   * EXP(-ECTRAP / S))) / (1 + S / ECBIRK)
      END

*     MeV/cm for a point deposit in GeV. The table's ends hold beyond
*     them, so all that is below the threshold has the same value.
      DOUBLE PRECISION FUNCTION ECSPOT (GEV)
      IMPLICIT NONE
      INCLUDE 'edgecal.inc'
      DOUBLE PRECISION GEV, X, PART
      INTEGER I
      X = MAX(LOG(MAX(GEV * 1D6, 1D-30)), ECLOGE(1))
      ECSPOT = EXP(ECLOGS(ECNTAB))
      DO I = 2, ECNTAB
         IF (X .LT. ECLOGE(I)) THEN
            PART = (X - ECLOGE(I-1)) / (ECLOGE(I) - ECLOGE(I-1))
            ECSPOT = EXP(ECLOGS(I-1) + PART * (ECLOGS(I) - ECLOGS(I-1)))
            RETURN
         END IF
      END DO
      END

*     MeV/cm of the current step, or 0 if there is no step with a loss.
      DOUBLE PRECISION FUNCTION ECSTEP ()
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      INCLUDE 'trackr.inc'
      ECSTEP = 0
      IF (NTRACK .GT. 0 .AND. MTRACK .GT. 0 .AND. CTRACK .GT. 0)
     &   ECSTEP = 1D3 * SUM(DTRACK(1:MTRACK)) / CTRACK
      END

*     FLUKA calls a dummy where a routine is not linked, so each of ours
*     reports to the .out file, and edgecal looks for that line.
      SUBROUTINE ECSAY (TEXT)
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      CHARACTER*(*) TEXT
      WRITE (LUNOUT, '(2A)') ' edgecal: ', TEXT
      FLUSH (LUNOUT)
      END

      SUBROUTINE ECFAIL (TEXT)
      IMPLICIT NONE
      CHARACTER*(*) TEXT
      CALL ECSAY ('error: ' // TEXT)
      STOP 1
      END

*     Part of edgecal (MIT licence).
*     Weights each deposit in a crystal by its light yield, after
*     Algorithm S1 of Breitenmoser et al. (2023). Needs USERWEIG with
*     WHAT(6) = 1, npsm.f and usrini.f.
      DOUBLE PRECISION FUNCTION COMSCW
     &   (IJ, XA, YA, ZA, MREG, RULL, LLO, ICALL)
      INCLUDE 'dblprc.inc'
      INCLUDE 'dimpar.inc'
      INCLUDE 'iounit.inc'
      INCLUDE 'scohlp.inc'
      INCLUDE 'edgecal.inc'
      DOUBLE PRECISION ECS, ECSTEP, ECSPOT, ECYIEL
      INTEGER ECWHO
      LOGICAL ECUSED
      SAVE ECUSED
      DATA ECUSED /.FALSE./
      IF (.NOT. ECUSED) THEN
         IF (.NOT. ECNPSM) CALL ECFAIL ('no USRICALL card for NPSM')
         CALL ECSAY ('COMSCW is active')
         ECUSED = .TRUE.
      END IF
      LSCZER = .FALSE.
      COMSCW = 1
*     Stars, residual nuclei, momentum and activity are not energy.
      IF (ISCRNG .GE. 2 .AND. ISCRNG .LE. 5) RETURN
      IF (ECWHO(MREG) .EQ. 0) RETURN
*     208 and 211 are energy with no particle: always point deposits.
      ECS = 0
      IF (IJ .NE. 208 .AND. IJ .NE. 211) ECS = ECSTEP()
      IF (ECS .LE. 0) ECS = ECSPOT(RULL)
      COMSCW = ECYIEL(ECS)
      END

!     A stand-in, for tests.
      IMPLICIT DOUBLE PRECISION (A-H, O-Z)
      LOGICAL LUSRIN
      COMMON /DBLSTI/ LUSRIN

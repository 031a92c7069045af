!     A stand-in, for tests.
      PARAMETER (LUNOUT = 11)

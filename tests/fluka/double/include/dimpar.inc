!     A stand-in, for tests.
      PARAMETER (MXTRCK = 8)

!     A stand-in, for tests.
      LOGICAL LSCZER
      COMMON /SCOSTI/ ISCRNG, JSCRNG, LSCZER

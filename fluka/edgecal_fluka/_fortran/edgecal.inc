*     What the USRICALL cards set, shared by edgecal's routines.
*     Every name starts with EC, to keep clear of FLUKA's own.
      INTEGER ECMAXR, ECMAXT
      PARAMETER (ECMAXR = 32, ECMAXT = 60)
*     The model: Birks, eta, trap and Onsager; MeV/cm but for eta.
      DOUBLE PRECISION ECBIRK, ECETA, ECTRAP, ECONSA
*     Logarithms of keV and of MeV/cm, for point deposits.
      DOUBLE PRECISION ECLOGE(ECMAXT), ECLOGS(ECMAXT)
*     Rows of that table; regions; each region's number and crystal.
      INTEGER ECNTAB, ECNREG, ECREGN(ECMAXR), ECCRYS(ECMAXR)
      LOGICAL ECNPSM, ECDONE
      CHARACTER*8 ECNAME(ECMAXR)
      COMMON /ECREAL/ ECBIRK, ECETA, ECTRAP, ECONSA, ECLOGE, ECLOGS
      COMMON /ECINTS/ ECNTAB, ECNREG, ECREGN, ECCRYS, ECNPSM, ECDONE
      COMMON /ECTEXT/ ECNAME
      SAVE /ECREAL/, /ECINTS/, /ECTEXT/

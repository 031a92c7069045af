! A test double of FLUKA's main program: it obeys a deck's cards, but replays its steps from a file.
module replay
  implicit none
  ! kind: 0 ends a primary, 1 is a step, 2 a point. tests/fluka/rig.py has the same layout.
  type, bind(c) :: item
    integer(4) :: kind, code, particle, losses
    character :: region(8)
    real(8) :: loss(2), path
  end type
  character(8) :: regions(600)
  integer :: region_count = 0
contains
  integer function region_number(name)
    character(*), intent(in) :: name
    region_number = findloc(regions(:region_count), adjustl(name), 1)
  end function
end module

subroutine geon2r(name, number, error)
  use replay
  implicit none
  character(8) :: name
  integer :: number, error
  number = region_number(name)
  error = merge(1, 0, number == 0)
end subroutine

program driver
  use replay
  include 'dblprc.inc'
  include 'dimpar.inc'
  include 'iounit.inc'
  include 'trackr.inc'
  include 'scohlp.inc'
  integer, parameter :: channels = 4096
  type(item), allocatable :: items(:)
  character(1000) :: path
  character(80) :: line, title
  character(16) :: fault
  character(10) :: names(40)
  integer :: counts(channels, 40) = 0, detectors = 0, primaries, seed, ends = 0, at, event, region, d, scorer
  integer(8) :: bytes
  logical :: member(600, 40) = .false., weighted = .false., dumping = .false., closing = .false.
  real(8) :: what(6), low, high, score(600), total

  call get_environment_variable('DOUBLE_FAULT', fault)
  call get_command_argument(3, path)
  open (lunout, file=path)
  write (lunout, '(a)') '   FLUKA Version 0-double   (a test double)'
  call get_command_argument(1, path)
  open (21, file=path, status='old')
  do
    read (21, '(a)') line
    if (line(1:1) == '*') cycle
    select case (line(1:8))
    case ('STOP')
      exit
    case ('TITLE')
      read (21, '(a)') title
    case ('END')
      ends = ends + 1
    case ('USRICALL')
      read (line, '(10x, 6f10.0)') what
      lusrin = .false.
      call usrini(what, line(71:78))
      if (.not. lusrin) error stop 'USRINI did not set LUSRIN'
    case ('USERWEIG')
      read (line, '(10x, 6f10.0)') what
      weighted = what(6) > 0 .and. fault /= 'no-comscw'
    case ('USERDUMP')
      read (line, '(10x, 6f10.0)') what
      dumping = what(1) >= 100 .and. fault /= 'no-recorder'
    case ('USROCALL')
      closing = .true.
    case ('RANDOMIZ')
      read (line, '(10x, 6f10.0)') what
      seed = nint(what(2))
    case ('START')
      read (line, '(10x, 6f10.0)') what
      primaries = nint(what(1))
    case ('DETECT')
      if (line(71:71) /= '&') then
        detectors = detectors + 1
        names(detectors) = line(71:80)
        read (line, '(20x, 2f10.0)') low, high
      end if
      do i = 21, 61, 10
        region = region_number(line(i:i + 9))
        if (region > 0) member(region, detectors) = .true.
      end do
    case default
      if (ends == 1 .and. line(1:1) /= ' ') then
        region_count = region_count + 1
        regions(region_count) = line(1:8)
      end if
    end select
  end do
  if (fault == 'short') primaries = primaries/10
  ! DETECT's own number is not public, so the routines must not depend on it.
  scorer = merge(2, 77, fault == 'stars')

  call get_command_argument(2, path)
  open (22, file=path, access='stream', status='old')
  inquire (22, size=bytes)
  allocate (items(bytes/(storage_size(items)/8)))
  read (22) items
  ! Seed 1 starts at the first primary.
  at = 1 + mod(seed - 1, size(items))
  do while (at > 1)
    if (items(at - 1)%kind == 0) exit
    at = at - 1
  end do

  wtrack = merge(0.5d0, 1d0, fault == 'biased')
  do event = 1, primaries
    score(:region_count) = 0
    do while (items(at)%kind /= 0)
      call play(items(at))
      at = at + 1
    end do
    at = 1 + mod(at, size(items))
    if (dumping) call eedraw(-1)
    do d = 1, detectors
      total = sum(score(:region_count), member(:region_count, d))
      i = 1 + floor((total - low)/(high - low)*channels)
      if (i >= 1 .and. i <= channels) counts(i, d) = counts(i, d) + 1
    end do
  end do

  open (17, file='fort.17', form='unformatted')
  write (17) title, repeat(' ', 32), real(primaries), primaries, 0, 1
  do d = 1, detectors
    write (17) d, names(d), channels, real(low), real((high - low)/channels), 0.0
    write (17) counts(:, d)
  end do
  if (closing) call usrout(what, '        ')
  write (lunout, '(a, i15, a)') '  Total number of primaries run:', primaries, ' for a weight of: 1'
  write (lunout, '(a)') ' * ======        End of FLUKA run (a test double)'

contains
  subroutine play(it)
    type(item), intent(in) :: it
    integer :: k
    region = region_number(transfer(it%region, regions(1)))
    jtrack = it%particle
    if (it%kind == 1) then
      ntrack = 1
      mtrack = it%losses
      dtrack(1:2) = it%loss
      ctrack = it%path
      if (dumping) call mgdraw(2, region)
      do k = 1, it%losses
        call deposit(it%loss(k))
      end do
    else
      if (fault /= 'stale') then
        ntrack = 0
        mtrack = 0
      end if
      if (dumping .and. fault /= 'no-points') call endraw(it%code, region, it%loss(1), 0d0, 0d0, 0d0)
      if (it%code < 23) call deposit(it%loss(1))
    end if
  end subroutine

  subroutine deposit(gev)
    real(8), intent(in) :: gev
    real(8) :: weight
    weight = 1
    iscrng = scorer
    lsczer = weighted
    if (weighted) weight = comscw(jtrack, 0d0, 0d0, 0d0, region, gev, 1, 1)
    if (.not. lsczer) score(region) = score(region) + gev*weight
    if (fault == 'trace') write (lunout, '(a, es24.16)') ' weight', weight
  end subroutine
end program

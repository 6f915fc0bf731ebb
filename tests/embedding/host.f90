! A strict host, in single precision and with halos. `host whole` takes four steps and saves after
! the second. `host resumed` takes the last two from there.
program host
  use, intrinsic :: iso_c_binding
  use, intrinsic :: ieee_arithmetic
  use learn_lu
  implicit none
  interface
    type(c_funptr) function set_handler(number, handler) bind(c, name="signal")
      import
      integer(c_int), value :: number
      type(c_funptr), value :: handler
    end function
  end interface
  integer, parameter :: nx = 12, ny = 10
  ! SIGINT, SIGPIPE and SIGXFSZ, which Python usually takes.
  integer(c_int), parameter :: signals(3) = [2, 13, 25]
  type(learn_lu_noise) :: noise
  real(c_float) :: state(0:nx + 1, 0:ny + 1, 4), before(0:nx + 1, 0:ny + 1, 4)
  real(c_double) :: dt
  type(c_funptr) :: handler
  character(16) :: task
  integer :: step, first, last, unit, i
  logical :: traps

  call get_command_argument(1, task)
  do i = 1, size(signals)
    handler = set_handler(signals(i), c_null_funptr)
  end do
  call expect(learn_lu_bad_handle, learn_lu_perturb(noise, state, 1.0_c_double))
  call expect(learn_lu_bad_input, learn_lu_create(noise, "absent.nc", 7, 0, 1))
  call expect(learn_lu_ok, learn_lu_create(noise, "a noise.nc  ", 7, 0, 1, '{"on_fold": "split"}'))
  call expect(learn_lu_ok, learn_lu_interval(noise, dt))
  call expect(learn_lu_ok, learn_lu_channels(noise, "theta", first, last))
  if (first /= 2 .or. last /= 2) error stop "channels"

  state = -9
  open (newunit=unit, file=trim(task)//".in", access="stream", status="old")
  read (unit) state(1:nx, 1:ny, :)
  close (unit)
  call expect(learn_lu_bad_input, learn_lu_perturb(noise, state, dt))
  call expect(learn_lu_bad_input, learn_lu_perturb(noise, state(1:nx, 1:ny, :), dt, before))
  if (task == "resumed") call expect(learn_lu_ok, learn_lu_restore(noise, "restart.nc"))
  do step = merge(3, 1, task == "resumed"), 4
    before = state
    state(1:nx, 1:ny, :) = 0.99*state(1:nx, 1:ny, :)
    call expect(learn_lu_ok, &
        learn_lu_perturb(noise, state(1:nx, 1:ny, :), dt, before=before(1:nx, 1:ny, :)))
    if (step == 2) then
      call expect(learn_lu_ok, learn_lu_save(noise, "restart.nc"))
      call keep("resumed.in", state(1:nx, 1:ny, :))
    end if
  end do
  call keep(trim(task)//".out", state)
  call expect(learn_lu_ok, learn_lu_destroy(noise))
  call expect(learn_lu_bad_handle, learn_lu_destroy(noise))

  do i = 1, size(signals)
    if (c_associated(set_handler(signals(i), c_null_funptr))) error stop "a signal was taken"
  end do
  call ieee_get_halting_mode(ieee_invalid, traps)
  if (ieee_support_halting(ieee_invalid) .and. .not. traps) error stop "the traps were lifted"

contains

  subroutine expect(wanted, status)
    integer, intent(in) :: wanted, status

    if (status /= learn_lu_ok) print "(i0, 1x, a)", status, learn_lu_error_text()
    if (status /= wanted) stop 3
  end subroutine

  subroutine keep(file, values)
    character(*), intent(in) :: file
    real(c_float), intent(in) :: values(:, :, :)

    open (newunit=unit, file=file, access="stream", status="replace")
    write (unit) values
    close (unit)
  end subroutine
end program

! A tracer that drifts and diffuses on a periodic square. The forecast model knows the mean current,
! but not the meanders of the true one. learn_lu learns a noise for what it misses.
!
!   model forecasts   writes the truth, and a forecast of one interval from each true state
!   model ensemble    runs members from the last true state, with the noise in noise.nc
program model
  use, intrinsic :: iso_fortran_env, only: real64, error_unit
  use learn_lu
  implicit none
  integer, parameter :: n = 24, times = 120, members = 8, leads = 4, substeps = 10
  real(real64), parameter :: pi = acos(-1.0_real64), dx = 2*pi/n, interval = 1
  real(real64) :: x(n, n), y(n, n), truth(n, n, times + leads), forecast(n, n, times)
  character(16) :: task
  integer :: i, t, unit

  x = spread([(i*dx, i=0, n - 1)], 2, n)
  y = transpose(x)
  truth(:, :, 1) = 2 + sin(x)*cos(y)
  do t = 1, times + leads - 1
    truth(:, :, t + 1) = advanced(truth(:, :, t), 0.1*sin(0.9_real64*t), 0.1*cos(0.5_real64*t))
  end do
  do t = 1, times
    forecast(:, :, t) = advanced(truth(:, :, t), 0.0_real64, 0.0_real64)
  end do

  call get_command_argument(1, task)
  if (task /= "forecasts" .and. task /= "ensemble") error stop "Give forecasts or ensemble."
  open (newunit=unit, file=trim(task)//".bin", access="stream", status="replace")
  if (task == "forecasts") write (unit) truth(:, :, :times), forecast
  if (task == "ensemble") call run_ensemble()
  close (unit)

contains

  subroutine run_ensemble()
    type(learn_lu_noise) :: noise
    real(real64) :: states(n, n, 0:members - 1), before(n, n), error(n, n), plain(n, n), mean(n, n)
    integer :: member, lead

    error = truth(:, :, times) - forecast(:, :, times - 1)
    do member = 0, members - 1
      call check(learn_lu_create(noise, "noise.nc", seed=1, member=member, members=members))
      states(:, :, member) = truth(:, :, times)
      do lead = 1, leads
        before = states(:, :, member)
        states(:, :, member) = advanced(before, 0.0_real64, 0.0_real64)
        if (lead == 1) then  ! Later, the noise takes its own last perturbation for the error.
          call check(learn_lu_perturb(noise, states(:, :, member), interval, before, error))
        else
          call check(learn_lu_perturb(noise, states(:, :, member), interval, before))
        end if
        write (unit) states(:, :, member)
      end do
      call check(learn_lu_destroy(noise))
    end do

    plain = truth(:, :, times)
    do lead = 1, leads
      plain = advanced(plain, 0.0_real64, 0.0_real64)
    end do
    mean = sum(states, 3)/members
    print "(a, f7.4)", "RMSE of the plain forecast", norm2(plain - truth(:, :, times + leads))/n
    print "(a, f7.4)", "RMSE of the ensemble mean ", norm2(mean - truth(:, :, times + leads))/n
    print "(a, f7.4)", "Spread                    ", &
      norm2(states - spread(mean, 3, members))/n/sqrt(members - 1.0_real64)
    print "(a, es8.1)", "Change of the total       ", &
      maxval(abs(sum(sum(states, 1), 1)/sum(plain) - 1))
  end subroutine

  ! One interval, with meanders of the sizes `a` and `b`, and a source that keeps the pattern up.
  function advanced(start, a, b) result(c)
    real(real64), intent(in) :: start(n, n), a, b
    real(real64) :: c(n, n), u(n, n), v(n, n), along_x(n, n), along_y(n, n)
    integer :: step

    u = 0.2_real64 + a*sin(y)
    v = b*cos(x)
    c = start
    do step = 1, substeps
      along_x = u*(c + cshift(c, 1, 1))/2 - 0.01_real64*(cshift(c, 1, 1) - c)/dx
      along_y = v*(c + cshift(c, 1, 2))/2 - 0.01_real64*(cshift(c, 1, 2) - c)/dx
      c = c + interval/substeps*(0.2_real64*sin(x)*cos(y) &
        - (along_x - cshift(along_x, -1, 1) + along_y - cshift(along_y, -1, 2))/dx)
    end do
  end function

  subroutine check(status)
    integer, intent(in) :: status

    if (status == learn_lu_ok) return
    write (error_unit, "(a)") learn_lu_error_text()
    error stop
  end subroutine
end program

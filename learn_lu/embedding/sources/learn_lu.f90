! The Fortran 2018 interface of learn_lu.h. Compile it with the model's own compiler.
! Every function returns learn_lu_ok or the code of an error, whose text learn_lu_error_text gives.
module learn_lu
  use, intrinsic :: iso_c_binding
  implicit none
  private
  public :: learn_lu_create, learn_lu_interval, learn_lu_channels, learn_lu_perturb
  public :: learn_lu_save, learn_lu_restore, learn_lu_destroy, learn_lu_error_text

  integer, parameter, public :: learn_lu_ok = 0, learn_lu_bad_input = 1, learn_lu_bad_handle = 2
  integer, parameter, public :: learn_lu_blow_up = 3, learn_lu_no_python = 4, learn_lu_failure = 5

  ! The noise of one member.
  type, public :: learn_lu_noise
    private
    integer(c_int64_t) :: handle = 0
  end type

  interface learn_lu_perturb
    module procedure perturb_float, perturb_double
  end interface

  abstract interface
    integer(c_int) function on_arrays(noise, state, dims, sizes, dt, before, last_error, &
        time_of_day) bind(c)
      import
      integer(c_int64_t), value :: noise
      type(c_ptr), value :: state, before, last_error
      integer(c_int), value :: dims
      integer(c_int64_t), intent(in) :: sizes(*)
      real(c_double), value :: dt
      real(c_double), intent(in), optional :: time_of_day
    end function

    integer(c_int) function on_file(noise, path) bind(c)
      import
      integer(c_int64_t), value :: noise
      character(kind=c_char), intent(in) :: path(*)
    end function
  end interface
  procedure(on_arrays), bind(c, name="learn_lu_perturb_float") :: c_perturb_float
  procedure(on_arrays), bind(c, name="learn_lu_perturb_double") :: c_perturb_double
  procedure(on_file), bind(c, name="learn_lu_save") :: c_save
  procedure(on_file), bind(c, name="learn_lu_restore") :: c_restore

  interface
    integer(c_int) function c_create(noise, path, seed, member, members, options) &
        bind(c, name="learn_lu_create")
      import
      integer(c_int64_t), intent(out) :: noise
      character(kind=c_char), intent(in) :: path(*), options(*)
      integer(c_int64_t), value :: seed
      integer(c_int), value :: member, members
    end function

    integer(c_int) function c_interval(noise, interval) bind(c, name="learn_lu_interval")
      import
      integer(c_int64_t), value :: noise
      real(c_double), intent(inout) :: interval
    end function

    integer(c_int) function c_channels(noise, field, first, number) &
        bind(c, name="learn_lu_channels")
      import
      integer(c_int64_t), value :: noise
      character(kind=c_char), intent(in) :: field(*)
      integer(c_int), intent(inout) :: first, number
    end function

    integer(c_int) function c_destroy(noise) bind(c, name="learn_lu_destroy")
      import
      integer(c_int64_t), intent(inout) :: noise
    end function

    integer(c_int) function c_refuse(text) bind(c, name="learn_lu_refuse")
      import
      character(kind=c_char), intent(in) :: text(*)
    end function

    type(c_ptr) function c_error_text() bind(c, name="learn_lu_error_text")
      import
    end function

    integer(c_size_t) function c_length(text) bind(c, name="strlen")
      import
      type(c_ptr), value :: text
    end function
  end interface

contains

  ! Members count from 0, as in Python. `options` is JSON, such as '{"tensors": {"h": "density"}}'.
  integer function learn_lu_create(noise, path, seed, member, members, options) result(status)
    type(learn_lu_noise), intent(out) :: noise
    character(*), intent(in) :: path
    integer, intent(in) :: seed, member, members
    character(*), intent(in), optional :: options
    character(:), allocatable :: chosen

    chosen = ""
    if (present(options)) chosen = trim(options)
    status = c_create(noise%handle, trim(path) // c_null_char, int(seed, c_int64_t), &
        int(member, c_int), int(members, c_int), chosen // c_null_char)
  end function

  integer function learn_lu_interval(noise, interval) result(status)
    type(learn_lu_noise), intent(in) :: noise
    real(c_double), intent(out) :: interval

    interval = 0
    status = c_interval(noise%handle, interval)
  end function

  ! The field is state(:, :, first:last), with one channel for each of its levels.
  integer function learn_lu_channels(noise, field, first, last) result(status)
    type(learn_lu_noise), intent(in) :: noise
    character(*), intent(in) :: field
    integer, intent(out) :: first, last
    integer(c_int) :: offset, number

    offset = 0
    number = 0
    status = c_channels(noise%handle, trim(field) // c_null_char, offset, number)
    first = offset + 1
    last = offset + number
  end function

  ! `state` is (x, y, channel), or (x, y) for one channel. learn_lu.h explains the others.
  integer function perturb_float(noise, state, dt, before, last_error, time_of_day) result(status)
    type(learn_lu_noise), intent(in) :: noise
    real(c_float), intent(inout), contiguous, target :: state(..)
    real(c_double), intent(in) :: dt
    real(c_float), intent(in), contiguous, target, optional :: before(..), last_error(..)
    real(c_double), intent(in), optional :: time_of_day
    type(c_ptr) :: earlier, error
    integer(c_int64_t) :: sizes(rank(state))

    sizes = shape(state, c_int64_t)
    status = learn_lu_ok
    earlier = c_null_ptr
    error = c_null_ptr
    if (present(before)) then
      call require_shape("before", shape(before, c_int64_t), sizes, status)
      earlier = c_loc(before)
    end if
    if (present(last_error)) then
      call require_shape("last_error", shape(last_error, c_int64_t), sizes, status)
      error = c_loc(last_error)
    end if
    if (status /= learn_lu_ok) return
    status = c_perturb_float(noise%handle, c_loc(state), size(sizes, kind=c_int), &
        sizes(size(sizes):1:-1), dt, earlier, error, time_of_day)
  end function

  integer function perturb_double(noise, state, dt, before, last_error, time_of_day) result(status)
    type(learn_lu_noise), intent(in) :: noise
    real(c_double), intent(inout), contiguous, target :: state(..)
    real(c_double), intent(in) :: dt
    real(c_double), intent(in), contiguous, target, optional :: before(..), last_error(..)
    real(c_double), intent(in), optional :: time_of_day
    type(c_ptr) :: earlier, error
    integer(c_int64_t) :: sizes(rank(state))

    sizes = shape(state, c_int64_t)
    status = learn_lu_ok
    earlier = c_null_ptr
    error = c_null_ptr
    if (present(before)) then
      call require_shape("before", shape(before, c_int64_t), sizes, status)
      earlier = c_loc(before)
    end if
    if (present(last_error)) then
      call require_shape("last_error", shape(last_error, c_int64_t), sizes, status)
      error = c_loc(last_error)
    end if
    if (status /= learn_lu_ok) return
    status = c_perturb_double(noise%handle, c_loc(state), size(sizes, kind=c_int), &
        sizes(size(sizes):1:-1), dt, earlier, error, time_of_day)
  end function

  integer function learn_lu_save(noise, path) result(status)
    type(learn_lu_noise), intent(in) :: noise
    character(*), intent(in) :: path

    status = c_save(noise%handle, trim(path) // c_null_char)
  end function

  integer function learn_lu_restore(noise, path) result(status)
    type(learn_lu_noise), intent(in) :: noise
    character(*), intent(in) :: path

    status = c_restore(noise%handle, trim(path) // c_null_char)
  end function

  integer function learn_lu_destroy(noise) result(status)
    type(learn_lu_noise), intent(inout) :: noise

    status = c_destroy(noise%handle)
  end function

  function learn_lu_error_text() result(text)
    character(:), allocatable :: text
    character(kind=c_char), pointer :: letters(:)

    call c_f_pointer(c_error_text(), letters, [c_length(c_error_text())])
    allocate (character(size(letters)) :: text)
    if (size(letters) > 0) text = transfer(letters, text)
  end function

  subroutine require_shape(name, found, wanted, status)
    character(*), intent(in) :: name
    integer(c_int64_t), intent(in) :: found(:), wanted(:)
    integer, intent(inout) :: status
    character(400) :: expected, got

    if (size(found) == size(wanted)) then
      if (all(found == wanted)) return
    end if
    write (expected, "(*(i0, :, ', '))") wanted
    write (got, "(*(i0, :, ', '))") found
    status = c_refuse("Expected `" // name // "` of the state's shape (" // trim(expected) // &
        "), got (" // trim(got) // ")." // c_null_char)
  end subroutine
end module

/* Perturb a compiled model's fields with a noise from learn_lu. docs/fortran.md is the manual.

   Every function that returns an int returns one of the codes below. After an error, the caller's
   arrays and the noise's state are as they were. Calls from several threads take turns. */
#ifndef LEARN_LU_H
#define LEARN_LU_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
    LEARN_LU_OK = 0,
    LEARN_LU_BAD_INPUT = 1,  /* a file, a shape, a NaN or an option */
    LEARN_LU_BAD_HANDLE = 2, /* never created, or destroyed */
    LEARN_LU_BLOW_UP = 3,    /* the result is not finite, or a map folds beyond repair */
    LEARN_LU_NO_PYTHON = 4,  /* Python or the package learn_lu did not start */
    LEARN_LU_FAILURE = 5     /* anything else, such as a lack of memory */
};

/* The noise of one member. 0 is no noise, and no other value is ever used twice. */
typedef int64_t learn_lu_noise;

/* The noise in the file `path`, for member 0 <= `member` < `members` of the ensemble with this
   `seed`. `options` is NULL, or JSON such as {"tensors": {"h": "density"}}. */
int learn_lu_create(learn_lu_noise *noise, const char *path, int64_t seed, int member, int members,
                    const char *options);

/* The time between the forecasts that the noise was learnt from: seconds, if they had dates. */
int learn_lu_interval(learn_lu_noise noise, double *interval);

/* Where a field lies in the state: its `first` channel, from 0, and their `count`, one a level. */
int learn_lu_channels(learn_lu_noise noise, const char *field, int *first, int *count);

/* Perturb `state` in place, after the model has advanced it by `dt`. It is contiguous, with `rank`
   sizes in `shape`: [channel][y][x], or [y][x] for one channel. These three may be NULL:

   before       like `state`: the state `dt` earlier
   last_error   like `state`: truth less forecast, over the interval before this step
   time_of_day  seconds since midnight UTC at the end of the step, for a noise with a daily cycle */
int learn_lu_perturb_float(learn_lu_noise noise, float *state, int rank, const int64_t *shape,
                           double dt, const float *before, const float *last_error,
                           const double *time_of_day);
int learn_lu_perturb_double(learn_lu_noise noise, double *state, int rank, const int64_t *shape,
                            double dt, const double *before, const double *last_error,
                            const double *time_of_day);

/* Write all that the noise remembers to a netCDF file, whole or not at all, and read it back. */
int learn_lu_save(learn_lu_noise noise, const char *path);
int learn_lu_restore(learn_lu_noise noise, const char *path);

/* Free the noise, and set `*noise` to 0. */
int learn_lu_destroy(learn_lu_noise *noise);

/* The cause and remedy of this thread's latest error, in UTF-8. It is "" before the first. */
const char *learn_lu_error_text(void);

/* For bindings that check arguments themselves: keep this text, and return LEARN_LU_BAD_INPUT. */
int learn_lu_refuse(const char *text);

#ifdef __cplusplus
}
#endif
#endif

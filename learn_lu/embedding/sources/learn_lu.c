/* Each function hands its arguments to the function of the same name in calls.py. */
#include "learn_lu.h"

#include <stdio.h>

#include "interpreter.h"

/* Must equal INTERFACE in calls.py. Raise both whenever an argument below changes. */
#define INTERFACE 1
#define ADDRESS(pointer) ((unsigned long long)(uintptr_t)(pointer))

static _Thread_local char error_text[TEXT_SIZE];

static int fail(int code, const char *text) {
    snprintf(error_text, TEXT_SIZE, "%s", text);
    return code;
}

static int no_noise(void) {
    return fail(LEARN_LU_BAD_HANDLE,
                "The noise was never created, or has been destroyed. Call learn_lu_create first.");
}

static int ask(const char *format, ...) {
    struct request request = {.format = format};
    va_start(request.arguments, format);
    learn_lu_submit(&request);
    va_end(request.arguments);
    return request.code ? fail(request.code, request.text) : LEARN_LU_OK;
}

static int perturb(learn_lu_noise noise, const char *precision, void *state, int rank,
                   const int64_t *shape, double dt, const void *before, const void *last_error,
                   const double *time_of_day) {
    if (!noise) return no_noise();
    return ask("isLsKiKdKKK", INTERFACE, "perturb", (long long)noise, precision, ADDRESS(state),
               rank, ADDRESS(shape), dt, ADDRESS(before), ADDRESS(last_error),
               ADDRESS(time_of_day));
}

int learn_lu_create(learn_lu_noise *noise, const char *path, int64_t seed, int member, int members,
                    const char *options) {
    if (!noise) return learn_lu_refuse("`noise` is NULL. Give the address of a learn_lu_noise.");
    *noise = 0;
    return ask("isKyLiiy", INTERFACE, "create", ADDRESS(noise), path, (long long)seed, member,
               members, options);
}

int learn_lu_interval(learn_lu_noise noise, double *interval) {
    if (!noise) return no_noise();
    return ask("isLK", INTERFACE, "interval", (long long)noise, ADDRESS(interval));
}

int learn_lu_channels(learn_lu_noise noise, const char *field, int *first, int *count) {
    if (!noise) return no_noise();
    return ask("isLyKK", INTERFACE, "channels", (long long)noise, field, ADDRESS(first),
               ADDRESS(count));
}

int learn_lu_perturb_float(learn_lu_noise noise, float *state, int rank, const int64_t *shape,
                           double dt, const float *before, const float *last_error,
                           const double *time_of_day) {
    return perturb(noise, "float32", state, rank, shape, dt, before, last_error, time_of_day);
}

int learn_lu_perturb_double(learn_lu_noise noise, double *state, int rank, const int64_t *shape,
                            double dt, const double *before, const double *last_error,
                            const double *time_of_day) {
    return perturb(noise, "float64", state, rank, shape, dt, before, last_error, time_of_day);
}

int learn_lu_save(learn_lu_noise noise, const char *path) {
    return noise ? ask("isLy", INTERFACE, "save", (long long)noise, path) : no_noise();
}

int learn_lu_restore(learn_lu_noise noise, const char *path) {
    return noise ? ask("isLy", INTERFACE, "restore", (long long)noise, path) : no_noise();
}

int learn_lu_destroy(learn_lu_noise *noise) {
    if (!noise || !*noise) return no_noise();
    int code = ask("isL", INTERFACE, "destroy", (long long)*noise);
    if (!code) *noise = 0;
    return code;
}

const char *learn_lu_error_text(void) { return error_text; }

int learn_lu_refuse(const char *text) { return fail(LEARN_LU_BAD_INPUT, text ? text : ""); }

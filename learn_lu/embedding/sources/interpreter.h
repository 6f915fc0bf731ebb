/* Python inside a host that knows nothing of it. */
#ifndef LEARN_LU_INTERPRETER_H
#define LEARN_LU_INTERPRETER_H

#include <stdarg.h>

enum { TEXT_SIZE = 4096 };

/* A call of `serve` in calls.py, with arguments as for Py_VaBuildValue. */
struct request {
    const char *format;
    va_list arguments;
    int code;
    char text[TEXT_SIZE];
};

/* Start Python if need be, and wait until `code` and `text` are filled. */
__attribute__((visibility("hidden"))) void learn_lu_submit(struct request *request);

#endif

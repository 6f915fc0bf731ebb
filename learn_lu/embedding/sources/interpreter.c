/* All Python runs on one thread of our own. So it has its own floating-point environment, OpenMP
   team, signal mask and stack, and neither sees the host's nor changes them. */
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "interpreter.h"
#include "learn_lu.h"
/* building.py writes this: PYTHON_EXECUTABLE and PYTHON_LIBRARY. */
#include "installation.h"

#define REBUILD "Run `learn-lu build-library` again, in the environment that has learn_lu."
enum { STACK_BYTES = 64 << 20, SIGNALS = 32 };

/* Looked up and not linked, so that a Python that has moved is an error code, and not a program
   that cannot load. */
#define FUNCTIONS(X)                                                                              \
    X(Py_GetVersion) X(Py_IsInitialized) X(PyPreConfig_InitPythonConfig) X(Py_PreInitialize)      \
    X(PyConfig_InitPythonConfig) X(PyConfig_SetBytesString) X(PyConfig_Clear)                     \
    X(Py_InitializeFromConfig) X(PyStatus_Exception) X(PyEval_SaveThread) X(PyEval_RestoreThread) \
    X(PyGILState_Ensure) X(PyImport_ImportModule) X(PyObject_GetAttrString) X(Py_VaBuildValue)    \
    X(PyObject_CallObject) X(PyTuple_GetItem) X(PyLong_AsLong) X(PyBytes_AsString) X(Py_DecRef)   \
    X(PyErr_Fetch) X(PyErr_NormalizeException) X(PyErr_Clear) X(PyObject_Repr)                  \
    X(PyUnicode_AsUTF8) X(PyObject_CallMethod)
#define DECLARE(name) __typeof__(name) *name;
static struct { FUNCTIONS(DECLARE) } py;

static PyThreadState *interpreter;
static PyObject *serve;
/* Python cannot be started twice, so a failure is kept. */
static char failure[TEXT_SIZE];
static struct sigaction handlers[SIGNALS];

static pthread_mutex_t turn = PTHREAD_MUTEX_INITIALIZER, lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static struct request *pending;
static _Atomic pid_t owner;

static void note_handlers(void) {
    for (int number = 1; number < SIGNALS; number++) sigaction(number, NULL, &handlers[number]);
}

static void restore_handlers(void) {
    for (int number = 1; number < SIGNALS; number++) {
        struct sigaction now;
        if (sigaction(number, NULL, &now) == 0 && now.sa_handler != handlers[number].sa_handler)
            sigaction(number, &handlers[number], NULL);
    }
}

static int find_functions(void) {
    /* The host may hold a Python already. Compiled modules need its symbols to be global. */
    void *library = dlopen(NULL, RTLD_NOW);
    if (!dlsym(library, "Py_IsInitialized"))
        library = dlopen(PYTHON_LIBRARY, RTLD_NOW | RTLD_GLOBAL);
#define FIND(name) &&(py.name = dlsym(library, #name))
    if (!(library FUNCTIONS(FIND))) {
        snprintf(failure, TEXT_SIZE, "Python cannot be loaded (%s). " REBUILD, dlerror());
        return 0;
    }
    int major = 0, minor = 0;
    sscanf(py.Py_GetVersion(), "%d.%d", &major, &minor);
    if (major != PY_MAJOR_VERSION || minor != PY_MINOR_VERSION)
        snprintf(failure, TEXT_SIZE, "The library was built for Python " PY_VERSION
                 ", but the program holds %d.%d. " REBUILD, major, minor);
    return !*failure;
}

/* As PYTHON_EXECUTABLE would start, which finds its venv, but leaving the host's locale, streams
   and signals alone. */
static PyStatus initialise(void) {
    PyPreConfig first;
    py.PyPreConfig_InitPythonConfig(&first);
    first.configure_locale = first.parse_argv = 0;
    first.utf8_mode = 1;
    PyStatus status = py.Py_PreInitialize(&first);
    if (py.PyStatus_Exception(status)) return status;

    PyConfig config;
    py.PyConfig_InitPythonConfig(&config);
    config.install_signal_handlers = config.configure_c_stdio = config.parse_argv = 0;
    config.buffered_stdio = config.faulthandler = 0;
    status = py.PyConfig_SetBytesString(&config, &config.program_name, PYTHON_EXECUTABLE);
    if (!py.PyStatus_Exception(status)) status = py.Py_InitializeFromConfig(&config);
    py.PyConfig_Clear(&config);
    return status;
}

/* A failure shows again, and is described, when learn_lu imports the same module. */
static void try_import(const char *name) {
    py.Py_DecRef(py.PyImport_ImportModule(name));
    py.PyErr_Clear();
}

/* netCDF4 and torch bring their own netCDF, HDF5 and MKL, but the loader would bind their calls to
   the host's, which crashes. Deep binding prevents that. It also bypasses a host's own malloc, so
   it is kept for the modules that need it. */
static void import_apart(const char *name, const char *symbol, const char *other) {
#ifdef RTLD_DEEPBIND
    if (!dlsym(RTLD_DEFAULT, symbol) && !dlsym(RTLD_DEFAULT, other)) return;
    try_import("numpy");
    PyObject *sys = py.PyImport_ImportModule("sys");
    py.Py_DecRef(py.PyObject_CallMethod(sys, "setdlopenflags", "i", RTLD_NOW | RTLD_DEEPBIND));
    try_import(name);
    py.Py_DecRef(py.PyObject_CallMethod(sys, "setdlopenflags", "i", RTLD_NOW));
    py.Py_DecRef(sys);
#endif
}

static void start(void) {
    if (!find_functions()) return;
    if (py.Py_IsInitialized()) {
        py.PyGILState_Ensure();
    } else if (access(PYTHON_EXECUTABLE, F_OK)) {
        snprintf(failure, TEXT_SIZE, "%s no longer exists. " REBUILD, PYTHON_EXECUTABLE);
        return;
    } else {
        PyStatus status = initialise();
        if (py.PyStatus_Exception(status)) {
            snprintf(failure, TEXT_SIZE, "%s did not start (%s). Unset PYTHONHOME and PYTHONPATH "
                     "if they belong to another Python. Otherwise: " REBUILD, PYTHON_EXECUTABLE,
                     status.err_msg ? status.err_msg : "it asked to exit");
            return;
        }
        /* This import takes Ctrl-C from the host, whatever the configuration says. */
        try_import("signal");
        restore_handlers();
        import_apart("netCDF4", "nc_open", "H5open");
        import_apart("torch", "dgemm_", "mkl_serv_malloc");
    }
    interpreter = py.PyEval_SaveThread();
}

static void describe_exception(struct request *request, int code, const char *remedy) {
    PyObject *type, *value, *traceback;
    py.PyErr_Fetch(&type, &value, &traceback);
    py.PyErr_NormalizeException(&type, &value, &traceback);
    PyObject *shown = value ? py.PyObject_Repr(value) : NULL;
    const char *text = shown ? py.PyUnicode_AsUTF8(shown) : NULL;
    request->code = code;
    snprintf(request->text, TEXT_SIZE, "%s raised %.3000s. %s", PYTHON_EXECUTABLE,
             text ? text : "an error", remedy);
    py.PyErr_Clear();
    PyObject *held[] = {type, value, traceback, shown};
    for (int index = 0; index < 4; index++) py.Py_DecRef(held[index]);
}

static void call(struct request *request) {
    if (!serve) {
        PyObject *module = py.PyImport_ImportModule("learn_lu.embedding.calls");
        serve = module ? py.PyObject_GetAttrString(module, "serve") : NULL;
        if (!serve) describe_exception(request, LEARN_LU_NO_PYTHON, REBUILD);
        py.Py_DecRef(module);
        if (!serve) return;
    }
    PyObject *arguments = py.Py_VaBuildValue(request->format, request->arguments);
    PyObject *answer = arguments ? py.PyObject_CallObject(serve, arguments) : NULL;
    if (answer) {
        request->code = (int)py.PyLong_AsLong(py.PyTuple_GetItem(answer, 0));
        snprintf(request->text, TEXT_SIZE, "%s", py.PyBytes_AsString(py.PyTuple_GetItem(answer, 1)));
    } else {
        describe_exception(request, LEARN_LU_FAILURE, "Is there enough memory?");
    }
    py.Py_DecRef(arguments);
    py.Py_DecRef(answer);
}

static void answer(struct request *request) {
    note_handlers();
    if (!interpreter && !*failure) start();
    if (interpreter) {
        py.PyEval_RestoreThread(interpreter);
        call(request);
        py.PyEval_SaveThread();
    } else {
        request->code = LEARN_LU_NO_PYTHON;
        strcpy(request->text, failure);
    }
    restore_handlers();
}

static void *work(void *unused) {
    /* No traps, and the usual rounding. The threads that torch starts inherit this. */
    fesetenv(FE_DFL_ENV);
    pthread_mutex_lock(&lock);
    for (;;) {
        while (!pending) pthread_cond_wait(&changed, &lock);
        answer(pending);
        pending = NULL;
        pthread_cond_broadcast(&changed);
    }
    return unused;
}

/* The thread inherits a mask that leaves every signal but its own faults to the host's threads. */
static int start_thread(void) {
    const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGABRT};
    sigset_t blocked, before;
    sigfillset(&blocked);
    for (int index = 0; index < 5; index++) sigdelset(&blocked, faults[index]);
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_BYTES);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    pthread_t thread;
    int error = pthread_create(&thread, &attributes, work, NULL);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (!error) owner = getpid();
    return error;
}

void learn_lu_submit(struct request *request) {
    request->code = LEARN_LU_NO_PYTHON;
    if (owner && owner != getpid()) {
        strcpy(request->text, "Python does not survive a fork. Fork before the first call.");
        return;
    }
    pthread_mutex_lock(&turn);
    int error = owner ? 0 : start_thread();
    if (error) {
        snprintf(request->text, TEXT_SIZE, "No thread could be started for Python (%s). Check the "
                 "limits on threads and memory.", strerror(error));
    } else {
        pthread_mutex_lock(&lock);
        pending = request;
        pthread_cond_broadcast(&changed);
        while (pending) pthread_cond_wait(&changed, &lock);
        pthread_mutex_unlock(&lock);
    }
    pthread_mutex_unlock(&turn);
}

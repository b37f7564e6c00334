/* Running Python's signal handlers from inside a kernel. interrupts.pxd says how to use it. */
#ifndef SPCORE_INTERRUPTS_H
#define SPCORE_INTERRUPTS_H

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <windows.h>
static double seconds_now(void) { return 1e-3 * (double)GetTickCount64(); }
static void nap(void) { Sleep(0); }
#else
#include <time.h>
static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
static void nap(void) {
    const struct timespec pause = {0, 20000};
    nanosleep(&pause, NULL);
}
#endif

/* Whether a handler raised. Its exception then stays set on this thread. */
static int handler_raised(void) {
    const PyGILState_STATE state = PyGILState_Ensure();
    const int status = PyErr_CheckSignals();
    PyGILState_Release(state);
    return status < 0;
}

static void add_atomically(volatile int *count, int change) {
#ifdef _OPENMP
#pragma omp atomic
#endif
    *count += change;
}

#endif

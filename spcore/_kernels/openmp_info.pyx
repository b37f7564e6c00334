"""The OpenMP thread limit, which is one in a build without OpenMP."""

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define spcore_max_threads() omp_get_max_threads()
    #else
    #define spcore_max_threads() 1
    #endif
    """
    int spcore_max_threads() noexcept nogil


def max_threads():
    return spcore_max_threads()

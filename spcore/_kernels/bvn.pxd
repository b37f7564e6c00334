# The bivariate normal for compiled callers. Nothing here needs a C header or a link step.

cdef double bvn_cdf(double h, double k, double r) noexcept nogil
cdef double bvn_logcdf(double h, double k, double r) noexcept nogil

# n values at once, on one thread and several times faster than n calls. `out` takes the
# probabilities, or their logarithms if `log` is set, and dh, dk and dr take the gradient of the
# same; pass NULL for all three to skip it. Outputs must not overlap the inputs.
cdef void bvn_many(
    Py_ssize_t n, const double* h, const double* k, const double* r, bint log,
    double* out, double* dh, double* dk, double* dr,
) noexcept nogil

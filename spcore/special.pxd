# The public name for compiled callers: `from spcore.special cimport bvn_cdf`.
from spcore._kernels.bvn cimport bvn_cdf, bvn_logcdf, bvn_many

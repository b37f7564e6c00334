project(
  'spcore',
  'c',
  'cython',
  license: 'BSD-3-Clause',
  meson_version: '>= 1.3.0',
  default_options: ['buildtype=release', 'c_std=gnu11,c11'],
)

py = import('python').find_installation(pure: false)

subdir('spcore/_kernels')

install_subdir(
  'spcore',
  install_dir: py.get_install_dir(),
  install_tag: 'python-runtime',
  exclude_directories: '_kernels',
)

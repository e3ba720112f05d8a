layers_include = include_directories('cxx')
machine = static_library('machine', 'machine.cpp',
  include_directories: tests_include,
  dependencies: slabmt_internal_dep.partial_dependency(compile_args: true, includes: true),
  override_options: ['optimization=0'],
)
layers_dep = declare_dependency(
  include_directories: layers_include,
  link_whole: machine,
  dependencies: [catch2_dep, slabmt_internal_dep, threads_dep],
)

# Each layer adds its file. The top one, tests/magazine, builds them.
layer_sources = files('os.cpp')

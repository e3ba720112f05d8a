tests_include = include_directories('..')

if catch2_3.found()
  catch2_dep = declare_dependency(
    dependencies: catch2_3,
    compile_args: '-DSLABMT_CATCH2_3',
    include_directories: tests_include,
  )
else
  # Optimising the test runner would triple its compile time.
  catch2_main = static_library('catch2-main', 'catch_main.cpp',
    dependencies: catch2_2,
    override_options: ['optimization=0', 'debug=false'],
  )
  catch2_dep = declare_dependency(
    dependencies: catch2_2,
    link_with: catch2_main,
    include_directories: tests_include,
  )
endif

# For the tests that import commands.py.
commands_env = {
  'PYTHONPATH': meson.current_source_dir(),
  'PYTHONDONTWRITEBYTECODE': '1',
  'SLABMT_BUILD': meson.project_build_root(),
  'SLABMT_SOURCE': meson.project_source_root(),
  'SLABMT_VERSION': meson.project_version(),
  'CC': ' '.join(cc.cmd_array()),
  'CXX': ' '.join(meson.get_compiler('cpp').cmd_array()),
}
# Whether the machine's own programs can load the libraries of this build.
preloadable = not meson.is_cross_build() and get_option('b_sanitize') == 'none'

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

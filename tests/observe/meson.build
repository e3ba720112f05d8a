observe_tests = executable('observe-tests', 'profile.cpp', 'statistics.cpp',
  dependencies: [catch2_dep, slabmt_internal_dep, threads_dep],
  override_options: ['optimization=0'],
)
# Under a sanitizer, guarded blocks change the figures.
exact = {'SLABMT_OPTIONS': 'sanitizer=off'}
test('observe statistics', observe_tests, args: '[stats]', env: exact,
     suite: ['observe', 'stress'], timeout: 300)
test('observe sampling', observe_tests, args: '[profile]', env: exact, suite: 'observe',
     timeout: 300)

fuzz_settings = executable('fuzz-settings', 'fuzz_settings.c', dependencies: slabmt_internal_dep)
test('settings fuzz', fuzz_settings, suite: ['observe', 'once', 'stress'], timeout: 300)

optimised = {
  'c_args': ['-D_GNU_SOURCE', '-fomit-frame-pointer'],
  'override_options': ['optimization=2'],
}

if not sanitized
  test('observe resident bytes', observe_tests, args: '[resident]',
       suite: ['observe', 'once', 'native'], timeout: 300)
endif

# musl-gcc wraps a libgcc that was built for glibc.
if not sanitized and cc.has_function('_Unwind_Backtrace', prefix: '#include <unwind.h>')
  unwind = executable('unwind', 'unwind.c', dependencies: slabmt_internal_dep, kwargs: optimised)
  test('observe unwinding', unwind, suite: ['observe', 'once'])
endif

if preloadable
  subjects = [
    executable('subject', 'subject.c', dependencies: slabmt_malloc_shared_dep, kwargs: optimised),
    executable('static-subject', 'subject.c', dependencies: slabmt_malloc_static_dep,
               link_args: '-static', kwargs: optimised),
  ]
  foreach topic : ['formats', 'pprof', 'files', 'settings']
    test('observe ' + topic, python, args: files('test_@0@.py'.format(topic)), env: commands_env,
         depends: [subjects, slabmt_lib], suite: ['observe', 'once', 'native'], timeout: 300)
  endforeach
endif

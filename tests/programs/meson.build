if preloadable
  foreach name : ['commands', 'servers']
    test('real @0@ give the same results as on glibc'.format(name), python,
         args: files('test_@0@.py'.format(name)), env: commands_env, depends: slabmt_malloc_lib,
         suite: 'programs', timeout: 300)
  endforeach
endif

# These build copies of the source tree of their own, which a coverage build cannot measure.
if preloadable and not get_option('b_coverage')
  foreach name : ['installed', 'subproject', 'setup']
    test('consumers: ' + name, python, args: files('test_@0@.py'.format(name)), env: commands_env,
         suite: ['consumers', 'once'], timeout: 600)
  endforeach
endif
